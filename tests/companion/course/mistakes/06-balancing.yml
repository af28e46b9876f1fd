- {right: "lyapunov(A.T, C.T @ C)", wrong: "lyapunov(A, C.T @ C)", hint: needs the transpose of A}
- {right: "lyapunov(A, B @ B.T)", wrong: "lyapunov(A.T, B @ B.T)", hint: takes A itself}
- {right: "np.maximum(values, 0)", wrong: "values", hint: replace negative eigenvalues}
- right: "vectors * np.sqrt(np.maximum(values, 0))"
  wrong: "np.linalg.cholesky(P)"
  hint: may be singular
- right: "vectors * np.sqrt(np.maximum(values, 0))"
  wrong: "(vectors * np.sqrt(np.maximum(values, 0))).T"
  hint: Return its transpose
- {right: "svd(Y.T @ X", wrong: "svd(Y @ X", hint: with the transpose on Y}
- {right: "Nt[:r].T", wrong: "Nt[:, :r]", hint: take its rows}
- {right: "np.sqrt(hsv[:r])", wrong: "hsv[:r]", hint: by the root of hsv}
- {right: "return hsv, Y", wrong: "return hsv[:r], Y", hint: all the Hankel values}
- right: "Y @ M[:, :r] / scale, X @ Nt[:r].T / scale"
  wrong: "X @ Nt[:r].T / scale, Y @ M[:, :r] / scale"
  hint: swapped the bases
- {right: "return U.T @ A @ T", wrong: "return T.T @ A @ U", hint: changed places}
- {right: "U.T @ B, C @ T", wrong: "T.T @ B, C @ T", hint: B goes with U}
- right: "hsv[r], 2 * np.sum(hsv[r:])"
  wrong: "hsv[r + 1], 2 * np.sum(hsv[r + 1 :])"
  hint: first value dropped
- {right: "gramians(*thick)", wrong: "Pi, Omega", hint: the thin line's}
