"""Stability, and the steady covariance of a stable recursion."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eig
from scipy.linalg.lapack import dgebal
from scipy.sparse.csgraph import connected_components

from rkf.support.covariance import symmetric
from rkf.support.matrices import EPS, Array

MARGIN = 1e-12  # an eigenvalue this close to the boundary is on it, but for round-off


class UnstableError(ValueError):
    """A steady quantity was asked of something that has no steady state, or a run diverged.

    It is a ``ValueError``, and its message says what grows.

    See Also:
        `balance` and `exact_error`.

    Example:
        >>> try:
        ...     rkf.balance(rkf.Model(A=1.1, C=1, Q=1, R=1))
        ... except rkf.UnstableError:
        ...     print("no Gramians")
        no Gramians
    """


class ConvergenceError(ValueError):
    """An iteration did not reach its goal, such as a steady design's optimality conditions.

    It is a ``ValueError``, and its message says why, or what else to try.

    See Also:
        `balance`, `OptimalProjectionFilter` and `SubspaceFilter`.

    Example:
        The sensor reads one state, and the target is another that has nothing to do with it.

        >>> model = rkf.Model(A=np.diag([0.9, 0.5]), C=[[1, 0]], Q=1, R=1)
        >>> try:
        ...     f = rkf.OptimalProjectionFilter(model, [[0, 1]], "steady")
        ... except rkf.ConvergenceError as error:
        ...     print(error)
        the readings say nothing of the target: its best estimate is 0
    """


def spectral_radius(F: Array) -> float:
    """The largest modulus of an eigenvalue of F."""
    return float(np.abs(np.linalg.eigvals(F)).max(initial=0))


def equilibrated(A: Array) -> tuple[Array, Array]:
    """A in units that make each state's row about as large as its column, and those units.

    They are powers of 2, so nothing is rounded. A state x becomes x / units.
    """
    A, _, _, units, _ = dgebal(A, scale=1)
    return A, units


def require_stable(F: Array, what: str, advice: str = "", *, continuous: bool = False) -> None:
    """Raise `UnstableError`, naming ``what``, unless F is asymptotically stable."""
    if continuous:
        if not (doubtful := _not_decaying(F)):
            return
        found = f"an eigenvalue has real part {max(doubtful):.6g}, and all must be negative"
        found += " by more than round-off" * (max(doubtful) < 0)
    else:
        radius = spectral_radius(F)
        if radius < 1 - MARGIN:
            return
        found = f"its spectral radius is {radius:.6g}, and must be below 1"
        found += " by more than round-off" * (radius < 1)
    raise UnstableError(f"{what} is unstable: {found}. {advice}".strip())


def _not_decaying(F: Array) -> list[float]:
    """The real parts of the eigenvalues that round-off in F's entries could make nonnegative.

    A slow mode beside a fast one is judged by the entries that it depends on. The eigenvalues
    are those of the groups of states that drive each other, and within a group a change of ε in
    each entry moves one by at most ε |left|' |F| |right| / |left' right|.
    """
    found = []
    count, groups = connected_components(F != 0, connection="strong")
    for group in range(count):
        block = F[np.ix_(groups == group, groups == group)]
        values, slack = np.linalg.eigvals(block), len(block) * EPS
        if values.real.max() < -slack * np.abs(values).max():
            continue
        values, left, right = eig(block, left=True)
        errors = np.abs(block @ right - right * values) + slack * np.abs(block) @ np.abs(right)
        overlap = np.abs((left.conj() * right).sum(axis=0))
        doubt = -values.real * overlap <= (np.abs(left) * errors).sum(axis=0)
        found += values.real[doubt & (values.real >= -slack * np.abs(values).max())].tolist()
    return found


def lyapunov(F: Array, V: Array, what: str = "F", advice: str = "") -> Array:
    """The solution of P = F P F' + V, for a stable F and a covariance V.

    It sums V + F V F' + ... by doubling. Unlike a Schur method, that keeps P nonnegative and
    gives each variance to full precision when the states have very different units.
    """
    require_stable(F, what, advice)
    return lyapunov_sum(F, V)


def lyapunov_sum(F: Array, V: Array) -> Array:
    """`lyapunov`, for an F that is known to be stable."""
    P = V
    for _ in range(64):
        term = F @ P @ F.T
        P = P + term
        variances = np.abs(P.diagonal())
        if (np.abs(term.diagonal()) <= EPS * variances).all() and variances.max(initial=0) < np.inf:
            return symmetric(P)
        F = F @ F
    raise UnstableError("the system is too close to instability to have a steady covariance")
