"""Whether double precision can tell a start's unknowns apart by the first readings.

With nothing known of the first state, the first readings are equations to be solved for it. They
can be all but dependent, as when one sensor must sort out many slow modes, and round-off then
decides the answer. A moderate P0 is safe, as it leaves alone what the readings hardly show.
"""

from __future__ import annotations

import warnings

import numpy as np

from rkf.models.linear import Model
from rkf.support.matrices import Array

CANCELLED = 1e-11  # a sum this far below its terms is zero, but for round-off
HUGE = 1e8  # an unknown whose deviation is this many of a sensor's is as good as infinite
STEPS = 60  # the most that are looked at; dependence shows long before
# The least singular value of the equations, if they settle every unknown and if they do not.
# They are chosen by comparison with high precision, and err towards a warning.
SOLVABLE, DISTINCT = 1e-11, 1e-8


def warn_if_ill_conditioned(model: Model, X: Array, infinite: Array) -> None:
    """For the start X δ, where δ has variance 1 or is ``infinite``. No reading is missing."""
    if X.shape[1] < 3:
        return
    rows = _equations(model, X)
    sizes = np.abs(rows).max(axis=0, initial=0)
    unknown = sizes > np.where(infinite, 0, HUGE)
    rows = _independent(rows[:, unknown] / sizes[unknown])  # so that units do not matter
    least = SOLVABLE if len(rows) == unknown.sum() else DISTINCT
    if len(rows) and np.linalg.svd(rows, compute_uv=False)[-1] < least:
        warnings.warn(
            f"the first readings barely tell the {unknown.sum()} unknown states apart, so with a "
            "diffuse start or so large a P0 the estimates and loglik may be lost to round-off. "
            "Use a finite P0, such as a million times the variance that you expect of the states",
            stacklevel=2,
        )


def _equations(model: Model, X: Array) -> Array:
    """What each of the first readings sees of δ, in units of its noise."""
    # A function of k is never called before its time, so its step 0 stands for all.
    stored = all(getattr(model, name).length for name in model.varying)
    rows = [np.empty((0, X.shape[1]))]
    for k in range(min(len(X), STEPS, model.horizon or STEPS)):
        m = model.at(k * stored)
        if m.A.shape[1] != len(X) or np.abs(X).max() > 1e100:
            break
        noise = np.sqrt(m.R.diagonal())
        rows.append(m.C @ X / np.where(noise > 0, noise, 1)[:, None])
        X = m.A @ X
    return np.vstack(rows)


def _independent(rows: Array) -> Array:
    """The rows that add to those before them, at length 1."""
    size = rows.shape[1]
    basis, kept, count = np.empty((size, size)), np.empty((size, size)), 0
    for row in rows[rows.any(axis=1)]:
        row = row / np.abs(row).max()  # the squares of a faint row could underflow
        new = kept[count] = row / np.linalg.norm(row)
        for _ in range(2):  # Gram-Schmidt is accurate if it is done twice
            new = new - (basis[:count] @ new) @ basis[:count]
        if (length := np.linalg.norm(new)) > CANCELLED:
            basis[count], count = new / length, count + 1
        if count == size:
            break
    return kept[:count]
