- {right: "// 5 :]) / dt", wrong: "// 5 :])", hint: Divide by dt}
- {right: "np.log(size)", wrong: "np.log10(size)", hint: natural logarithm}
- {right: "X = A @ X", wrong: "X = A.T @ X", hint: transposed}
- {right: "X = X / size", wrong: "pass", hint: Rescale after every step}
- {right: "gains.append(T @ Kr)", wrong: "gains.append(U @ Kr)", hint: Lift with the right basis}
- {right: "gains.append(T @ Kr)", wrong: "gains.append(Kr)", hint: small gains}
- {right: "Ar @ P @ Ar.T", wrong: "Ar @ P @ Ar", hint: second Ar transposed}
- {right: "Ar = U.T @ (A @ T)", wrong: "Ar = U.T @ (A.T @ T)", hint: transpose is misplaced}
- {right: "Ar = U.T @ (A @ T)", wrong: "Ar = U.T @ (As[0] @ T)", hint: change at every step}
- {right: "np.sum((T @ P) * T)", wrong: "np.trace(P)", hint: Lift the covariance}
- right: "x = x + K @ (reading - C @ x)\n        analyses.append(x)"
  wrong: "analyses.append(x)\n        x = x + K @ (reading - C @ x)"
  hint: These are the forecasts
- {right: "J @ P @ J.T + K @ R @ K.T", wrong: "J @ P", hint: only for the best gain}
- {right: "P = A @ P @ A.T + V", wrong: "P = A.T @ P @ A + V", hint: belongs on the second}
- {right: "svd(product)[0][:, 0]", wrong: "svd(product)[2][0]", hint: This is the start}
- {right: "product = A @ product", wrong: "product = product @ A", hint: latest A on the left}
