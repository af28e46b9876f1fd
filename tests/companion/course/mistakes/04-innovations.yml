- {right: "return K\n", wrong: "return A @ K\n", hint: predictor gain}
- {right: "1e-12 * np.abs(P).max()", wrong: "1e-12", hint: size of P}
- {right: "analyses.append(x)", wrong: "analyses.append(A @ x)", hint: next forecasts}
- right: "x = x + K @ (reading - C @ x)\n        analyses.append(x)"
  wrong: "analyses.append(x)\n        x = x + K @ (reading - C @ x)"
  hint: These are the forecasts
- {right: "V + predictor @ R @ predictor.T", wrong: "V + K @ R @ K.T", hint: A K in both places}
- {right: "V + predictor @ R @ predictor.T", wrong: "V", hint: lets in is missing}
- {right: "rest @ Pf @ rest.T + K @ R @ K.T", wrong: "rest @ Pf", hint: only for the best gain}
- {right: "@ rest.T", wrong: "@ rest", hint: Check the transposes}
- {right: "forecasts @ C.T", wrong: "analyses @ C.T", hint: not the analysis}
- {right: "[:-1] @ A.T", wrong: "[:-1] @ A", hint: Rows need A.T}
- {right: "predictor = A @ K", wrong: "predictor = K", hint: "and not K"}
- {right: "x = x + K @", wrong: "x += K @", hint: has changed x0}
- {right: "C.T)[:, 0]", wrong: "C.T)", hint: plain vector}
