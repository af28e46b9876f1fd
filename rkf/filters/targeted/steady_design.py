"""The two infinite-horizon problems of Kim et al. (2009)."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rkf.engine.predictor import best_gain, loop_noise
from rkf.filters.kalman import KalmanFilter
from rkf.filters.targeted.descent import Point, descend
from rkf.models.linear import Model
from rkf.reduction.balancing import OrderWarning, balance_gramians
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, dense
from rkf.support.stability import ConvergenceError as ConvergenceError
from rkf.support.stability import UnstableError, lyapunov_sum, require_stable, spectral_radius

ACCEPTED = 1e-5  # the largest residual that counts as converged


@dataclass(frozen=True)
class SteadyDesign:
    """The ``solution`` of a steady estimator, z+ = restrict (A lift z + Λ e).

    Λ is the best gain for P. The design satisfies the conditions for a local optimum, and is the
    best of those found.

    See Also:
        `rkf.OptimalProjectionFilter` and `rkf.SubspaceFilter`.

    Example:
        >>> model = rkf.Model(A=np.diag([0.9, 0.5]), C=[[1, 1]], Q=1, R=1)
        >>> design = rkf.OptimalProjectionFilter(model, [[1, 0]], "steady").solution
        >>> round(design.cost, 3), design.lift.shape, design.restrict.shape
        (2.008, (2, 1), (1, 2))
    """

    cost: float  #: the steady mean-square error of the target
    residual: float  #: how far the gains are from the optimality conditions, relatively
    costs: tuple[float, ...]  #: the cost reached from each start that converged, lowest first
    lift: Array  #: the paper's G' or F'
    restrict: Array  #: the paper's Γ or Φ
    P: Array  #: the steady mean square of x - lift z; the paper's Q
    adjoint: Array  #: the paper's P-hat or P


def design_projection(model: Model, L: Array, starts: int) -> SteadyDesign:
    """Minimize over z+ = Ae z + Be y. The best readout of z is found by least squares."""
    m, n = model.at(0), model.n_states
    A, C = dense(m.A), dense(m.C)
    require_stable(A, "A", 'SubspaceFilter(form="steady") can take unstable modes.')

    def evaluate(gains: Array) -> Point | None:
        r = len(gains)
        Ae, Be = gains[:, :r], gains[:, r:]
        if spectral_radius(Ae) >= 1 - 1e-9:
            return None
        joint = np.block([[A, np.zeros((n, r))], [Be @ C, Ae]])
        shared = np.zeros((n, r)) if m.GS is None else m.GS @ Be.T
        X = lyapunov_sum(joint, np.block([[model.noise(), shared], [shared.T, Be @ m.R @ Be.T]]))
        lift = np.linalg.solve(X[n:, n:], X[n:, :n]).T
        P = symmetric(X[:n, :n] - lift @ X[n:, :n])
        error = np.hstack([L, -L @ lift])
        Y = lyapunov_sum(joint.T, error.T @ error)
        restrict = -np.linalg.solve(Y[n:, n:], Y[n:, :n])
        loop = best_gain(model, 0, P, None, ahead=True)[0]
        proposal = restrict @ np.hstack([(A - loop @ C) @ lift, loop])
        seen = C @ X[:n, n:]
        inputs = np.block([[X[n:, n:], seen.T], [seen, C @ X[:n, :n] @ C.T + m.R]])  # of (z, y)
        extra = lift, restrict, P, restrict.T @ Y[n:, n:] @ restrict
        return Point(gains, float(np.vdot(L @ P, L)), proposal, Y[n:, n:], inputs, extra)

    return _best(evaluate, _projection_starts(model, L, starts))


def _projection_starts(model: Model, L: Array, count: int) -> Iterator[Array]:
    """Truncations of the Kalman predictor: two balanced ones, then seeded random variations."""
    A, C = dense(model.A), dense(model.C)
    step = KalmanFilter(model).steady_step()
    loop = step.predictor_gain()
    closed, correction = A - loop @ C, loop @ np.triu(step.root).T
    sight = lyapunov_sum(closed.T, L.T @ L)
    reaches = (
        lyapunov_sum(A, correction @ correction.T),
        lyapunov_sum(closed, correction @ correction.T),
    )
    rng = np.random.default_rng(0)
    for j in range(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OrderWarning)  # a lower order is then exact
            left, right = balance_gramians(reaches[j % 2], sight, len(A))
        r = min(len(L), right.shape[1])
        if r == 0:
            raise ConvergenceError("the readings say nothing of the target: its best estimate is 0")
        if j < 2 or r == right.shape[1]:
            mix = np.eye(right.shape[1], r)
        else:  # any orthogonal projection of a balanced system is stable
            decay = np.exp(-np.arange(right.shape[1]) * 2 / r)[:, None]
            mix = np.linalg.qr(decay * rng.standard_normal((right.shape[1], r)))[0]
        Ae = (left @ mix).T @ closed @ right @ mix
        yield np.hstack([Ae / max(1, spectral_radius(Ae) / 0.999), (left @ mix).T @ loop])


def design_subspace(model: Model, L: Array, fit: Array) -> SteadyDesign:
    """Minimize over the gain Be of an observer of the first states; ``fit`` is the greedy Φ."""
    A, C = dense(model.A), dense(model.C)
    r, n = fit.shape
    lift = np.eye(n, r)
    require_stable(A[r:, r:], "A outside the subspace", "Put every unstable mode inside it.")

    def evaluate(Be: Array) -> Point | None:
        closed = A - lift @ Be @ C
        if spectral_radius(closed[:r, :r]) >= 1 - 1e-9:
            return None
        P = lyapunov_sum(closed, loop_noise(model, 0, lift @ Be))
        Y = lyapunov_sum(closed.T, L.T @ L)
        restrict = np.linalg.solve(Y[:r, :r], Y[:r])
        proposal = restrict @ best_gain(model, 0, P, None, ahead=True)[0]
        W = C @ P @ C.T + model.R
        return Point(Be, float(np.vdot(L @ P, L)), proposal, Y[:r, :r], W, (lift, restrict, P, Y))

    try:
        full = KalmanFilter(model).steady_step().predictor_gain()
        own = KalmanFilter(model.project(lift, lift)).steady_step().predictor_gain()
    except UnstableError:
        raise UnstableError("the sensors cannot see an unstable mode of the subspace") from None
    return _best(evaluate, [own, full[:r], fit @ full, 0 * own])


def _best(evaluate: Callable[[Array], Point | None], starts: Iterable[Array]) -> SteadyDesign:
    def guarded(gains: Array) -> Point | None:
        try:
            with np.errstate(all="raise", under="ignore"):
                return evaluate(gains)
        except (np.linalg.LinAlgError, FloatingPointError, ValueError):  # too near instability
            return None

    ends: list[Any] = [end for start in starts if (end := descend(guarded, start)) is not None]
    converged = sorted((end for end in ends if end.residual <= ACCEPTED), key=lambda end: end.cost)
    if not converged:
        found = "no start gave a stable estimator"
        if ends:
            found = f"the least residual was {min(e.residual for e in ends):.2g}, not {ACCEPTED:g}"
        raise ConvergenceError(
            f"the steady design did not converge: {found}. The optimum may lie at the edge of "
            "stability, as when no noise drives an undamped mode; the one-step form always exists"
        )
    best = converged[0]
    costs = tuple(float(end.cost) for end in converged)
    return SteadyDesign(costs[0], best.residual, costs, *best.extra)
