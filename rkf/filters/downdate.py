"""The downdate filter: P = Σ - L L', where Σ is the covariance without readings.

Putting that P into the Kalman filter's equations leaves a recursion for L alone::

    P C' = Σ C' - L (C L)'        W = C P C' + R        K = P C' W⁻¹
    La   = [L, P C' W^-½]         the analysis covariance is Σ - La La'
    L+   = A times the leading directions of La

Dropping a direction of La can only raise P. So by induction P is never below the true covariance
of the error, provided that it does not start below it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.engine.downdated import MARGIN, Downdated
from rkf.engine.linear_filter import LinearFilter
from rkf.engine.step import Gap, Step, gain, whitener
from rkf.filters.kalman import forecast
from rkf.models.linear import Model
from rkf.models.pencil import LARGE
from rkf.models.stationary import stationary_covariance
from rkf.support.matrices import Array, Matrix, dense, integer
from rkf.support.memory import require_memory

Memory = tuple[Downdated, Array]  # P, and a matrix by which the engine sees that P has settled


class DowndateFilter(LinearFilter):
    """The reduced filter whose error bars can be trusted: they are never too narrow.

    Readings lower the covariance in only a few directions. So this filter writes it as Σ - L L',
    where Σ is the covariance without readings, and carries the few columns of L. What it drops is
    knowledge, where other reduced filters drop uncertainty. A low rank therefore makes its bars
    too wide, most of all where precise readings remove nearly all of Σ.

    Args:
        model: A `Model` or a `ContinuousModel`, with a stable A and constant A, G and Q. An
            operator A of over 200 states needs its transpose.
        rank: The number of columns of L that are kept from step to step. With as many as there are
            states, this is the Kalman filter.

    Raises:
        UnstableError: If A is not stable.
        ValueError: If A, G or Q varies, or the start is diffuse. For a large model, also if C
            varies, or if its P0 cannot be bounded; see the notes.
        TooLargeError: If L would not fit in memory. In a run or forecast, if the variances of over
            500 estimates are asked of a model with over 2000 states and 500 sources of noise.

    Warns:
        UserWarning: If P0 is over about 1e10 times R, so that round-off spoils the first gains.

    Notes:
        ``P0="stationary"`` suits the filter best. Any other P0 is followed exactly, on n × n arrays
        until it is forgotten, if A or P0 is an array or there are at most 200 states. A larger
        model starts from Σ, which is safe if P0 is zero or at most Q. For any other sparse P0, a
        multiple of I that fades is added, if sums along the rows of a sparse A show that it shrinks
        every state. Failing that, arrays serve up to 2000 states, and more are refused.

        The estimates do not depend on the units of the sensors. They do on those of the states,
        which decide the leading directions, but the bars are safe in any units. Those of `steady`
        hold only once its error has settled, on complete readings.

        Source: Pnevmatikakis, Rahnama Rad, Huggins and Paninski (2014).

        Cost: Σ C' once, as for `StaticFilter`. Then, until the gain settles, each step takes
        ``rank`` + 1 products with A, and n (rank + sensors)² for n states. The variances of Σ are
        found when asked for, at the cost of one more sensor for each kept state or for each source
        of noise, whichever are fewer.

        Chapter: :doc:`/notebooks/error_bars`.

    See Also:
        `BalancedFilter`, whose step is far quicker, and `exact_error`.

    Example:
        With 4 columns for 25 cells, it believes its total variance to be a little more than it is.

        >>> from rkf.systems import compartments
        >>> model = compartments.model(n_cells=25).replace(P0="stationary")
        >>> f = rkf.DowndateFilter(model, rank=4)
        >>> est = f.run(rkf.simulate(model, 200, seed=0).y, covariances="diagonal")
        >>> print(est.analysis_cov[-1].sum().round(1), rkf.exact_error(f).analysis.trace().round(1))
        47.0 46.9
    """

    def __init__(self, model: Model, rank: int) -> None:
        super().__init__(model)
        model, n, self.rank = self.model, self.model.n_states, integer("rank", rank, 1)
        size = 7 * n * (min(self.rank, n) + model.n_sensors)
        require_memory(size, f"a downdate of rank {rank:,}", "Use a lower rank, or fewer sensors.")
        model.require_constant("AGQ", "DowndateFilter")
        self._Sigma = model.P0 if model.stationary else stationary_covariance(model)
        bound = None if isinstance(self._Sigma, np.ndarray) or rank >= n else _bound_on_start(model)
        self._excess, self._fading = bound or (0.0, 0.0)
        if bound is None:
            self._Sigma = dense(self._Sigma)
            warn_if_nearly_diffuse(model, "DowndateFilter")
        else:
            model.require_constant("C", "DowndateFilter on a large model")
            self._cross = self._Sigma @ dense(model.C).T  # Σ C'

    def initial_memory(self) -> Memory:
        prior = dense(self.model.P0) if isinstance(self._Sigma, np.ndarray) else self._Sigma
        return _memory(prior, self._excess, np.zeros((self.model.n_states, 0)))

    def advance(self, k: int, memory: Memory, gap: Gap | None) -> tuple[Step, Memory]:
        m, P = self.model.at(k), memory[0]
        A, C, GS, L = m.A, m.C, m.GS, P.L

        SC = (C @ P.prior).T if isinstance(P.prior, np.ndarray) else self._cross  # Σ C'
        SC = SC + P.excess * dense(C).T if P.excess else SC
        CL, CSC = C @ L, C @ SC
        PC = SC - L @ CL.T
        W = CSC - CL @ CL.T + m.R + np.diag(MARGIN * CSC.diagonal())
        gain(CSC[:, :1], CSC + m.R, gap, k)  # refuses a redundant sensor, which the margin hides
        root = gain(CSC[:, :1], W, gap, k)[1]
        half = whitener(root)[:, slice(None) if gap is None else ~gap.missing]  # W^-½
        X = PC @ half
        K, La = X @ half.T, np.hstack([L, X])

        if GS is None:
            J, L = None, A @ self._leading(La)
        else:  # the noises are correlated, so the innovation tells of w too
            J, L = GS @ half @ half.T, self._leading(np.hstack([A @ L, A @ X + GS @ half]))
        step = Step(A, m.B, C, m.D, K, J, root, P._replace(W=W), P._replace(L=La))
        return step, _memory(self._next(P.prior), self._fading * P.excess, L)

    def _leading(self, L: Array) -> Array:
        """At most ``rank`` columns, which keep as much of L L' as so few can."""
        if L.shape[1] <= self.rank:
            return L
        if self.rank >= len(L):  # nothing need be lost, whatever the units of the states
            return np.transpose(np.linalg.qr(L.T, mode="r"))
        return L @ np.linalg.eigh(L.T @ L)[1][:, -self.rank :]

    def _next(self, prior: Matrix) -> Matrix:
        """The covariance without readings, a step later. It leads from P0 to Σ, and stays there."""
        if prior is self._Sigma:
            return prior
        scale = 1e-7 * np.sqrt(abs(prior.diagonal()))
        arrived = (abs(prior - self._Sigma) <= np.outer(scale, scale)).all()
        return self._Sigma if arrived else forecast(prior, self.model.A, self.model.noise())


def _memory(prior: Matrix, excess: float, L: Array) -> Memory:
    watched = prior + L @ L.T if isinstance(prior, np.ndarray) else np.vdot(L, L).reshape(1, 1)
    return Downdated(prior, excess, L), watched


def _bound_on_start(model: Model) -> tuple[float, float] | None:
    """β and a < 1 such that P0 ≤ Σ + β I, and A A' ≤ a I unless β = 0; None if arrays must serve.

    Then Σ + β aᵏ I is at least the covariance without readings at step k. Both numbers come from
    Gershgorin's theorem, which proves them, where an iteration could only estimate them.
    """
    A, P0, Q = model.A, model.P0, model.Q
    if model.stationary:
        return 0.0, 0.0
    if sparse.issparse(P0):
        over = P0 - Q if model.G is None and sparse.issparse(Q) else P0  # since Σ is at least Q
        excess = (abs(over).sum(axis=1) + 2 * np.minimum(over.diagonal(), 0)).max()
        if excess <= 0:
            return 0.0, 0.0
        if sparse.issparse(A) and (fading := (abs(A) @ abs(A).sum(axis=0)).max()) < 1:
            return float(excess), float(fading)
    if model.n_states > LARGE and not isinstance(P0, np.ndarray):
        raise ValueError(
            "DowndateFilter cannot show that P0 (I by default) is within the covariance to which "
            'this large model settles, and so could be overconfident; give P0="stationary" if the '
            "system has been running for long, or P0=0 if it starts at rest"
        )
    return None
