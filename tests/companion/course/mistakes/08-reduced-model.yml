- {right: "append(T @ z)", wrong: "append(U @ z)", hint: and not with U}
- {right: "append(T @ z)", wrong: "append(z)", hint: Lift them}
- right: "z = z + K @ (reading - Cr @ z)\n        analyses.append(T @ z)"
  wrong: "analyses.append(T @ z)\n        z = z + K @ (reading - Cr @ z)"
  hint: These are the forecasts
- {right: " + Br @ known", wrong: "", hint: leaves out the known input}
- {right: "R), U.T @ B", wrong: "R), T.T @ B", hint: B comes down with U}
- {right: "z = Ar @ z", wrong: "z = Ar.T @ z", hint: Ar is transposed}
- {right: "A @ pick", wrong: "A.T @ pick", hint: A is transposed}
- {right: "Ar @ M]", wrong: "M]", hint: Multiply them by Ar}
- {right: "pick - T @ M", wrong: "np.hstack([np.eye(n), -T])", hint: the forecast's error}
- {right: "U.T @ B @ u]", wrong: "np.zeros(len(Ar))]", hint: and the filter through}
- {right: " + T @ N @ T.T", wrong: "", hint: newest reading's noise}
- {right: "B * normal", wrong: "B", hint: its real size}
- {right: "rest, 0 * u", wrong: "rest, u", hint: must not be given u again}
- {right: "return shapes + ", wrong: "return ", hint: Add D u back}
- {right: "Br @ known", wrong: "Br @ u[0]", hint: Use row k of u}
- {right: "np.eye(r) - K @ Cr", wrong: "1 - K @ Cr", hint: and not 1}
- {right: "Ar @ N @ Ar.T", wrong: "N", hint: through Ar}
- {right: "shapes = u @", wrong: "shapes = u[0] @", hint: its own row of u}
