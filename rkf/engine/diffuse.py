"""A Kalman filter's start, when next to nothing is known of the first state.

Its memory is then a `DiffuseCovariance`, and `rkf.engine.augmented` takes its steps until an
ordinary covariance can hold what is left.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from rkf.engine import augmented
from rkf.engine.augmented import BESIDE, FILTERING, SMOOTHING, DiffuseStep, Parts
from rkf.engine.step import Gap
from rkf.models.linear import Model
from rkf.models.signals import check_state_size
from rkf.support.covariance import factor, is_diagonal
from rkf.support.matrices import Array, Matrix, dense

HARMFUL = 1e10  # the multiple of `_level` from which a recursion on covariances deserves a warning


class DiffuseCovariance(np.ndarray):
    """A covariance that also knows its `Parts`. One that is computed from it does not."""

    parts: Parts | None = None
    made = b""  # its entries when it was made from them

    def __reduce__(self) -> Any:
        parts = parts_of(self)
        return np.asarray(self).__reduce__() if parts is None else (as_memory, (parts,))


def _level(model: Model) -> float:
    """About the least variance of a state that the sensors notice within a few steps.

    It errs on the low side, which costs a few slower steps and no accuracy.
    """
    m, n = model.at(0), model.n_states
    probes = [np.exp(1j * np.arange(n) ** 2.0).view(float).reshape(n, 2)]  # cosines and sines
    for _ in range(min(n, 8) - 1 if m.A.shape[0] == n else 0):
        probes.append(m.A @ probes[-1])
    probe, levels, unknown = np.concatenate(probes, axis=1), [], False
    floor = "A" in model.varying or "C" in model.varying
    for C, R in _sensors(model):
        squares = np.square(C @ probe)
        signals = (squares[:, ::2] + squares[:, 1::2]).max(axis=1, initial=floor).tolist()
        pairs = zip(R.diagonal().tolist(), signals, strict=True)
        seen = [noise / signal for noise, signal in pairs if noise > 0 and signal > 0]
        levels += seen
        unknown |= len(seen) < len(R)
    if (unknown or "R" in model.varying) and (stirred := _stirred(model).max()) > 0:
        levels.append(stirred)
    return float(min(levels) if levels else _variances(model.P0).max() or 1.0)


def _sensors(model: Model) -> list[tuple[Matrix, Array]]:
    """C and R at a few steps. A function of k is never called before its time."""
    steps = {0}
    stored = all(getattr(model, name).length for name in model.varying)
    if {"C", "R"} & set(model.varying) and stored:
        steps = set(np.geomspace(1, model.horizon or 1, 8).round().astype(int) - 1)
    found = (model.at(int(k)) for k in sorted(steps))
    return [(m.C, m.R) for m in found if m.C.shape[1] == model.n_states]


def _variances(cov: Matrix) -> Array:
    """The diagonal; for an operator, an estimate that is exact if it is diagonal."""
    return (
        np.abs(cov @ np.ones(cov.shape[0])) if isinstance(cov, LinearOperator) else cov.diagonal()
    )


def _stirred(model: Model) -> Array:
    """About the variance that one step's noise gives each state; zero where it is not known."""
    m = model.at(0)
    if m.A.shape[0] != model.n_states or isinstance(m.G, LinearOperator):
        return np.zeros(model.n_states)
    return _variances(m.Q) if m.G is None else (m.G * m.G) @ _variances(m.Q)


def is_nearly_diffuse(model: Model, multiple: float = FILTERING) -> bool:
    """Whether P0 is too large for a recursion on covariances."""
    beyond = _beyond(model)
    return bool(beyond) and beyond > multiple * _level(model)


def _beyond(model: Model) -> float:
    """The largest variance in P0 that dwarfs what the noise gives its state; 0 if none does."""
    first = _variances(model.P0)
    return float(first.max(where=first > BESIDE * _stirred(model), initial=0))


def warn_if_nearly_diffuse(model: Model, name: str) -> None:
    """For a filter that has only a recursion on covariances."""
    if is_nearly_diffuse(model, HARMFUL):
        warnings.warn(
            f"P0 is so large beside the noises that {name} may lose its first steps to round-off; "
            "use a smaller P0, or KalmanFilter, which takes a far larger one",
            stacklevel=3,
        )


def warn_if_doubtful(step: Any) -> bool:
    """Warn if round-off may have decided the results of this step, and say whether it may."""
    doubtful = isinstance(step, DiffuseStep) and step.after.doubtful
    if doubtful:
        warnings.warn(
            "the readings so far barely tell the states apart, so with a diffuse start or so large "
            "a P0 the estimates and loglik may be lost to round-off. More readings may mend that. "
            "If not, use a finite P0, such as a million times the variance that you expect",
            stacklevel=4,
        )
    return doubtful


def start(model: Model, *, smoothing: bool = False) -> Array:
    """P0 as a filter's memory: `DiffuseCovariance` if it is very large or the start is diffuse."""
    P0, n = dense(model.P0), model.n_states
    if not (model.diffuse or is_nearly_diffuse(model, SMOOTHING if smoothing else FILTERING)):
        return P0
    reach, unknown = _reach(model, 0), list(model.diffuse)
    if is_diagonal(P0):
        X = np.sqrt(P0[:, P0.diagonal() > 0])
    else:  # triangular from the largest variance down, so that none is a difference of columns
        X, order = factor(P0), np.argsort(-P0.diagonal() * reach**2)
        X[order] = augmented.triangular(X[order])
    Y, units = np.zeros((3, n, len(unknown))), np.where(reach > 0, reach, 1)
    Y[0] = np.diag(1 / units)[:, unknown]
    floor = _level(model) ** -0.5 if {"A", "C", "R"} & set(model.varying) else 0.0
    return as_memory(Parts(X[:, :0], X, Y, np.log(units[unknown]), reach, floor))


def _reach(model: Model, k: int) -> Array:
    """The most that a unit of each state moves a reading, in units of that reading's noise.

    It follows the matrices of step k for as long as some state keeps coming into view.
    """
    m = model.at(k)
    A, seen, noise = dense(m.A), dense(m.C), m.R.diagonal()
    most = np.abs(seen)
    for _ in range(len(A) - 1 if A.shape[0] == A.shape[1] else 0):
        noise = noise + (seen.dot(model.noise_of(m)) * seen).sum(axis=1)
        seen = seen.dot(A)
        if not (np.abs(seen) > 2 * most).any() or np.abs(seen).max() > 1e100:
            break
        most = np.maximum(most, np.abs(seen))
    return (most / np.sqrt(np.where(noise > 0, noise, 1))[:, None]).max(axis=0)


def as_memory(parts: Parts) -> Array:
    """The whole covariance: `DiffuseCovariance` while X or Y has a column left."""
    if not (parts.X.size or parts.Y.size):
        return parts.total()
    memory = parts.total().view(DiffuseCovariance)
    memory.parts, memory.made = parts, memory.tobytes()
    return memory


def parts_of(memory: Any) -> Parts | None:
    """The parts of a `DiffuseCovariance`, unless a subclass has changed it since."""
    unchanged = isinstance(memory, DiffuseCovariance) and memory.tobytes() == memory.made
    return memory.parts if unchanged else None


def advance(model: Model, k: int, memory: Any, gap: Gap | None) -> tuple[DiffuseStep, Array]:
    """The Kalman filter's step from a covariance that has its `Parts`, and its next memory."""
    m, parts = model.at(k), memory.parts
    check_state_size(k, len(memory), m.A.shape[1])
    reach = np.maximum(parts.reach, _reach(model, k)) if parts.floor else parts.reach
    noise = parts.noise
    if noise is None or model.varying:
        V = model.noise_of(m)
        GS = np.zeros((len(V), len(m.R))) if m.GS is None else m.GS
        noise = factor(np.vstack([np.hstack([m.R, GS.T]), np.hstack([GS, V])]))
    step = augmented.advance(
        k, m, parts._replace(reach=reach, noise=noise), np.asarray(memory), gap
    )
    step.before = parts
    return step, as_memory(step.after)
