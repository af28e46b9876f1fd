- {right: "+= h / 6", wrong: "= h / 6", hint: share a node}
- {right: "[-1, 1]]) / h", wrong: "[-1, 1]]) * h", hint: divide by its length}
- {right: "np.sqrt(2 * s) * Z", wrong: "Z", hint: Scale each block}
- {right: "solvers[s].solve(F)", wrong: "solvers[s].solve(B)", hint: use the new residual}
- {right: "2 * s * (E @ Z)", wrong: "2 * s * Z", hint: remember E}
- {right: "F = F - 2", wrong: "F -= 2", hint: changed B}
- {right: "(s * E - A)) for", wrong: "(s * E - A.T)) for", hint: no transpose in the solve}
- {right: "np.geomspace(slowest, fastest, count)", wrong: "np.linspace(slowest, fastest, count)", hint: equal ratios}
- {right: "count = 1 + int", wrong: "count = int", hint: four shifts}
- {right: "adi(A.T, E.T, C.T", wrong: "adi(A, E, C.T", hint: needs the transpose of A}
- {right: "Y.T @ (E @ X)", wrong: "Y.T @ X", hint: E is missing}
- right: "Y @ M[:, :r] / scale, X @ Nt[:r].T / scale"
  wrong: "X @ Nt[:r].T / scale, Y @ M[:, :r] / scale"
  hint: Return the left basis U
- {right: "sample(U.T @ (A @ T)", wrong: "sample(T.T @ (A @ U)", hint: goes on the left}
- {right: "Ar, C @ T, Vr", wrong: "Ar, C @ U, Vr", hint: right basis T}
- {right: "Br = U.T @ B", wrong: "Br = T.T @ B", hint: left basis U}
- {right: "(U.T @ (E @ X))", wrong: "(U.T @ X)", hint: E is missing between U}
- {right: "LT = L @ T", wrong: "LT = L @ U", hint: Lift P with the right basis}
