"""Filters that propagate the covariance of the states near the sensors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator
from scipy.sparse.linalg import aslinearoperator as operator

from rkf.engine.step import Gap, Step
from rkf.filters.locality import check_sensors, local_states
from rkf.filters.projected import ProjectedCovarianceFilter
from rkf.filters.static import StaticFilter
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model, require_model
from rkf.models.noise import noise_input
from rkf.reduction.balancing import balance
from rkf.support.matrices import choice, dense, integer, selection, side_by_side


class LocalizedFilter(ProjectedCovarianceFilter):
    """The filter that carries the full state, and the covariance of the states near the sensors.

    It needs no balancing, so it has almost no set-up, and the model may vary or be unstable.

    Args:
        model: A `Model` or a `ContinuousModel`.
        local: The indices of the states whose covariance is propagated, in any order. They must
            include every state that a sensor reads.
        complement: How the other states are corrected: not at all (None), or by the "open-loop"
            or "closed-loop" gain of `StaticFilter`.
        options: ``static_Q``, ``method`` and ``accuracy``, for that `StaticFilter`.

    Raises:
        ValueError: If a sensor reads a state outside ``local``, or the start is diffuse.
        UnstableError: If the complement's covariance does not exist.

    Notes:
        It has no covariance for the other states, and reports NaN there.

        Source: LKF, LKFCOLC and LKFCCLC of Kim et al. (2007).

        Cost: one product with A in each step, and the cube of the number of local states until
        the gain settles. A complement adds the set-up of `StaticFilter`.

        Chapters: :doc:`/notebooks/covariance_reduction` and :doc:`/notebooks/compartments`.

    See Also:
        `ResidualBalancedFilter` and `BalancedFilter`.

    Example:
        The sensors read the first 5 of 25 cells. A complement lets them correct the others too.

        >>> from rkf.systems import compartments
        >>> model = compartments.model(n_cells=25, disturbance="common")
        >>> for complement in None, "closed-loop":
        ...     f = rkf.LocalizedFilter(model, local=range(5), complement=complement)
        ...     print(rkf.exact_error(f).analysis.trace().round(1))
        102.0
        33.9
    """

    def __init__(
        self, model: Model, local: Any, complement: str | None = None, **options: Any
    ) -> None:
        choice("complement", complement, None, "open-loop", "closed-loop")
        full = with_arrays(model, "a complement") if complement else require_model("model", model)
        self.local = local_states(full, local)
        basis = selection(full.n_states, self.local)
        super().__init__(full, full.project(basis, basis), basis)
        self.static = None
        if complement is not None:
            around = self.local if complement == "closed-loop" else None
            self.static = StaticFilter(model, complement, local=around, **options)
        elif given := [name for name, value in options.items() if value is not None]:
            raise ValueError(f"{given[0]} is given, but there is no complement to use it")

    def lift(self, k: int, small: Step, gap: Gap | None) -> Step:
        if "C" in self.model.varying:
            check_sensors(self.model, self.local, k)
        if self.static is None:
            return super().lift(k, small, gap)
        step = self.static.advance(k, None, gap)[0]
        for whole, part in ((step.K, small.K), (step.J, small.J)):
            if whole is not None and part is not None:
                whole[self.local] = part
        return step._replace(root=small.root, Pf=small.Pf, Pa=small.Pa)


class ResidualBalancedFilter(ProjectedCovarianceFilter):
    """The filter whose covariance holds the local states, and a balanced truncation of the rest.

    The rest is driven by the local states and the noise, and seen through its effect on the local
    states. The estimate is still of the full state.

    Args:
        model: A `Model` or a `ContinuousModel`, with constant A, C, G and Q.
        local: The indices of the states that are kept as they are. They must include every state
            that a sensor reads.
        order: The number of states kept of the rest. At 0 this is `LocalizedFilter`.
        options: ``method`` and ``accuracy``, for `balance`.

    Raises:
        UnstableError: If the rest is not stable by itself.
        ValueError: If the model varies, or a sensor reads a state outside ``local``.

    Warns:
        OrderWarning: If ``order`` is above the minimal order of the rest.

    Notes:
        Source: LKFRBT of Kim et al. (2007).

        Cost: one call of `balance`. Then each step takes one product with A, one with the basis,
        and (local states + order)³ until the gain settles.

        Chapters: :doc:`/notebooks/covariance_reduction` and :doc:`/notebooks/compartments`.

    See Also:
        `LocalizedFilter` and `BalancedFilter`.

    Example:
        Two states for the 20 cells without a sensor remove most of the error.

        >>> from rkf.systems import compartments
        >>> model = compartments.model(n_cells=25, disturbance="common")
        >>> for order in 0, 2:
        ...     f = rkf.ResidualBalancedFilter(model, local=range(5), order=order)
        ...     print(rkf.exact_error(f).analysis.trace().round(1))
        102.0
        10.9
    """

    def __init__(self, model: Model, local: Any, order: int, **options: Any) -> None:
        model = with_arrays(model, "ResidualBalancedFilter")
        self.local = local = local_states(model, local)
        model.require_constant("ACGQ", "ResidualBalancedFilter")
        rest = np.setdiff1d(np.arange(model.n_states), local)
        left = right = dense(selection(model.n_states, local))
        if integer("order", order, 0) and len(rest):
            place = selection(model.n_states, rest)
            inside, outside, A = operator(left), operator(place), operator(model.A)
            drive = outside.T @ side_by_side(model.A @ left, noise_input(model.at(0)))
            is_operator = isinstance(model.A, LinearOperator)
            block = outside.T @ A @ outside if is_operator else model.A[rest][:, rest]
            bal = balance((block, drive, inside.T @ A @ outside), order, **options)
            left, right = np.hstack([left, place @ bal.left]), np.hstack([right, place @ bal.right])
        super().__init__(model, model.project(left, right), right)
