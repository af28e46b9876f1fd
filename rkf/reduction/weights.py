"""How much each sensor, and the first state, count in a balancing.

Both functions take ``solve(system, tol)``, which balances a `Triple`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from rkf.models.linear import Model
from rkf.reduction.input_output import Triple
from rkf.support.covariance import factor, is_diagonal
from rkf.support.matrices import dense, side_by_side

SHARPEST = 1e4  # the ratio of signal to noise, in variance, at which a sensor's weight is capped
EARLY, HEAVIEST = 100, 25  # see `add_start`
AVERAGED = 1000  # steps of a sequence of R


def weigh_sensors(system: Triple, model: Model, solve: Callable[..., Any]) -> Triple:
    """Replace C by R^-½ C, times the first sensor's deviation so that R = r I changes nothing.

    A sensor that is exact, or nearly so, would take the whole basis. So if the rows' weighted
    lengths are far apart, a first balancing finds each sensor's signal, and caps its weight.
    """
    R, C = model.compact(0).R, system.C if sparse.issparse(system.C) else dense(system.C)
    steps = range(min(model.R.length or 1, AVERAGED) if "R" in model.varying else 1)
    squares = (C * C).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = 1 / np.mean([1 / model.compact(k).R.diagonal() for k in steps], axis=0)
        sharpness = (squares / variances)[squares > 0]
    if not variances.all() or sharpness.max(initial=0) > SHARPEST * sharpness.min(initial=np.inf):
        squares = np.where(squares > 0, squares, 1)
        bal = solve(system._replace(C=sparse.diags_array(squares**-0.5) @ C), None)
        variances = np.maximum(variances, squares * (bal.C**2 @ bal.hsv[: bal.order]) / SHARPEST)
        variances = np.where(variances > 0, variances, squares)
    C = sparse.diags_array(np.sqrt(variances[0] / variances)) @ C
    if len(steps) == 1 and not is_diagonal(R):
        correlation = R / np.sqrt(np.outer(variances, variances))
        np.fill_diagonal(correlation, 1)
        values, vectors = np.linalg.eigh(correlation)
        C = vectors / np.sqrt(np.maximum(values, 1 / SHARPEST)) @ vectors.T @ C
    return system._replace(C=C)


def add_start(system: Triple, model: Model, solve: Callable[..., Any], dt: float) -> Triple:
    """Add the inputs [P0^½, x0], as a noise that adds up to the start over 100 readings.

    Their largest Hankel value is kept from 1 to 25 times the others', so that neither is lost.
    """
    start: Any = model.x0[:, None]
    if not model.stationary:  # or else P0 is just what the noise excites
        start = side_by_side(factor(model.P0), start)
    alone = system._replace(B=start, noisy=None)
    others, own = (solve(part, 1e9).hsv[0] for part in (system, alone))  # keeping one state
    even = others / own if others and own else 1.0
    start = start * float(np.clip((EARLY * dt) ** -0.5, even, HEAVIEST * even))
    return system._replace(B=start if system.B is None else side_by_side(system.B, start))
