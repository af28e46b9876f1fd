"""``rkf fit``: a user's own model and readings, to the model's noises."""

from __future__ import annotations

import json
from argparse import Namespace
from math import isfinite
from typing import Any

import numpy as np

import rkf
from rkf.io.arrays import check_name
from rkf.io.fitted import save_fitted
from rkf.io.models import Stored
from rkf.models.linear import require_model
from rkf.support import progress
from rkf.support.matrices import dense
from rkf.tuning.fit import Fit, fit
from rkf_companion.cli import model_options
from rkf_companion.cli.tables import Tables, inputs
from rkf_companion.tables.table import Readings

DIFFUSE_UP_TO = 200  # states; beyond this, no eigenvalues are found to choose the start


def fit_noises(args: Namespace) -> None:
    """``rkf fit``."""
    model_options.check_outputs(args, check_name, [args.data, args.u])
    ways = {name: None if (how := getattr(args, f"fit_{name}")) == "none" else how for name in "QR"}
    if not any(ways.values()):
        raise ValueError("--fit-Q and --fit-R are both none, which leaves nothing to fit")
    given = {name: getattr(args, name) for name in ("order", "inputs", "input_size")}
    reduction = {name: value for name, value in given.items() if value is not None}
    if reduction and args.order is None:
        raise ValueError(f"--{next(iter(reduction)).replace('_', '-')} needs --order")

    stored = model_options.read(args)
    for name in ways:
        if ways[name]:
            stored.parts.setdefault(name, 1.0)
    model = _model(args, stored)
    tables = Tables(args)
    data = tables.read(args.data, model.n_sensors, args.columns, args.missing)
    u = inputs(args, model, tables)
    found = fit(model, data.values, u, max_evaluations=args.max_evaluations, **ways, **reduction)
    print(json.dumps(_plain(found), indent=2) if args.json else found)
    if args.output:
        save_fitted(stored, found.model, args.output)
    if args.plot:
        _plot(args, found.model, data, u, reduction)
    tables.tell()


def _model(args: Namespace, stored: Stored) -> Any:
    """The model to start from. One in continuous time is not sampled, since Q is an intensity."""
    model = model_options.load(args, stored, continuous=True)
    described = {"x0", "P0", "diffuse"} & set(stored.parts)
    if described or args.order is not None or model.n_states > DIFFUSE_UP_TO:
        return model
    A = dense(require_model("model", model).at(0).A)
    if np.abs(np.linalg.eigvals(A)).max() < 1 - 1e-9:
        return model
    progress.tell(
        "rkf: the model has no x0 or P0, and a state that does not decay, so its start is taken "
        "to be diffuse; --P0 overrides that"
    )
    return model.replace(diffuse=True)


def _plain(found: Fit) -> dict[str, Any]:
    return {
        "names": found.names,
        "parameters": found.parameters.tolist(),
        "errors": [error if isfinite(error) else None for error in found.errors.tolist()],
        "loglik": found.loglik,
        "converged": found.converged,
        "warnings": found.notes,
    }


def _plot(args: Namespace, model: Any, data: Readings, u: Any, reduction: dict[str, Any]) -> None:
    """The fitted filter's picture, whose innovations show whether the model suits the data."""
    from rkf_companion.cli import plots

    f = rkf.ReducedModelFilter(model, **reduction) if reduction else rkf.KalmanFilter(model)
    keep = range(min(plots.MOST, model.n_states))
    run = f.run(data.values, u, keep, covariances="diagonal")
    found = {"estimate": run.analysis, "variance": run.analysis_cov}
    found["standardized"] = run.standardized
    times = data.times or range(len(data.values))
    plots.save(plots.results([f"x{i}" for i in keep], found, data, times), args.plot)
