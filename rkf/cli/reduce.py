"""``rkf reduce``: the Hankel values and the balanced truncation of a user's model."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import Any

import rkf
from rkf.cli.model_options import interval, numbers_given, protect
from rkf.io.models import (
    read_system,
    sampled,
    save_model,
    still_to_sample,
)
from rkf.models.linear import Model


def reduce(args: Namespace) -> None:
    """``rkf reduce``."""
    protect([args.output, args.plot], [args.model])
    parts, continuous = read_system(args.model, **numbers_given(args))
    Ts = interval(args)
    dt = still_to_sample(str(args.model), Ts, args.dt)
    continuous = (continuous or args.continuous) and dt is None
    inputs = args.inputs or ("noise" if "Q" in parts else "B")
    if not set({"noise": "Q", "B": "B", "both": "BQ", "identity": ""}[inputs]) <= set(parts):
        raise ValueError(
            f"{args.model} lacks the B or Q that drives the state; give --Q, or --inputs identity"
        )
    model = sampled(Model(**{"Q": 0, "R": 0} | parts), dt)
    tol = 0.01 if args.order is None and args.tol is None else args.tol
    options: Any = {
        "inputs": inputs,
        "input_size": 1.0 if args.input_size is None else args.input_size,
        "continuous": continuous,
    }
    try:
        bal = rkf.balance(model, args.order, tol=tol, **options)
    except rkf.UnstableError as error:
        hint = "" if continuous else " If the model is in continuous time, add --continuous."
        raise ValueError(f"{error}{hint}") from None
    if bal.order == 0:
        raise ValueError("every Hankel value is zero: what drives the state never reaches C")

    if args.output:
        small = model.project(bal.left, bal.right)
        more: dict[str, Any] = {"left": bal.left, "right": bal.right, "hsv": bal.hsv}
        more["Ts"] = 0 if continuous else args.dt or Ts
        save_model(small, args.output, **{name: None for name in "QR" if name not in parts}, **more)
    if args.plot:
        from rkf.cli import plots

        plots.save(plots.hankel(bal.hsv, bal.order), args.plot)
    if args.json:
        report = {"hsv": bal.hsv.tolist(), "order": bal.order, "error_bound": bal.error_bound}
        print(json.dumps(report | {"states": model.n_states} | options))
        return
    time = "continuous" if continuous else "discrete"
    print(f"{model.n_states} states in {time} time, balanced from {inputs} to C\n")
    print("order  Hankel value  error bound")
    for i, value in enumerate(bal.hsv[: max(10, bal.order + 3)], 1):
        print(f"{i:5}  {value:12.6g}  {2 * bal.hsv[i:].sum():11.3g}{'  <' * (i == bal.order)}")
    if tol is not None:
        print(f"\nSuggested order: {bal.order}, for a bound within {tol:g} of the largest value.")
