"""The subspace estimators of Kim et al. (2009), Sections IV and V."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur

from rkf.engine.predictor import best_gain, corrected, fit, propagate, rank
from rkf.engine.step import Gap, Step
from rkf.filters.targeted.forms import TargetedFilter
from rkf.filters.targeted.steady_design import SteadyDesign, design_subspace
from rkf.models.continuous import with_arrays
from rkf.models.linear import Model
from rkf.support.covariance import covariance, factor
from rkf.support.matrices import Array, Varying, at, dense, derive, integer, maybe_varying

REHEARSAL = 200  # steps over which a constant design is tried before it is handed over


class TargetWarning(UserWarning):
    """The subspace estimator's error exceeds that of ignoring the readings by over 10%.

    The target leans on states outside the subspace, and a gain that is best for the next step then
    does harm later. The steady form, or a larger order, is the cure.

    See Also:
        `SubspaceFilter`

    Example:
        The four slowest modes of ten masses are a poor guide to how the first four masses move.

        >>> import warnings
        >>> from rkf.systems import masses
        >>> model, target = masses.model(modal=True), masses.target(8) @ masses.modes()
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     f = rkf.SubspaceFilter(model, order=8, target=target)
        >>> caught[0].category is rkf.TargetWarning
        True
    """


class _Idle(NamedTuple):
    """The mean square under zero gain, carried until there has been a warning."""

    P: Array


class SubspaceFilter(TargetedFilter):
    """An observer of the first ``order`` states, with the gain that is best for a target L x.

    Those states must not drive the others; `block_triangular` arranges that. They may be unstable.
    The estimates are of L x, and not of x. For a model with B the filter also carries the other
    states' response to u, so that u adds no error.

    Args:
        model: A `Model` in block-triangular form.
        order: The number of states observed: a number, a sequence or a function of k.
        target: L, (targets, states), whose first ``order`` columns must be independent. If it or
            the order varies, a run of T steps needs them for k = 0..T.
        form: "one-step" and "two-step" minimize the next error, one step at a time; only the
            second has an analysis. "steady" has constant gains, for the least steady error.
        weight: A positive definite matrix, (targets, targets), that weighs the errors of L x. The
            default is I.

    Attributes:
        solution: For the steady form, its `.SteadyDesign`; otherwise None.

    Raises:
        ValueError: If the observed states drive the others, or one has no effect on the target.
        ConvergenceError: If the steady design does not converge.

    Warns:
        TargetWarning: If the error exceeds that of using no readings by over 10%.

    Notes:
        Source: Sections IV and V of Kim et al. (2009), after Haddad and Bernstein (1990).

        Cost: the design takes of the order of n³ for each step, or for each iteration of the
        steady form, with n states. Only the running estimator is small.

        Chapters: :doc:`/notebooks/subspace` and :doc:`/notebooks/beam`.

    See Also:
        `block_triangular` and `OptimalProjectionFilter`.

    Example:
        The first state wanders without bound, yet an observer of it alone keeps its error finite.

        >>> model = rkf.Model(A=[[1, 0.2], [0, 0.5]], C=[[1, 1]], Q=1, R=1)
        >>> f = rkf.SubspaceFilter(model, order=1, target=[[1, 0]], form="steady")
        >>> round(f.solution.cost, 2)
        1.93
    """

    def __init__(
        self, model: Model, order: Any, target: Any, form: str = "one-step", *, weight: Any = None
    ) -> None:
        super().__init__(model, target, form)
        model = self.model
        if not callable(order) and np.ndim(order):
            order = Varying("order", list(order).__getitem__, len(order))
        self.order = Varying("order", order, None) if callable(order) else order
        weight = 1.0 if weight is None else maybe_varying("weight", weight, covariance)
        self._weighted = derive("target", _weighted, self.target, weight)
        self._fit = derive("target", _best_fit, self._weighted, self.order)
        ahead = Varying("order", lambda k: self.order[k + 1], None) if callable(order) else order
        self.model = model.replace(A=derive("A", _triangular, model.A, self.order, ahead))
        self._driven = model.B is not None
        self.solution: SteadyDesign | None = None  #: the steady solver's report
        if form == "steady":
            if not self.time_invariant:
                raise ValueError("the steady form needs an order and a weight that do not vary")
            self.solution = design_subspace(self.model, self._weighted, self._fit)
        elif self.time_invariant:
            P = self.initial_memory()[0]
            memory = P, _Idle(P)
            for k in range(REHEARSAL):
                if memory[1] is not None:
                    memory = self.advance(k, memory, None)[1]

    @property
    def time_invariant(self) -> bool:
        return not (self.model.varying or isinstance(self._fit, Varying))

    def _restrict(self, k: int) -> Array:
        """The paper's Φ."""
        return at(self._fit, k) if self.solution is None else self.solution.restrict

    def projector(self, k: int = 0) -> Array:
        """Give the matrix that turns the Kalman gain into this estimator's.

        Args:
            k: The step.

        Returns:
            The paper's μ, (states, states).
        """
        restrict = self._restrict(k)
        return np.eye(*restrict.shape).T @ restrict

    def initial_memory(self) -> Any:
        if self.solution is not None:
            return self.solution.P, None
        bias = self.model.x0 - self.tracks(0).T @ self.initial_state()
        P = dense(self.model.P0) + np.outer(bias, bias)
        return P, None if self.time_invariant else _Idle(P)

    def advance(self, k: int, memory: Any, gap: Gap | None) -> tuple[Step, Any]:
        m, (P, idle) = self.model.at(k), memory
        self._sized_target(k + 1, m.A.shape[0])
        now, then = len(self.tracks(k)), len(self.tracks(k + 1))
        free, root = best_gain(self.model, k, P, gap, ahead=self.form != "two-step")
        step = Step(m.A[:then, :now], m.B, dense(m.C)[:, :now], m.D, None, None, root, P)
        if self.form == "two-step":
            K = self.projector(k) @ free
            step, loop = step._replace(K=K[:now], Pa=corrected(self.model, k, P, K)), m.A @ K
        else:
            loop = self.projector(k + 1) @ free
            step = step._replace(J=loop[:then])
        if self.solution is None:
            P = propagate(self.model, k, P, loop)
        return step, (P, None if idle is None else self._watch(k, P, idle))

    def _watch(self, k: int, P: Array, idle: _Idle) -> _Idle | None:
        A, L = self.model.at(k).A, at(self._weighted, k + 1)
        with np.errstate(over="ignore", invalid="ignore"):
            without = A @ idle.P @ A.T + self.model.noise(k)
            ours, baseline = np.vdot(L @ P, L), np.vdot(L @ without, L)
        if ours > 1.1 * baseline:
            warnings.warn(
                f"by step {k + 1} this estimator's error is {ours / baseline:.3g} times that of "
                "ignoring the readings: the target leans on states outside the subspace. Use "
                'form="steady", a larger order or OptimalProjectionFilter',
                TargetWarning,
                stacklevel=4,
            )
            return None
        return _Idle(without) if np.isfinite(baseline) else None

    def initial_state(self) -> Array:
        return self.model.x0 if self._driven else at(self._fit, 0) @ self.model.x0

    def tracks(self, k: int) -> Array:
        order, n = at(self._fit, k).shape
        return np.eye(n if self._driven else order, n)

    def readout(self, k: int) -> Array:
        L = self.target_at(k)
        return L if self._driven else L[:, : at(self.order, k)]


class Triangular(NamedTuple):
    """A model in new coordinates, whose first ``order`` states span the chosen modes."""

    model: Model
    basis: Array  #: orthogonal: the old state is basis @ new, so a target L becomes L @ basis
    order: int


def block_triangular(model: Model, modes: int | str | Callable[[complex], bool]) -> Triangular:
    """Change coordinates so that the first states are chosen modes, which drive no others.

    This is the form that `SubspaceFilter` needs.

    Args:
        model: A `Model` with constant A, or a `ContinuousModel`, which is sampled first.
        modes: A number of eigenvalues, taken by largest modulus; or "unstable", for those of
            modulus above 1 - 1e-6; or a function that is True for the eigenvalues wanted.

    Returns:
        A named tuple of the new ``model``, the orthogonal ``basis``, (states, states), and the
        ``order``, which is the number of modes chosen. The old state is basis @ new, so a target L
        becomes L @ basis.

    Raises:
        ValueError: If no eigenvalue is chosen, or the number splits a complex pair.

    Notes:
        Source: the ordered real Schur form.

        Cost: of the order of n³, for n states.

        Chapter: :doc:`/notebooks/subspace`.

    See Also:
        `SubspaceFilter`

    Example:
        >>> model = rkf.Model(A=[[0.5, 0], [0.3, 1.1]], C=[[1, 1]], Q=1, R=1)
        >>> new, basis, order = rkf.block_triangular(model, "unstable")
        >>> order, new.A.diagonal()
        (1, array([1.1, 0.5]))
    """
    model = with_arrays(model, "block_triangular")
    model.require_constant("A", "block_triangular")
    A, count = dense(model.A), None
    if callable(modes):
        wanted = modes
    else:
        edge = 1 - 1e-6
        if modes != "unstable":
            count = integer("modes", modes, 1, len(A))
            sizes = np.append(np.sort(np.abs(np.linalg.eigvals(A)))[::-1], -1)
            if sizes[count - 1] - sizes[count] <= 1e-7 * sizes[0]:
                raise ValueError(
                    f"modes is {count}, which splits eigenvalues of equal modulus "
                    f"{sizes[count]:.6g}, such as a complex pair; take all of them or none"
                )
            edge = (sizes[count - 1] + sizes[count]) / 2

        def wanted(value: complex) -> bool:
            return abs(value) > edge

    triangle, basis, order = schur(A, sort=lambda re, im: bool(wanted(complex(re, im))))
    if order == 0:
        raise ValueError("no eigenvalue of A was chosen; expected at least one")
    return Triangular(model.project(basis, basis, triangle), basis, order)


def _weighted(L: Array, weight: Any) -> Array:
    """weight^½ L."""
    weight = weight * np.eye(len(L)) if isinstance(weight, float) else dense(weight)
    root = factor(weight)
    if root.shape != (len(L), len(L)) or not root.any():
        raise ValueError(
            f"weight has shape {weight.shape} and rank {rank(root)}; expected a positive "
            f"definite matrix of size {len(L)}, the rows of target"
        )
    return root.T @ L


def _best_fit(L: Array, order: Any) -> Array:
    """Φ: the change in the first states that best imitates, for L x, a change in all."""
    order = integer("order", order, 1, L.shape[1])
    if (found := rank(L[:, :order])) < order:
        raise ValueError(
            f"the first {order} columns of target have rank {found}; expected full column rank, "
            "or some observed state has no effect on the cost and its gain is undetermined"
        )
    return np.hstack([np.eye(order), fit(L[:, :order], L[:, order:])])


def _triangular(A: Any, order: int, ahead: int) -> Array:
    """A, with the round-off in its lower left block set to zero."""
    A = dense(A).copy()
    coupling = np.abs(A[ahead:, :order]).max(initial=0)
    if coupling > 1e-11 * np.abs(A).max():
        raise ValueError(
            f"A is not block triangular: the first {order} states drive the others, through an "
            f"entry of size {coupling:.3g}. Change coordinates with rkf.block_triangular"
        )
    A[ahead:, :order] = 0
    return A
