"""Random runs of a model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rkf.models import signals
from rkf.models.linear import Model, require_model
from rkf.models.noise import joint_factor
from rkf.models.nonlinear import NonlinearModel
from rkf.models.signals import Series
from rkf.models.stationary import Gramian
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
    """Draw true states and their readings from a model, with Gaussian noise.

    A simulated record is the simplest test of a filter, since the truth is known. The first state
    is drawn from x0 and P0, and a diffuse state starts at 0.

    Args:
        model: A `Model`, `ContinuousModel` or `NonlinearModel`.
        steps: The length of the record.
        u: The inputs, (steps, inputs), or one number to hold. Only a model with inputs takes it.
        seed: An integer or a NumPy generator. The same seed gives the same record; by default
            each call gives a new one.
        runs: Draw this many independent records at once, along a last axis. By default there is
            one, and no such axis.
        keep: The indices of the states to record; all by default.

    Returns:
        A named tuple of the states ``x``, (steps, states), and the readings ``y``,
        (steps, sensors). Each is a list of vectors if its size changes.

    Raises:
        UnstableError: If the state overflows.
        ValueError: If ``u`` does not fit the model, or a sequence of matrices ends too soon.

    Notes:
        Cost: one product with A and one with C in each step.

        Chapter: :doc:`/notebooks/kalman`.

    See Also:
        `exact_error`, which gives a linear filter's error with no random draws.

    Example:
        >>> model = rkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=4)
        >>> x, y = rkf.simulate(model, 100, seed=1)
        >>> x.shape, y.shape
        ((100, 2), (100, 1))
    """
    system = model if isinstance(model, NonlinearModel) else None
    model = require_model("model", model) if system is None else system.linear
    signals.check_horizon(model, integer("steps", steps, 1))
    u = signals.inputs(model, signals.oldest_first(u=u)[0], steps)
    kept = slice(None) if keep is None else indices("keep", keep, model.n_states, empty=True)
    batch = () if runs is None else (integer("runs", runs, 1),)
    size = 4 * (runs or 1) * (model.n_states + model.n_sensors)
    require_memory(size, f"a simulation of {runs or 1:,} runs", "Draw fewer at once.")
    rng = np.random.default_rng(seed)

    def unit(root: Matrix) -> Array:
        return rng.standard_normal((root.shape[1], *batch))

    def column(vector: Array) -> Array:
        return vector[:, None] if batch else vector

    x = column(model.x0) + draw_start(model, rng, runs or 1).reshape(-1, *batch)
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


def draw_start(model: Model, rng: np.random.Generator, count: int) -> Array:
    """Independent draws of x[0] - x0, as (states, count). Their covariance is P0."""
    if isinstance(model.P0, Gramian):
        return model.P0.draw(rng, count)
    root = factor(model.P0)
    return root @ rng.standard_normal((root.shape[1], count))


def _factor(R: Matrix) -> Matrix:
    """A factor of R. Where variances differ, the array's pivots say which draw goes where."""
    variances = R.diagonal()
    alike = variances.min() == variances.max() > 0
    return factor(R if alike or len(variances) > PIVOTED else dense(R))
