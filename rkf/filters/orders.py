"""A basis that holds some targets, and the lowest order that estimates them well enough.

A large model's Kalman filter cannot be run. But its error in L x depends only on how the noise
reaches C x and L x, and a balanced truncation on those outputs keeps that to within its error
bound. So one with a tiny bound *stands in* for the model, and `exact_error` judges every filter on
it. Its first r states are the truncation of order r, so one balancing serves all the orders.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rkf.engine.exact_error import exact_error
from rkf.filters.kalman import KalmanFilter
from rkf.filters.static import FixedGainFilter
from rkf.models.adi import WIDEST
from rkf.models.pencil import LARGE
from rkf.reduction.balancing import Balancing, balance, truncated
from rkf.reduction.weights import SHARPEST
from rkf.support.matrices import Array, dense, integer, matrix, positive
from rkf.support.stability import ConvergenceError, UnstableError

WITHIN = 0.05
ROUGH = 1e-3  # the tol of the first balancing, which has only to give the sizes of the errors
ROUNDS = 6
SLACK = 0.002  # the stand-in's error bound aims at this share of the excess that is allowed


@dataclass(frozen=True)
class Orders:
    """The settled r.m.s. errors of a filter's analysis at each order, from 1 to the one chosen.

    A filter that was given ``within`` keeps one as ``orders``. It prints as a table, with a column
    for each target. The whole state is one target, whose error is the root of the summed variances.

    See Also:
        `ReducedModelFilter` and `BalancedFilter`.

    Example:
        >>> model = rkf.Model(A=np.diag([0.9, 0.6, 0.1]), C=[[1, 1, 1]], Q=1, R=1)
        >>> print(rkf.ReducedModelFilter(model, target=[0, 1, 0], within=0.01).orders)
         order     ratio  r.m.s. error
             1    1.0448         1.164
             2    1.0073         1.122
        Kalman    1.0000         1.114
    """

    errors: Array  #: (orders, targets); infinite where the filter is unstable
    kalman: Array  #: the Kalman filter's, (targets,)

    @property
    def ratios(self) -> Array:
        """At each order, the largest ratio of a target's error to the Kalman filter's."""
        return (self.errors / self.kalman).max(axis=1)

    def __str__(self) -> str:
        rows = [*zip(range(1, len(self.errors) + 1), self.ratios, self.errors, strict=True)]
        lines = [" order     ratio  r.m.s. error"]
        for order, ratio, errors in [*rows, ("Kalman", 1, self.kalman)]:
            lines.append(f"{order:>6}  {ratio:8.4f}" + "".join(f"{e:14.4g}" for e in errors))
        return "\n".join(lines)


def for_target(
    family: type, model: Any, order: int | None, target: Any, within: float | None, **options: Any
) -> tuple[Balancing, Orders | None]:
    """The balancing for a filter of this family, and the table if an order was searched for."""
    if {"tol", "outputs"} & {*options} or options.get("inputs") in ("B", "identity"):
        raise ValueError("target and within take no tol or outputs, nor inputs without the noise")
    goal = positive("within", WITHIN if within is None else within)
    highest = model.n_states if order is None else integer("order", order, 1)
    stand_in = _StandIn(model, target, goal, options)
    if within is None and order is not None:
        return balance(model, order, outputs=stand_in.outputs, **options), None
    found, basis = [], (np.eye(stand_in.bal.order),) * 2
    for r in range(1, min(highest, stand_in.bal.order) + 1):  # all: the error is not monotone
        try:
            found.append(stand_in.errors(family(stand_in.model, r, basis=basis)))
        except UnstableError:
            found.append(np.inf * stand_in.kalman)
        table = Orders(np.array(found), stand_in.kalman)
        if table.ratios[-1] <= 1 + goal:
            return truncated(stand_in.bal, r), table
    raise ConvergenceError(f"no order up to {r} is within {goal:g} of the Kalman filter:\n{table}")


class _StandIn:
    """The truncation on the sensors divided by their noise, and the targets by their error.

    Those errors come from an earlier truncation, so it is repeated until the two agree. As in
    `weigh_sensors`, a noise or an error counts as at least 1% of its signal.
    """

    def __init__(self, model: Any, target: Any, within: float, options: dict[str, Any]) -> None:
        rates, n, self.whole = getattr(model, "rates", model), model.n_states, target is None
        rates.require_constant("ABCDGQRS", "a settled error")
        L = sparse.eye_array(n) if self.whole else matrix("target", target, "row")
        if L.shape[1] != n:
            raise ValueError(f"target has shape {L.shape}; expected {n} columns, one a state")
        if self.whole and n > LARGE and (rates.Q.shape[0] > WIDEST or not sparse.issparse(model.A)):
            raise ValueError(
                f"the error of all {n:,} states can be found only with a sparse A and at most "
                f"{WIDEST} sources of noise; give a target, such as the states that matter most"
            )
        parts = [sparse.csr_array(M if sparse.issparse(M) else dense(M)) for M in (rates.C, L)]
        rows, counts = sparse.vstack(parts), [1] * model.n_sensors + [n] if self.whole else 1
        scales, tol = np.sqrt((rows * rows).sum(axis=1)), ROUGH
        for _ in range(ROUNDS):
            self.outputs = sparse.diags_array(1 / np.where(scales > 0, scales, 1)) @ rows
            self.bal = bal = balance(model, tol=tol, outputs=self.outputs, **options)
            self.L = np.linalg.qr(bal.right, "r") if self.whole else L @ bal.right
            if not (sizes := self._deviations(np.eye(bal.order))).all():
                raise ValueError(f"no noise reaches target {sizes.argmin()}, so it has no error")
            self.model = model.project(bal.left, bal.right)
            P, C = exact_error(FixedGainFilter(self.model)).analysis, self.model.C  # with no data
            signal = self._deviations(P)
            self.kalman = np.maximum(self.errors(KalmanFilter(self.model)), 1e-6 * signal)
            noises = np.append(np.sqrt(rates.R.diagonal()), self.kalman)
            least = np.append(np.sqrt((C @ P * C).sum(axis=1)), signal) / np.sqrt(SHARPEST)
            before, scales = scales, np.repeat(np.maximum(noises, least), counts)
            needed = SLACK * within * (self.kalman / signal).min()
            if tol <= 2 * needed and np.allclose(before, scales, rtol=0.5, atol=0):
                if bal.error_bound <= 100 * needed * bal.hsv[0]:
                    return
                break
            tol = min(tol, needed)
        raise ConvergenceError(
            f"no order can be shown to be within {within:g}, as the balancing is not accurate "
            'enough. Raise within, drop a target whose error is all but zero, or use method="dense"'
        )

    def errors(self, f: Any) -> Array:
        """The settled r.m.s. error of each target, for a filter of this model."""
        return self._deviations(exact_error(f).analysis)

    def _deviations(self, P: Array) -> Array:
        variances = np.abs((self.L @ P * self.L).sum(axis=1))
        return np.sqrt(variances.sum(keepdims=True) if self.whole else variances)
