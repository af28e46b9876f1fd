- {right: "lyapunov(A.T, C.T @ C)", wrong: "lyapunov(A, C.T @ C)", hint: needs the transpose of A}
- {right: "U.T @ (A @ T)", wrong: "T.T @ (A @ U)", hint: changed places}
- {right: "U.T @ (A @ T)", wrong: "U.T @ (A.T @ T)", hint: A is transposed}
- {right: "C @ T, U.T @ G", wrong: "C @ U, U.T @ G", hint: the right basis T}
- {right: "C @ T, U.T @ G", wrong: "C @ T, T.T @ G", hint: the left basis U}
- {right: "return T @ steady_gain", wrong: "return U @ steady_gain", hint: and not with U}
- {right: "return T @ steady_gain", wrong: "return steady_gain", hint: Lift it}
- {right: "return T @ steady_gain", wrong: "return A @ T @ steady_gain", hint: predictor gain}
- {right: "R, U, T), x0)", wrong: "R, U, T), x0) @ A.T", hint: next forecasts}
- right: "run_gain(y, A, C, lifted_gain(A, C, G, R, U, T), x0)"
  wrong: "run_gain(y, U.T @ A @ T, C @ T, U.T @ lifted_gain(A, C, G, R, U, T), U.T @ x0) @ T.T"
  hint: Only the gain
- {right: "_, Pa = true_error", wrong: "Pa, _ = true_error", hint: the forecast's error}
- {right: "np.diag(Pa)[::2]", wrong: "np.diag(Pa)", hint: currents are in your average}
- {right: "except ValueError:\n        return", wrong: "except KeyError:\n        return", hint: Catch the ValueError}
- right: "score(A, C, G, R, lifted_gain(A, C, G, R + extra"
  wrong: "score(A, C, G, R + extra, lifted_gain(A, C, G, R + extra"
  hint: without the extra
- {right: "(C @ T) @ (U.T @ X)", wrong: "(C @ U) @ (T.T @ X)", hint: The kept part is}
- {right: "seen = C @ X - ", wrong: "seen = ", hint: variance of the kept part}
- {right: "_, U, T = balance(X, Y, r)", wrong: "_, U, T = balance(X, Y, 8)", hint: Make new bases}
