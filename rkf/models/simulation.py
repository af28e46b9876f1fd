"""Random runs of a model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rkf.models import signals
from rkf.models.linear import Model, require_model
from rkf.models.noise import joint_factor
from rkf.models.nonlinear import NonlinearModel
from rkf.models.signals import Series
from rkf.support.covariance import factor
from rkf.support.matrices import Array, Matrix, dense, indices, integer
from rkf.support.memory import require_memory
from rkf.support.stability import UnstableError

PIVOTED = 5000  # sensors; beyond this a diagonal R is never made into an array


class Simulation(NamedTuple):
    """States and readings, time first; lists where sizes change."""

    x: Series
    y: Series


def simulate(
    model: Model | NonlinearModel,
    steps: int,
    u: Any = None,
    *,
    seed: int | np.random.Generator | None = None,
    runs: int | None = None,
    keep: Any = None,
) -> Simulation:
    """Draw x[k] and y[k] for k = 0..steps-1, with Gaussian noise. Diffuse states start at 0.

    Args:
        model: The system.
        steps: The length of the record.
        u: The inputs, as for `LinearFilter.run`.
        seed: The same seed gives the same record.
        runs: Draw this many independent records at once, along a last axis.
        keep: The states to record; all by default.

    >>> x, y = simulate(Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=4), 100, seed=1)
    >>> x.shape, y.shape
    ((100, 2), (100, 1))
    """
    system = model if isinstance(model, NonlinearModel) else None
    model = require_model("model", model) if system is None else system.linear
    signals.check_horizon(model, integer("steps", steps, 1))
    u = signals.inputs(model, u, steps)
    kept = slice(None) if keep is None else indices("keep", keep, model.n_states, empty=True)
    batch = () if runs is None else (integer("runs", runs, 1),)
    size = 4 * (runs or 1) * (model.n_states + model.n_sensors)
    require_memory(size, f"a simulation of {runs or 1:,} runs", "Draw fewer at once.")
    rng = np.random.default_rng(seed)

    def unit(root: Matrix) -> Array:
        return rng.standard_normal((root.shape[1], *batch))

    def column(vector: Array) -> Array:
        return vector[:, None] if batch else vector

    root = factor(model.P0)
    x = column(model.x0) + root @ unit(root)
    states = signals.Rows(steps, x[kept].shape)
    readings = signals.Rows(steps, (model.n_sensors, *batch))
    last = None
    for k in range(steps):
        m = model.compact(k)
        signals.check_state_size(k, len(x), m.A.shape[1])
        if not np.isfinite(x).all():
            raise UnstableError(f"the model is unstable: its state overflowed by step {k}")
        if last is None or any(a is not b for a, b in zip(m[-3:], last[-3:], strict=True)):
            last, root = m, factor(m.Q)
            shared, own = (None, _factor(m.R)) if m.S is None else joint_factor(model.at(k))
        a, row = unit(root), None if u is None else u[k]
        with np.errstate(over="ignore", invalid="ignore"):
            y = m.C @ x if system is None else system.read(x, row, k)
            y = y + own @ unit(own) + (0 if shared is None else shared @ a)
            following = m.A @ x if system is None else system.move(x, row, k)
            following = following + (root @ a if m.G is None else m.G @ (root @ a))
        if u is not None and system is None:
            signals.check_row("u", u[k], k, m.n_inputs)
            y += 0 if m.D is None else column(m.D @ u[k])
            following += 0 if m.B is None else column(m.B @ u[k])
        states.put(k, x[kept])
        readings.put(k, y)
        x = following
    return Simulation(states.values, readings.values)


def _factor(R: Matrix) -> Matrix:
    """A factor of R. Where variances differ, the array's pivots say which draw goes where."""
    variances = R.diagonal()
    alike = variances.min() == variances.max() > 0
    return factor(R if alike or len(variances) > PIVOTED else dense(R))
