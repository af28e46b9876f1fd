"""``rkf reduce``: the Hankel values and the balanced truncation of a user's model."""

from __future__ import annotations

import json
from argparse import Namespace
from dataclasses import replace
from typing import Any, cast

import numpy as np

import rkf
from rkf.filters.orders import WITHIN, Orders
from rkf.io.arrays import check_name
from rkf.io.models import INTERVAL, Stored, sampled, save_model, still_to_sample
from rkf.models.continuous import ContinuousModel
from rkf.models.linear import Model
from rkf.reduction.balancing import Balancing
from rkf.support.covariance import factor
from rkf_companion.cli.methods import matrix_option
from rkf_companion.cli.model_options import check_outputs, load, read

NOTHING_SEEN = "every Hankel value is zero: what drives the state never reaches C"


def reduce(args: Namespace) -> None:
    """``rkf reduce``."""
    check_outputs(args, check_name, [])
    stored = read(args)
    parts, Ts = stored.parts, stored.Ts
    dt = still_to_sample(str(args.model), Ts, args.dt)
    continuous = (Ts == 0 or args.continuous) and dt is None
    if args.target is not None or args.within is not None:
        _by_error(args, stored, continuous)
        return
    inputs = args.inputs or ("noise" if "Q" in parts else "B")
    if not set({"noise": "Q", "B": "B", "both": "BQ"}.get(inputs, "")) <= set(parts):
        raise ValueError(
            f"{args.model} lacks the B or Q that drives the state; give --Q, or --inputs identity"
        )
    tol = 0.01 if args.order is None and args.tol is None else args.tol
    options: Any = {
        "inputs": inputs,
        "input_size": 1.0 if args.input_size is None else args.input_size,
        "continuous": continuous,
    }
    if args.weighted:
        if "R" not in parts:
            raise ValueError(f"{args.model} lacks the R by which --weighted weighs; give --R")
        options["outputs"] = "weighted"
    outer = None
    try:
        stationary = isinstance(parts.get("P0"), str)  # which has another meaning for rates
        if (stored.is_large and dt is not None) or (continuous and (stored.is_large or stationary)):
            model: Any = stored.continuous(dt, Q=0, R=0)
        else:
            model = sampled(stored.discrete(Q=0, R=0), dt)
        if isinstance(model, ContinuousModel) and not continuous:
            outer, model, bal = _in_two_stages(model, args.order, tol, options)
        else:
            bal = rkf.balance(model, args.order, tol=tol, **options)
    except rkf.UnstableError as error:
        if continuous or dt is not None:
            raise
        raise ValueError(
            f"{str(error).partition('. ')[0]}. The model was taken to be in discrete time. If it "
            "is in continuous time, add --continuous, or --dt to sample it."
        ) from None
    if bal.order == 0:
        raise ValueError(NOTHING_SEEN)

    if args.output:
        whole = bal
        if outer is not None:
            whole = replace(bal, left=outer.left @ bal.left, right=outer.right @ bal.right)
        _save(args, stored, model.project(bal.left, bal.right), whole, continuous)
    if args.plot:
        from rkf_companion.cli import plots

        plots.save(plots.hankel(bal.hsv, bal.order), args.plot)
    if args.json:
        report = {"hsv": bal.hsv.tolist(), "order": bal.order, "error_bound": bal.error_bound}
        print(json.dumps(report | {"states": stored.n_states} | options))
        return
    time = "continuous" if continuous else "discrete"
    seen = "the weighted sensors" if args.weighted else "C"
    print(f"{stored.n_states} states in {time} time, balanced from {inputs} to {seen}\n")
    print("order  Hankel value  error bound")
    for i, value in enumerate(bal.hsv[: max(10, bal.order + 3)], 1):
        print(f"{i:5}  {value:12.6g}  {2 * bal.hsv[i:].sum():11.3g}{'  <' * (i == bal.order)}")
    if tol is not None:
        print(f"\nSuggested order: {bal.order}, for a bound within {tol:g} of the largest value.")
    if not args.weighted and np.ptp(getattr(model, "rates", model).compact(0).R.diagonal()):
        print("\nThe sensors differ in their noise. To reduce for a filter, add --weighted.")


def _save(args: Namespace, stored: Stored, small: Any, bal: Balancing, continuous: bool) -> None:
    more: dict[str, Any] = {"left": bal.left, "right": bal.right, "hsv": bal.hsv}
    more |= {"Ts": 0, INTERVAL: stored.dt} if continuous else {"Ts": args.dt or stored.Ts}
    absent = {name: None for name in "QR" if name not in stored.parts}
    save_model(small, args.output, **absent, **more)


def _by_error(args: Namespace, stored: Stored, continuous: bool) -> None:
    """With --target or --within: the reduction that ``rkf filter --method reduced-model`` makes."""
    if args.tol is not None:
        raise ValueError("--tol does not apply with --target or --within; give --within alone")
    model = load(Namespace(**vars(args), diffuse=None), stored)
    target = None if args.target is None else matrix_option("target", args.target, model, args)
    given = {name: getattr(args, name) for name in ("order", "within", "inputs", "input_size")}
    options = {name: value for name, value in given.items() if value is not None}
    f = rkf.ReducedModelFilter(model, target=target, **options)
    bal, table, within = cast(Balancing, f.balancing), f.orders, args.within or WITHIN
    if args.output:
        small = model.project(bal.left, bal.right) if continuous else f.reduced
        _save(args, stored, small, bal, continuous)
    if args.plot:
        from rkf_companion.cli import plots

        figure = plots.hankel(bal.hsv, f.order) if table is None else _plot(table, within)
        plots.save(figure, args.plot)
    report = {"hsv": bal.hsv.tolist(), "order": f.order, "error_bound": bal.error_bound}
    if args.json:
        report |= {"states": stored.n_states} | ({} if table is None else _report(table, within))
        print(json.dumps(report))
        return
    what = "the whole state" if target is None else f"the target {args.target}"
    print(f"{stored.n_states} states, balanced on the sensors and {what}\n")
    if table is None:
        print(f"Order {f.order}, as given. Add --within for the error at each order.")
    else:
        print(f"{table}\n\nSuggested order: {f.order}, for an error within {100 * within:g}% of")
        print("the Kalman filter's. These are the reduced-model filter's errors, once settled.")


def _report(table: Orders, within: float) -> dict[str, Any]:
    """The table for JSON, which has no infinity: an unstable filter's error is null."""
    rows = []
    for order, (ratio, errors) in enumerate(zip(table.ratios, table.errors, strict=True), 1):
        found = {"ratio": ratio, "errors": errors.tolist()}
        rows.append({"order": order} | (found if np.isfinite(ratio) else dict.fromkeys(found)))
    return {"within": within, "kalman": table.kalman.tolist(), "orders": rows}


def _plot(table: Orders, within: float) -> Any:
    """How far the worst target's error is above the Kalman filter's, at each order."""
    from matplotlib.figure import Figure  # slow to load
    from matplotlib.ticker import MaxNLocator

    from rkf_companion.book import style

    style.use()
    figure, order = Figure(), len(table.errors)
    ax, excess = figure.subplots(), 100 * np.maximum(table.ratios - 1, within / 100)
    ax.semilogy(range(1, order + 1), excess, "o-", color=style.GREY, mfc="none")
    ax.semilogy(order, excess[-1], "o", color=style.RED, label=f"chosen: order {order}")
    ax.axhline(100 * within, color=style.GREY, ls="--", label=f"goal: {100 * within:g}%")
    ax.set(xlabel="order", ylabel="r.m.s. error above the Kalman filter's, %")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend()
    return figure


def _in_two_stages(
    model: ContinuousModel, order: int | None, tol: float | None, options: dict[str, Any]
) -> tuple[Balancing, Model, Balancing]:
    """Balance the sampled form of a model that is too large to sample.

    The first stage, in continuous time, drops only the states whose Hankel values count as zero.
    What is left is small enough to be sampled, and balanced again.
    """
    outer = rkf.balance(model, **{k: v for k, v in options.items() if k != "continuous"})
    if outer.order == 0:
        raise ValueError(NOTHING_SEEN)
    driven = small = model.project(outer.left, outer.right).sampled
    if options["inputs"] == "identity":  # of the model's own states
        driven, options = (
            small.replace(B=factor(outer.left.T @ outer.left), D=None),
            options | {"inputs": "B"},
        )
    return outer, small, rkf.balance(driven, order, tol=tol, **options)
