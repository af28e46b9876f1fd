"""The two filters that rest on a balanced truncation."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from rkf.engine import diffuse
from rkf.engine.fast_paths import fast_path
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Step
from rkf.filters.dropped_start import warn_of_dropped_start
from rkf.filters.kalman import KalmanFilter
from rkf.filters.orders import Orders, for_target
from rkf.filters.projected import ProjectedCovarianceFilter
from rkf.filters.smoother import Smoothed, smooth
from rkf.models.continuous import ContinuousModel, in_continuous_time
from rkf.models.linear import Model, require_model
from rkf.reduction.balancing import Balancing, balance
from rkf.support.matrices import DENSE_UP_TO, Array, dense, dense_matrix, integer

_ON_NOISE = None, "noise", "both"  # the inputs that stand for the model's noise, without its start


class BalancedFilter(ProjectedCovarianceFilter):
    """The filter that carries the full state, and the small covariance of a balanced truncation.

    The covariance is what makes a Kalman filter slow, and only the gain needs it. So the gain is
    found on a reduced model and lifted back, while the full model still moves the estimate.

    Args:
        model: A `Model`, or a `ContinuousModel`, which is reduced first and sampled afterwards.
        order: The size of the covariance. By default it is set by ``tol`` or ``basis``, or else
            is the minimal order. With ``within``, it is the highest to try.
        basis: Fixed bases, which a time-varying model needs: the `Balancing` of its mean operator,
            or a pair (left, right), each (states, order or more). Their first ``order`` columns
            are used. By default the model is balanced.
        reduced_A: The reduced propagator, (order, order), constant or varying. The default is
            left' A right. With it, the full A is applied only to the state, once a step. For a
            `ContinuousModel` it is constant, and in continuous time.
        target: L, (targets, states), dense or sparse, if L x is what matters. The basis then
            holds it beside the sensors. Every state is still estimated. By default there is none.
        within: Take the lowest order at which the settled r.m.s. error of each target's analysis
            exceeds the Kalman filter's by at most this fraction. Without ``target``, the error is
            that of the whole state. The default is 0.05 if there is a target and no order.
        options: ``tol``, ``inputs``, ``outputs`` and the rest, for `balance`. Here ``outputs`` is
            "weighted" by default, so that the units of the sensors do not matter. A matrix takes
            the place of the sensors, so it should include their rows.

    Attributes:
        balancing: The `Balancing`; None if ``basis`` is a pair.
        left: The basis that reduces a state, (states, order).
        right: The basis that lifts the reduced gain, (states, order).
        reduced: The `Model` whose covariance is propagated.
        order: Its number of states.
        orders: The `.Orders`, a table of the error at each order tried; None if none were.

    Raises:
        UnstableError: If the model is to be balanced, and is not stable.
        ValueError: If it varies and no ``basis`` is given, or its start is diffuse.
        ConvergenceError: If no order is ``within`` the goal, or none can be shown to be.

    Warns:
        OrderWarning: If ``order`` is above the minimal order.
        UserWarning: If the basis leaves out a part of the first state that lasts, and that the
            sensors see. ``inputs="all"`` keeps it. A ``basis`` of your own is not checked.

    Notes:
        Its own covariances leave out what the basis drops. For error bars, run it with
        ``covariances="true"``.

        Source: KFEBRM and LKFBR of Kim et al. (2007), and the filter of Farrell and Ioannou.

        Cost: one call of `balance`. Then each step takes one product with A, one with the basis,
        and order³ until the gain settles. ``target`` or ``within`` takes two or three calls, of a
        higher order; see :doc:`/book/limits`.

        Chapters: :doc:`/notebooks/covariance_reduction`, and :doc:`/notebooks/storm_track` for a
        model that varies.

    See Also:
        `ReducedModelFilter`, which reduces the state too, and `closed_loop_basis`.

    Example:
        A covariance of 5 states serves a model of 25 nearly as well as the Kalman filter's does.

        >>> from rkf.systems import compartments
        >>> model = compartments.model(n_cells=25)
        >>> f = rkf.BalancedFilter(model, order=5)
        >>> f.run(rkf.simulate(model, 200, seed=0).y).analysis.shape
        (200, 25)
        >>> for g in f, rkf.KalmanFilter(model):
        ...     print(rkf.exact_error(g).analysis.trace().round(1))
        47.2
        46.9
    """

    def __init__(
        self,
        model: Model | ContinuousModel,
        order: int | None = None,
        *,
        basis: Any = None,
        reduced_A: Any = None,
        target: Any = None,
        within: float | None = None,
        **options: Any,
    ) -> None:
        full = _full(model)
        if options.get("inputs") == "all":  # the full state carries x0, so the basis need not
            model = model.replace(x0=None)
        found = _bases(BalancedFilter, model, order, basis, target, within, options)
        self.balancing, self.left, right, self.orders = found
        super().__init__(full, reduced_model(model, self.left, right, reduced_A), right)
        if self.balancing and basis is None and options.get("inputs") in _ON_NOISE:
            warn_of_dropped_start(model, full, self.reduced, self.balancing, 0 * full.x0)


class ReducedModelFilter(LinearFilter):
    """The Kalman filter of a balanced truncation: both the state and the covariance are small.

    The full model is never run, so a step is quick at any size. Estimates are lifted back to the
    model's coordinates. Known inputs move this filter's state only as far as the basis can follow
    them: for a driven model, balance on ``inputs="both"`` with ``input_size``.

    Args:
        model: A `Model`, or a `ContinuousModel`, which is reduced first and sampled afterwards.
        order: The number of states kept. By default it is set by ``tol`` or ``basis``, or else is
            the minimal order. With ``within``, it is the highest to try.
        basis: Fixed bases, which a time-varying model needs: a `Balancing`, or a pair
            (left, right), each (states, order or more). By default the model is balanced.
        reduced_A: The reduced propagator, (order, order), constant or varying. The default is
            left' A right.
        target: L, (targets, states), dense or sparse, if L x is what matters. The basis then
            holds it beside the sensors. Every state is still estimated. By default there is none.
        within: Take the lowest order at which the settled r.m.s. error of each target's analysis
            exceeds the Kalman filter's by at most this fraction. Without ``target``, the error is
            that of the whole state. The default is 0.05 if there is a target and no order.
        options: ``tol``, ``inputs``, ``outputs`` and the rest, for `balance`. Here ``outputs`` is
            "weighted" by default, so that the units of the sensors do not matter. A matrix takes
            the place of the sensors, so it should include their rows.

    Attributes:
        balancing: The `Balancing`; None if ``basis`` is a pair.
        left: The basis that reduces a state, (states, order).
        right: The basis that lifts an estimate, (states, order).
        reduced: The `Model` that is filtered.
        order: Its number of states.
        orders: The `.Orders`, a table of the error at each order tried; None if none were.

    Raises:
        UnstableError: If the model is to be balanced, and is not stable.
        ValueError: If it varies and no ``basis`` is given, or its start is diffuse.
        ConvergenceError: If no order is ``within`` the goal, or none can be shown to be.

    Warns:
        OrderWarning: If ``order`` is above the minimal order.
        UserWarning: If the model has inputs that the balancing left out.
        UserWarning: If the basis leaves out a part of the first state that lasts, and that the
            sensors see. ``inputs="all"`` keeps it. A ``basis`` of your own is not checked.

    Notes:
        Its own covariances leave out what the basis drops. For error bars, run it with
        ``covariances="true"``.

        Source: Arif, Widodo, Salmah and Apriliani.

        Cost: one call of `balance`. Then each step takes order³ until the gain settles, order²
        after that, and ``order`` products for each state in ``keep``. ``target`` or ``within``
        takes two or three calls, of a higher order; see :doc:`/book/limits`.

        Chapters: :doc:`/notebooks/wire`, and :doc:`/notebooks/finite_elements` for a large model.

    See Also:
        `BalancedFilter`, which keeps the full state.

    Example:
        Of 1,600 cells, only two are reported.

        >>> from rkf.systems import plume
        >>> model = plume.model(size=40, decay=0.1)
        >>> f = rkf.ReducedModelFilter(model, order=10)
        >>> f.reduced
        Model(10 states, 5 sensors)
        >>> f.run(rkf.simulate(model, 50, seed=0).y, keep=[410, 820]).analysis.shape
        (50, 2)

        If only those two matter, four states come within 5% of the Kalman filter's error.

        >>> rkf.ReducedModelFilter(model, target=np.eye(1600)[[410, 820]], within=0.05).order
        4
    """

    def __init__(
        self,
        model: Model | ContinuousModel,
        order: int | None = None,
        *,
        basis: Any = None,
        reduced_A: Any = None,
        target: Any = None,
        within: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(_full(model))
        found = _bases(ReducedModelFilter, model, order, basis, target, within, options)
        self.balancing, self.left, self.right, self.orders = found
        self.reduced = reduced_model(model, self.left, self.right, reduced_A)  #: the one filtered
        self.order = self.reduced.n_states
        self._small = KalmanFilter(self.reduced)
        if self.balancing and basis is None and options.get("inputs") in _ON_NOISE:
            warn_of_dropped_start(model, self.model, self.reduced, self.balancing, self.model.x0)
        chosen = basis is not None or "inputs" in options or _noise_covers_inputs(model)
        if model.B is not None and not chosen and self.order < model.n_states:
            warnings.warn(
                "the model has inputs, but was balanced on its noise alone, so u may bias the "
                'estimates badly; pass inputs="both" and input_size, or inputs="noise" to confirm',
                stacklevel=2,
            )

    @property
    def time_invariant(self) -> bool:
        return not self.reduced.varying

    def initial_memory(self) -> Array:
        return self._small.initial_memory()

    @fast_path("delegates")
    def advance(self, k: int, P: Array, gap: Gap | None) -> tuple[Step, Array]:
        return self._small.advance(k, P, gap)

    def steady_guess(self) -> Array | None:
        return self._small.steady_guess()

    def initial_state(self) -> Array:
        return self.reduced.x0

    def readout(self, k: int) -> Array:
        return self.right

    def tracks(self, k: int) -> Array:
        return self.left.T

    def smooth(
        self, y: Any, u: Any = None, keep: Any = None, *, covariances: bool | str = False
    ) -> Smoothed:
        """Estimate each x[k] from the whole record, the readings after it included.

        The reduced model is smoothed, and the result is lifted to the states in ``keep``.

        Args:
            y: The readings, (steps, sensors), as for `run`.
            u: The inputs, (steps, inputs), if the model has any.
            keep: The indices of the states to report, or a matrix of targets, as for `run`.
            covariances: "true" also gives the true variances, as for `run`. True or "diagonal"
                gives the covariances that the smoother believes, which can be far too small.

        Returns:
            The `.Smoothed` estimates.
        """
        start = diffuse.start(self.reduced, smoothing=True)
        return smooth(self._small, y, u, keep, covariances, start, self.right, whole=self)


def reduced_model(model: Any, left: Array, right: Array, A: Any = None) -> Model:
    """The sampled model of z = left' x. One in continuous time is projected there."""
    return require_model("model", (in_continuous_time(model) or model).project(left, right, A))


def _full(model: Any) -> Model:
    """The full model, which is not worth sampling on arrays for the sake of these filters."""
    full = model.stepped if isinstance(model, ContinuousModel) else require_model("model", model)
    full.require_prior("a balanced filter")
    return full


def _noise_covers_inputs(model: Any) -> bool:
    """Whether the noise is an uncertainty in every input, so that its basis serves them too."""
    m = in_continuous_time(model) or model
    if m.B is None or m.G is None or {*"BGQ"} & {*m.varying} or m.B.shape != m.G.shape:
        return False
    narrow = m.n_inputs <= DENSE_UP_TO  # or else they are too large to compare as arrays
    return narrow and np.array_equal(dense(m.B), dense(m.G)) and bool(dense(m.Q).diagonal().all())


def _bases(
    family: type, model: Any, order: Any, basis: Any, target: Any, within: Any, options: Any
) -> tuple[Balancing | None, Array, Array, Orders | None]:
    """The balancing, if there is one, the left and right bases, and any table of orders."""
    model, aimed = in_continuous_time(model) or model, target is not None or within is not None
    if basis is None:
        if aimed:
            bal, table = for_target(family, model, order, target, within, **options)
        else:
            bal, table = balance(model, order, **{"outputs": "weighted"} | options), None
        if bal.order == 0:
            raise ValueError("every Hankel value is zero: what drives the state never reaches C")
        return bal, bal.left, bal.right, table
    if options or aimed:
        name = next(iter(options), "target" if within is None else "within")
        raise ValueError(f"{name} is given, but basis leaves nothing to balance")
    given = basis if isinstance(basis, Balancing) else None
    left, right = basis if given is None else (given.left, given.right)
    left, right = dense_matrix("left", left, "column"), dense_matrix("right", right, "column")
    if left.shape != right.shape:
        raise ValueError(f"left has shape {left.shape}; expected {right.shape}, like right")
    if order is not None:
        integer("order", order, 1, right.shape[1])
        left, right = left[:, :order], right[:, :order]
    gap = np.abs(left.T @ right - np.eye(right.shape[1]))
    if (gap > 1e-6 * np.outer(np.linalg.norm(left, axis=0), np.linalg.norm(right, axis=0))).any():
        raise ValueError(f"left' right differs from I by {gap.max():.3g}; expected dual bases")
    return given, left, right, None
