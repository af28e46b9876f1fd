"""The truth and a filter as one linear system, whose outputs are the filter's errors.

Its state is s = (d, x). Here x is the truth, and d = E x - z is how far the filter's state z is
from what it follows. With the letters of `Step`, and with w for the truth's G w::

    e  = H d + (C - H E) x + v                         the innovation
    error of the forecast = out d + (L - out E) x      of the analysis, with d - K e for d
    d+ = F (d - K e) - J e + (E A - F E) x + E w
    x+ = A x + w

Known inputs add to w and v. Where the filter carries the whole state under the true A and C, the
terms in x vanish. Leaving x out then allows an unstable truth, whose error can still be bounded.

A covariance is carried as columns, X X', and `Maps.move` takes them through one step. Everything
that `rkf` knows of true errors comes from it, or from its transpose `Maps.back`.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import is_
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.engine.protocol import Estimator
from rkf.engine.step import Step, gap_of
from rkf.models.linear import Model
from rkf.models.noise import joint_factor, noise_input
from rkf.models.step_matrices import Matrices
from rkf.support.covariance import factor
from rkf.support.matrices import Array, Matrix, dense, product
from rkf.support.targets import Targets, identity


class Moved(NamedTuple):
    """What some columns of s give in one step."""

    forecast: Array  #: its errors
    analysis: Any = None  #: its errors, if the filter has one
    innovation: Any = None
    following: Any = None  #: the next s


class Noise(NamedTuple):
    """w = process a and v = shared a + own b, for independent noises a and b of unit variance."""

    process: Matrix
    shared: Array | None
    own: Array

    def of(self, units: Array) -> tuple[Array, Array]:
        """w and v, from a above b."""
        a, v = units[: -self.own.shape[1]], self.own @ units[-self.own.shape[1] :]
        return self.process @ a, v if self.shared is None else v + self.shared @ a

    @property
    def width(self) -> int:
        return int(self.process.shape[1] + self.own.shape[1])


class Maps(NamedTuple):
    """One step of the joint system. Those from ``missed`` on are None if s has no x."""

    step: Step
    m: Matrices  #: the truth's
    noise: Noise
    out: Matrix | None  #: None for I
    missed: Matrix = None  #: L - out E
    seen: Matrix = None  #: C - H E
    drift: Matrix = None  #: E A - F E
    then: Matrix = None  #: the next step's E

    def move(self, s: Array, w: Any = None, v: Any = 0.0, u: Array | None = None) -> Moved:
        """Take columns of s through the step, with the noises and the input that drive them."""
        (F, B, H, D, K, J), m = self.step[:6], self.m
        d, x, known = s[: F.shape[1]], s[F.shape[1] :], None
        w = np.zeros((m.A.shape[0], 1)) if w is None else w
        if u is not None and len(u):
            u = u[:, None]
            w, known = _plus(w, m.B, u), None if B is None else B @ -u
            v = _plus(_plus(v, m.D, u), D, -u)
        e = _plus(H @ d + v, self.seen, x)
        da = _plus(d, K, -e)
        gathered = w if self.then is None else self.then @ w
        following = _plus(F @ da + (gathered if known is None else gathered + known), J, -e)
        if self.missed is not None:
            following = np.vstack([following + self.drift @ x, m.A @ x + w])
        forecast, analysis = errors(self.out, self.missed, x, d, da)
        return Moved(forecast, None if K is None else analysis, e, following)

    def back(self, on_next: Array, on_e: Any = 0.0) -> tuple[Array, Array]:
        """Write on_next' s+ + on_e' e in terms of s and of the unit noises: the weights of each."""
        (F, _, H, _, K, J), noise = self.step[:6], self.noise
        on_d, on_x = on_next[: F.shape[0]], on_next[F.shape[0] :]
        on_s = F.T @ on_d
        on_e = on_e + np.zeros((H.shape[0], on_d.shape[1]))
        on_e = _plus(_plus(on_e, _turned(K), -on_s), _turned(J), -on_d)
        on_s, on_w = on_s + H.T @ on_e, on_d
        if self.missed is not None:
            through = self.m.A.T @ on_x + self.drift.T @ on_d + self.seen.T @ on_e
            on_s, on_w = np.vstack([on_s, through]), self.then.T @ on_d + on_x
        on_a = _plus(noise.process.T @ on_w, _turned(noise.shared), on_e)
        return on_s, np.vstack([on_a, noise.own.T @ on_e])


class Joint:
    """A filter beside the truth, for the targets that ``keep`` names.

    Until `use_arrays` is called, no n×n array is made that the model or the filter does not hold.
    """

    def __init__(self, f: Estimator, truth: Model, keep: Any) -> None:
        self.f, self.truth, self.z0, self.arrays = f, truth, f.initial_state(), False
        readout = f.readout(0)
        self.targets = Targets(keep, len(self.z0) if readout is None else readout.shape[0])
        whole = f.tracks(0) is None and readout is None and f.target_at(0) is None
        self.alone = whole and _is_true_to(f, truth)
        self.made: dict[str, tuple[tuple[Any, ...], Any]] = {}

    @property
    def size(self) -> int:
        """The length of s at step 0."""
        return self.truth.n_states + (0 if self.alone else len(self.z0))

    def use_arrays(self) -> None:
        """Allow n×n arrays from here on."""
        self.arrays, self.made = True, {}

    def follows(self, k: int, order: int, n: int) -> Matrix:
        """E. Any E gives the same errors, so a large one is taken to be zero."""
        if not (self.arrays or isinstance(self.truth.at(0).A, np.ndarray)):
            return sparse.csr_array((order, n))
        return np.eye(n) if (E := self.f.tracks(k)) is None else dense(E)

    def outputs(self, k: int, order: int, n: int) -> tuple[Matrix, Matrix]:
        """The maps ``out`` and ``missed`` of `Maps`."""
        out, L = self.f.readout(k), self.f.target_at(k)
        if self.alone and self.targets.matrix is None and self.targets.indices is None:
            return None, None
        out = self.kept("out", out, order)
        if self.alone:
            return out, None
        return out, _less(self.kept("L", L, n), out, self.follows(k, order, n))

    def spread(self, X: Array) -> Array:
        """The columns of s[0] that columns of x[0] give, while z stays at zero."""
        return X if self.alone else np.vstack([self.follows(0, len(self.z0), len(X)) @ X, X])

    def mean(self) -> Array:
        """That of s[0], as a column."""
        mean = self.spread(self.truth.x0[:, None].copy())
        mean[: len(self.z0), 0] -= self.z0
        return mean

    def applied(self, k: int, step: Step) -> Step:
        """The filter's step, as it acts on d."""
        if self.alone and not _uses(step, self.f.model.at(k)):
            raise ValueError(
                f"the filter's F or H is not the model's A or C at step {k}, although it is at "
                "step 0; to find its true error, let its method tracks return an identity matrix"
            )
        return step

    def maps(self, k: int, step: Step) -> Maps:
        """Step k, under these gains."""
        step = self.applied(k, step)
        m, (later, order) = self.truth.at(k), step.F.shape
        if self.arrays and isinstance(m.A, LinearOperator):
            m = m._replace(A=self._once("A", dense, m.A))
        noise = self._once("noise", lambda *_: self._noise(k), m.G, m.Q, m.R, m.S)
        outputs = self.outputs(k, order, m.A.shape[1])
        if self.alone:
            return Maps(step._replace(F=m.A, H=m.C), m, noise, *outputs)
        now, then = self.follows(k, order, m.A.shape[1]), self.follows(k + 1, later, m.A.shape[0])
        drift = _less(then if sparse.issparse(then) else then @ m.A, step.F, now)
        return Maps(step, m, noise, *outputs, _less(m.C, step.H, now), drift, then)

    def kept(self, name: str, M: Matrix | None, size: int) -> Matrix:
        """The targets' rows of M, which is None for the identity of this size."""
        name = f"{name} {size}"
        return self._once(name, lambda M: self.targets(identity(size) if M is None else M), M)

    def _noise(self, k: int) -> Noise:
        m = self.truth.at(k)
        process = noise_input(m)
        if self.arrays:
            wide = m.S is None and process.shape[1] > process.shape[0]
            process = factor(self.truth.noise(k)) if wide else dense(process)
        return Noise(process, *((None, factor(m.R)) if m.S is None else joint_factor(m)))

    def _once(self, name: str, make: Callable[..., Any], *parts: Any) -> Any:
        """``make(*parts)``, which is kept for as long as the parts stay the same."""
        last = self.made.get(name)
        if last is None or not all(map(is_, last[0], parts)):
            last = self.made[name] = parts, make(*parts)
        return last[1]


def errors(out: Matrix | None, missed: Matrix | None, x: Array, *ds: Array) -> list[Array]:
    """out d + missed x, for each d."""
    found = [d if out is None else out @ d for d in ds]
    rest = None if missed is None else missed @ x
    return found if rest is None else [part + rest for part in found]


def _is_true_to(f: Estimator, truth: Model) -> bool:
    """Whether a filter's first F and H are the truth's A and C."""
    step = f.advance(0, f.initial_memory(), gap_of(np.ones(truth.n_sensors, bool)))[0]
    pairs = (truth.A, f.model.A), (truth.C, f.model.C)
    same = (a is b or (isinstance(a, np.ndarray) and np.array_equal(a, b)) for a, b in pairs)
    return all(same) and _uses(step, f.model.at(0))


def _uses(step: Step, m: Matrices) -> bool:
    def agree(a: Matrix, b: Matrix) -> bool:
        probe = np.cos(np.arange(a.shape[1]) ** 2.0)
        return np.allclose(a @ probe, b @ probe, rtol=1e-9, atol=0)

    return all(a is b or agree(a, b) for a, b in ((step.F, m.A), (step.H, m.C)))


def _plus(total: Any, M: Matrix | None, X: Array) -> Any:
    return total if M is None else total + M @ X


def _less(total: Matrix, M: Matrix, E: Matrix) -> Matrix:
    """total - M E, for an E from `Joint.follows`."""
    return total if sparse.issparse(E) else dense(total) - product(M, E)


def _turned(M: Matrix | None) -> Matrix | None:
    return None if M is None else M.T
