"""Whether a balanced basis leaves out a part of the first state that matters to its filter.

The basis holds what the noise excites. The rest of the first state is never corrected, which does
no harm if it soon dies out, or if it is no larger than what the truncation drops anyway.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rkf.models.continuous import in_continuous_time
from rkf.models.linear import Model
from rkf.reduction.balancing import Balancing
from rkf.support.matrices import Array, dense, product

LATE = range(50, 100, 7)  # the readings at which the dropped part is measured
MIXTURES = 8  # more sensors than this are judged by as many random mixtures of them
THETA = 0.55  # of the θ-method: just above 1/2, it damps stiff modes and spares vibrations


def warn_of_dropped_start(model: Any, full: Model, reduced: Model, bal: Balancing, x0: Any) -> None:
    """Warn if that part adds more to the late readings than one innovation's variance.

    ``x0`` is the mean of the first state, or zeros for a filter that carries it whole.
    """
    rng, m, p = np.random.default_rng(0), reduced.at(0), full.n_sensors
    if full.stationary and not x0.any():  # the start is just what the noise excites
        return
    if bal.order == len(x0) or not (x0.any() or (full.P0 @ rng.standard_normal(len(x0))).any()):
        return
    variances = (m.C @ m.Q * m.C).sum(axis=1) + m.R.diagonal()  # of the innovations, at least
    weights = 1 / np.where(variances > 0, variances, np.inf)
    mix = np.linalg.qr(rng.standard_normal((p, min(p, MIXTURES))))[0]
    rows = product(mix.T * np.sqrt(weights * p / mix.shape[1]), full.C).T
    back, energy = _step_back(full, bal), 0.0
    for k in range(1, LATE[-1] + 1):
        rows = back(rows)  # (C Aᵏ)'
        if k in LATE:
            lost = rows - bal.left @ (bal.right.T @ rows)
            energy += LATE.step * (np.vdot(lost, full.P0 @ lost) + np.sum((x0 @ lost) ** 2))
    # The squares of the dropped Hankel values add up to that energy for a start that is typical
    # of the noise. The kept states' share of the readings converts it to the units above.
    kept, dropped = np.split(bal.hsv, [bal.order])
    usual = dropped @ dropped * (weights @ m.C**2 @ kept) / np.sum(bal.C**2 @ kept)
    if energy > 1 + 10 * usual / getattr(in_continuous_time(model), "dt", 1):
        warnings.warn(
            "the basis leaves out a part of the first state, as P0 and x0 describe it, that the "
            f"sensors still see after {LATE[0]} readings, and the filter cannot correct it; pass "
            'inputs="all" to keep it, or give the model P0=0 if it starts at rest',
            stacklevel=3,
        )


def _step_back(full: Model, bal: Balancing) -> Callable[[Array], Array]:
    """The product with A'. For a large continuous model, a rough one from one factorization."""
    if (model := in_continuous_time(full)) is None or model.dt is None:
        densely_balanced = isinstance(full.A, LinearOperator) and len(bal.hsv) == full.n_states
        return (dense(full.A) if densely_balanced else full.A).T.dot  # it may have no transpose
    solve = model.pencil.resolvent(q := 1 / (THETA * model.dt))
    return lambda X: -(q * solve(X, True) + (1 - THETA) * X) / THETA
