"""The ensemble Kalman filter: the columns X are its members' deviations from their mean."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from rkf.engine.diffuse import warn_if_nearly_diffuse
from rkf.engine.nonlinear import Analysis
from rkf.engine.step import Root
from rkf.filters.square_root import Pair, SquareRootFilter
from rkf.filters.tapers import LocalTransforms
from rkf.models.nonlinear import NonlinearModel
from rkf.models.signals import check_row
from rkf.models.stationary import Gramian
from rkf.support.covariance import factor, is_diagonal
from rkf.support.matrices import Array, Matrix, choice, dense, integer, matrix, positive
from rkf.support.memory import require_memory

MANY = 1000  # sensors; from here on, a sparse taper is used by local transforms


class EnsembleFilter(SquareRootFilter):
    """The square-root ensemble Kalman filter, whose covariance is the spread of a few model runs.

    It needs no derivative, transpose or stability of the model, and forms no n×n array.

    Args:
        model: A `Model`, `ContinuousModel` or `NonlinearModel`.
        members: The size of the ensemble, at least 2.
        inflation: The spread is multiplied by this after each forecast, to make up for what a
            small sample misses.
        localization: Weights from 0 to 1, (states, sensors), that limit the effect of each sensor
            on each state; see `sparse_taper`. By default there is no limit.
        seed: For the initial ensemble and the process noise.
        analysis: How the weights are used. "gain" multiplies the sampled covariances by them and
            forms one gain. "local" gives each state an analysis of its own; it needs a diagonal
            R, and its ``standardized`` and ``loglik`` take the innovations one at a time. The
            default is "gain", except for sparse weights with a diagonal R and 1000 sensors or
            more, and for weights with a ``measurement`` function. The attribute ``analysis`` says
            which it is.

    Raises:
        ValueError: If the weights do not fit the model or the analysis, or the start is diffuse.
        TooLargeError: If the ensemble, or the gain, would not fit in memory.

    Warns:
        DivergenceWarning: During a run on a nonlinear model, if the filter has lost the truth.

    Notes:
        For a linear model the members' spread does not depend on the readings. So the gains are
        random, but fixed by the seed, and `exact_error` with ``steps`` applies.

        Source: Evensen (1994), with the update of Whitaker and Hamill (2002) and the tapers of
        Hamill et al. (2001). The local analysis is that of Hunt, Kostelich and Szunyogh.

        Cost: one run of the model for each member in each step. The analysis "gain" adds
        sensors³, and "local" an amount in proportion to the number of weights.

        Chapters: :doc:`/notebooks/ensembles` and :doc:`/notebooks/chaos`.

    See Also:
        `ReducedRankFilter`, which draws nothing at random, and `sparse_taper`.

    Example:
        Ten members follow 40 chaotic variables, to well within the sensors' noise of 1.

        >>> from rkf.systems import lorenz96
        >>> model = lorenz96.model(40)
        >>> x, y = rkf.simulate(model, 100, seed=0)
        >>> weights = rkf.sparse_taper(range(40), range(40), radius=14, period=40)
        >>> f = rkf.EnsembleFilter(model, 10, inflation=1.03, localization=weights)
        >>> print(np.std(f.run(y).analysis - x).round(1))
        0.2
    """

    analysis = "gain"

    def __init__(
        self,
        model: Any,
        members: int,
        *,
        inflation: float = 1.0,
        localization: Any = None,
        seed: int = 0,
        analysis: str | None = None,
    ) -> None:
        super().__init__(model)
        self.members, self.seed = integer("members", members, 2), integer("seed", seed, 0)
        n, p = self.model.n_states, self.model.n_sensors
        job = f"an ensemble of {members:,} members"
        require_memory(6 * self.members * (n + p), job, "Use fewer members.")
        self.inflation = positive("inflation", inflation)
        choice("analysis", analysis, None, "gain", "local")
        if localization is not None:
            self._localize(matrix("localization", localization, "column"), analysis)
        elif analysis == "local":
            raise ValueError("analysis is 'local', but no localization is given")
        if self.analysis == "gain":
            advice = "Give a localization from sparse_taper, and analysis='local'."
            warn_if_nearly_diffuse(self._require_gain(advice), type(self).__name__)

    def _localize(self, taper: Matrix, analysis: str | None) -> None:
        taper = taper if sparse.issparse(taper) else dense(taper)
        shape = self.model.n_states, self.model.n_sensors
        if taper.shape != shape or taper.min() < 0 or taper.max() > 1:
            raise ValueError(
                f"localization has shape {taper.shape} and runs from {taper.min():g} "
                f"to {taper.max():g}; expected shape {shape} and weights from 0 to 1"
            )
        m = self.model.compact(0)
        function = self.system is not None and self.system.measurement is not None
        if function and analysis == "gain":
            raise ValueError("a tapered gain needs a matrix C; with a measurement, use 'local'")
        large = sparse.issparse(taper) and shape[1] >= MANY and is_diagonal(m.R) and m.S is None
        self.analysis = analysis or ("local" if function or large else "gain")
        self.taper = dense(taper) if self.analysis == "gain" else taper
        if self.analysis == "local":
            self.system = NonlinearModel.of(self.model, "the local analysis")
            self._local = LocalTransforms(taper, self.members)
            self._local.variances(m.R, 0)

    def analyse(
        self, system: NonlinearModel, k: int, x: Array, P: Root, y: Array, u: Array | None
    ) -> Analysis:
        if self.taper is not None:
            check_row("y, which must fit the localization,", y, k, self.taper.shape[1])
        if self.analysis == "gain":
            return super().analyse(system, k, x, P, y, u)
        expected, CX = self._read(system, k, x, P, u)
        variances = self._local.variances(system.at(k).R, k)
        return self._local.analyse(k, x, P.columns, CX, y - expected, variances)

    def _measure(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        return self._through(system.read, k, x, P, u)

    def _move(self, system: NonlinearModel, k: int, x: Array, P: Root, u: Any) -> Pair:
        return self._through(system.move, k, x, P, u)

    def _through(self, function: Any, k: int, x: Array, P: Root, u: Any) -> Pair:
        """The mean of a function of the members, and their scaled deviations from it."""
        scale = (self.members - 1) ** 0.5
        values = function(x[:, None] + scale * P.columns, u, k)
        mean = values.dot(np.ones(self.members)) / self.members
        values -= mean[:, None]
        values *= 1 / scale
        return mean, values

    def _draw(self, k: int, root: Matrix) -> Array:
        draws = np.random.default_rng([self.seed, k]).standard_normal((root.shape[1], self.members))
        return root @ ((draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(self.members - 1))

    def initial_memory(self) -> Array:
        if isinstance(self.model.P0, Gramian):  # it is too large to factor
            X = self.model.P0.draw(np.random.default_rng([self.seed, 0]), self.members)
            return (X - X.mean(axis=1, keepdims=True)) / np.sqrt(self.members - 1)
        return self._draw(0, factor(self.model.P0))

    def _join(self, k: int, moved: Array, noise: Matrix) -> Array:
        return moved + self._draw(k + 1, noise)
