"""The reduced-order estimators of Kim et al. (2009), Sections II and III."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rkf.engine.predictor import best_gain, corrected, propagate, rank
from rkf.engine.step import Gap, Step
from rkf.filters.targeted.forms import TargetedFilter
from rkf.filters.targeted.steady_design import SteadyDesign, design_projection
from rkf.models.linear import Model
from rkf.support.covariance import symmetric
from rkf.support.matrices import Array, dense, derive, integer

CUTOFF = 1e-6  # a direction of z with less than this share of the largest deviation is unused


class Split(NamedTuple):
    """What the estimator's state z knows of x: the best estimate of x is ``lift @ z``."""

    lift: Array  # the paper's G'
    root: Array  # of the mean square of that estimate, the paper's Q-hat
    whiten: Array  # root @ whiten @ z is that estimate too, and whiten @ z has mean square I


Memory = tuple[Array, Array, Split]  # the mean squares of x - lift z and of lift z, and the split


def project(L: Array, P: Array, root: Array) -> Memory:
    """Keep only L times an estimate whose mean square is root root' and whose error is P.

    What cannot be recovered from the part that is kept joins the error. Working on the root
    gives the paper's τ M τ' and τ⊥ M τ⊥' from one small SVD, also when L M L' is singular.
    """
    kept = L @ root
    units = np.sqrt(np.abs((L @ P * L).sum(axis=1)) + (kept**2).sum(axis=1))
    units = np.where(units > 0, units, 1)
    left, values, right = np.linalg.svd(kept / units[:, None])
    r = int((values > CUTOFF * max(values.max(initial=0), CUTOFF)).sum())
    known, lost = root @ right[:r].T, root @ right[r:].T
    whiten = (left[:, :r] / values[:r]).T / units
    lift = known @ whiten
    if r < len(L):  # z never moves in these directions: any lift with L lift = I will do
        lift += np.linalg.lstsq(L / units[:, None], left[:, r:])[0] @ (left[:, r:].T / units)
    return P + lost @ lost.T, known @ known.T, Split(lift, known, whiten)


class OptimalProjectionFilter(TargetedFilter):
    """The best estimator of a target L x whose own state has only as many entries as L has rows.

    Where only a few quantities matter, the estimator that runs can be tiny. Its estimates are of
    L x, and not of x. For a model with B it also carries the n states of the response to u, so
    that u adds no error.

    Args:
        model: A `Model` or a `ContinuousModel`. Sizes may change from step to step.
        target: L, (targets, states), of full row rank. If it varies, a run of T steps needs L[0]
            to L[T].
        form: "one-step" and "two-step" minimize the next error, one step at a time; only the
            second has an analysis. "steady" has constant gains, for the least steady error.
        starts: For the steady form, how many starting points to try. The problem is not convex, so
            the result is the best found.

    Attributes:
        solution: For the steady form, its `.SteadyDesign`; otherwise None.

    Raises:
        ValueError: If the target's rows are dependent, or the steady form is asked of something
            that varies.
        UnstableError: If the steady form is asked of an unstable model.
        ConvergenceError: If none of its starts converges.

    Notes:
        Source: Sections II and III of Kim et al. (2009), after Bernstein and Hyland (1985).

        Cost: the design takes of the order of n³ for each step, or for each iteration of the
        steady form, with n states. Only the running estimator is small.

        Chapters: :doc:`/notebooks/optimal_projection` and :doc:`/notebooks/steady_projection`.

    See Also:
        `SubspaceFilter`, which can take unstable modes.

    Example:
        An estimator with one state predicts the mean of 25 cells nearly as well as the Kalman
        filter does.

        >>> from rkf.systems import compartments
        >>> model, mean = compartments.model(n_cells=25), np.full((1, 25), 1 / 25)
        >>> f = rkf.OptimalProjectionFilter(model, mean, "steady")
        >>> rkf.exact_error(f).forecast.round(3)
        array([[0.177]])
        >>> (mean @ rkf.exact_error(rkf.KalmanFilter(model)).forecast @ mean.T).round(3)
        array([[0.176]])
    """

    def __init__(
        self, model: Model, target: Any, form: str = "one-step", *, starts: int = 6
    ) -> None:
        super().__init__(model, target, form)
        model = self.model
        self.target = derive("target", _full_row_rank, self.target)
        self.solution: SteadyDesign | None = None  #: the steady solver's report
        self._driven = model.B is not None
        self._mean = np.zeros(model.n_states) if self._driven else model.x0
        if form == "steady":
            self.solution = design_projection(model, self.target, integer("starts", starts, 1))

    def initial_memory(self) -> Any:
        if self.solution is not None:
            return (self.solution.P,)
        return project(self.target_at(0), dense(self.model.P0), self._mean[:, None])

    def advance(self, k: int, memory: Any, gap: Gap | None) -> tuple[Step, Any]:
        m, P = self.model.at(k), memory[0]
        if self.form == "two-step":
            step, memory = self._two_steps(k, memory, gap)
        else:
            loop, root = best_gain(self.model, k, P, gap, ahead=True)
            if self.solution is not None:
                down, lift = self.solution.restrict, self.solution.lift
            else:
                down, (lift, known, _) = self._sized_target(k + 1, len(loop)), memory[2]
                correction = np.hstack([m.A @ known, loop @ np.triu(root).T])
                memory = project(down, propagate(self.model, k, P, loop), correction)
            step = Step(down @ (m.A @ lift), None, m.C @ lift, m.D, None, down @ loop, root, P)
        return self._with_response(k, step) if self._driven else step, memory

    def _assimilate(self, k: int, memory: Memory, gap: Gap | None) -> tuple[Array, Array, Memory]:
        P, _, before = memory
        K, root = best_gain(self.model, k, P, gap, ahead=False)
        correction = np.hstack([before.root, K @ np.triu(root).T])
        L = self.target_at(k)
        return L @ K, root, project(L, corrected(self.model, k, P, K), correction)

    def _two_steps(self, k: int, memory: Memory, gap: Gap | None) -> tuple[Step, Memory]:
        m = self.model.at(k)
        K, root, (Pa, _, split) = self._assimilate(k, memory, gap)
        lift, known = m.A @ split.lift, m.A @ split.root
        P = m.A @ (m.A @ Pa).T + self.model.noise(k)
        if m.GS is not None:  # through v[k], the analysis also knows a part of w[k]
            part = m.GS @ (split.whiten @ K).T
            P -= (2 * known + part) @ part.T
            lift, known = lift + part @ split.whiten, known + part
        L = self._sized_target(k + 1, len(P))
        step = Step(L @ lift, None, m.C @ memory[2].lift, m.D, K, None, root, memory[0], Pa)
        return step, project(L, symmetric(P), known)

    def _with_response(self, k: int, step: Step) -> Step:
        """Append to z the known part of x, which follows the model without correction."""
        m = self.model.at(k)
        rows, n = m.A.shape
        return step._replace(
            F=block_diag(step.F, dense(m.A)),
            B=np.pad(dense(m.B), ((len(step.F), 0), (0, 0))),
            H=np.hstack([step.H, dense(m.C)]),
            K=None if step.K is None else np.pad(step.K, ((0, n), (0, 0))),
            J=None if step.J is None else np.pad(step.J, ((0, rows), (0, 0))),
        )

    def initial_state(self) -> Array:
        z = self.target_at(0) @ self._mean
        if self.solution is not None:
            z = np.linalg.lstsq(self.target @ self.solution.lift, z)[0]
        return np.append(z, self.model.x0) if self._driven else z

    def readout(self, k: int) -> Array | None:
        L = self.target_at(k)
        own = None if self.solution is None else L @ self.solution.lift
        return np.hstack([np.eye(len(L)) if own is None else own, L]) if self._driven else own

    def tracks(self, k: int) -> Array:
        own = self.target_at(k) if self.solution is None else self.solution.restrict
        return np.pad(own, ((0, own.shape[1]), (0, 0))) if self._driven else own

    def projector(self, k: int = 0, *, analysis: bool = False) -> Array:
        """Give the paper's projector τ, on complete readings: the part of an estimate that is kept.

        Args:
            k: The step.
            analysis: True for that of the two-step form's analysis, in place of the forecast's.

        Returns:
            τ, (states, states).
        """
        if analysis and self.form != "two-step":
            raise ValueError(f"the {self.form} form has no analysis")
        if self.solution is not None:
            return self.solution.lift @ self.solution.restrict
        memory = self.initial_memory()
        for _, following in self.design(k):
            memory = following
        split = (self._assimilate(k, memory, None)[2] if analysis else memory)[2]
        return split.lift @ self.target_at(k)


def _full_row_rank(L: Array) -> Array:
    if (found := rank(L)) < len(L):
        raise ValueError(
            f"target has rank {found}; expected full row rank {len(L)}. Drop the rows that are "
            "combinations of the others, and form them from the estimates"
        )
    return L
