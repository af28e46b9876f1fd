- {right: "[[1.0, 1, 0], [0, 1, 0]", wrong: "[[1.0, 0, 0], [1, 1, 0]", hint: A is transposed}
- {right: "[5, 0.2]) ** 2", wrong: "[5, 0.2])", hint: holds variances}
- {right: "P @ A.T + V", wrong: "P @ A + V", hint: needs a transpose}
- {right: "A @ P @ A.T + V", wrong: "A.T @ P @ A + V", hint: belongs on the second}
- {right: "A.T + V", wrong: "A.T", hint: noise is missing}
- {right: "seen.any()", wrong: "seen.all()", hint: skip the whole reading}
- right: "means.append(x)"
  wrong: "means.append(A @ x)"
  hint: next forecasts
- right: "means.append(x)"
  wrong: "means.append(A @ last if means else x0); last = x"
  hint: These are the forecasts
- {right: "np.sqrt(np.mean(errors**2))", wrong: "np.std(errors)", hint: a bias is an error}
- {right: "np.abs(errors) <=", wrong: "errors <=", hint: either direction}
- {right: "np.array(means), np.array(covs)", wrong: "means, covs", hint: Return two arrays}
- {right: "R[np.ix_(seen, seen)]", wrong: "np.diag(np.diag(R)[seen])", hint: need not be diagonal}
