"""Checking and factoring covariance matrices, whatever their units."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, splu

from rkf.support.matrices import DENSE_UP_TO, EPS, Array, Matrix, dense, matrix, numbers

ROUND_OFF = 1e-9  # how far a correlation matrix may be from symmetric and nonnegative
_HALF = np.array(0.5)  # quicker to multiply by than a Python float


def covariance(name: str, value: Any) -> Matrix | float:
    """One checked covariance. A scalar stays a float until its size is known.

    One given in single precision is judged in single precision. If rounding has left it
    indefinite, its variances are raised by the few last digits that mend that.
    """
    given = value
    if not (sparse.issparse(value) or isinstance(value, LinearOperator)):
        value = numbers(name, value)
        if value.ndim < 2:
            _check_variances(name, value)
            return float(value) if value.ndim == 0 else diagonal(value)
    value = matrix(name, value)
    if value.shape[0] != value.shape[1]:
        raise ValueError(
            f"{name} has shape {value.shape}; expected a square covariance "
            "(one that varies is a sequence of square matrices, or a function of k)"
        )
    value = dense(value) if value.shape[0] <= DENSE_UP_TO else value
    if isinstance(value, LinearOperator):
        return _probed(name, value)
    check = _checked_dense if isinstance(value, np.ndarray) else _checked_sparse
    try:
        return check(name, value)
    except ValueError:
        if (eps := _precision(given)) <= EPS:
            raise
    allowed = 16 * np.sqrt(value.shape[0]) * eps
    scaling = sparse.diags_array(1 / _scales(value))
    _check_symmetry(name, scaling @ value @ scaling, allowed)
    value, variances = (value + value.T) / 2, sparse.diags_array(value.diagonal())
    for share in np.geomspace(eps / 4, allowed, 8):
        with suppress(ValueError):
            return check(name, value + share * variances)
    return check(name, value)


def _precision(value: Any) -> float:
    """The rounding error of the type that a matrix was given in."""
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else EPS


def diagonal(variances: Array) -> Matrix:
    """A read-only diagonal matrix, sparse when it is large."""
    if len(variances) <= DENSE_UP_TO:
        return matrix("a diagonal", np.diag(variances))
    return matrix("a diagonal", sparse.diags_array(variances))


def symmetric(P: Array) -> Array:
    """The symmetric part of P."""
    total = P.T.copy()
    total += P
    total *= _HALF
    return total


def factor(cov: Matrix) -> Matrix:
    """F with F F' = cov: of full column rank, or sparse if cov is sparse and diagonal.

    Pivoted Cholesky finds the rank without inventing the directions of size sqrt(eps) that
    the square roots of round-off eigenvalues would. An operator of rank 250 or less is factored
    without being formed.
    """
    if isinstance(cov, LinearOperator) and hasattr(cov, "root"):  # it knows a factor of its own
        return cov.root
    if isinstance(cov, LinearOperator) and (thin := _low_rank_factor(cov)) is not None:
        return thin
    if sparse.issparse(cov) and is_diagonal(cov):
        return sparse.diags_array(np.sqrt(cov.diagonal()), format="csr")
    cov = dense(cov)
    size = len(cov)
    deviations = _deviations(cov.diagonal())
    correlation = cov / np.outer(deviations, deviations)
    if np.abs(correlation).max() > 1 + ROUND_OFF:  # some variances are mere round-off
        deviations = np.full(size, np.sqrt(np.abs(cov).max()))
        correlation = cov / deviations[0] ** 2
    lower, pivots, rank, _ = lapack.dpstrf(correlation, tol=8 * size * EPS, lower=1)
    result = np.zeros((size, max(rank, 1)))
    result[pivots - 1, :rank] = np.tril(lower)[:, :rank]
    return result * deviations[:, None]


def _low_rank_factor(cov: LinearOperator) -> Array | None:
    """Nyström's factor, from products with random vectors. It is exact if they outnumber the rank.

    Each row is checked against its own size, so that no state is lost for being in small units.
    """
    for count in (count for count in (16, 64, 256) if 2 * count < cov.shape[0]):
        probes = np.random.default_rng(0).standard_normal((cov.shape[0], count))
        products = cov @ probes
        core = factor(symmetric(probes.T @ products))
        root = products @ np.linalg.pinv(core).T
        missed, sizes = (np.abs(M).max(axis=1) for M in (products - root @ core.T, products))
        if core.shape[1] <= count - 6 and (missed <= 1e-6 * sizes).all():
            return root
    return None


def _deviations(variances: Array) -> Array:
    """Units for the states. A variance that has lost digits to underflow counts as zero."""
    return np.sqrt(np.where(variances > np.finfo(float).tiny / EPS, variances, 1.0))


def is_diagonal(cov: Matrix) -> bool:
    """Whether an array or a sparse matrix is zero off its diagonal."""
    entries = np.count_nonzero(cov != 0) if isinstance(cov, np.ndarray) else cov.count_nonzero()
    return bool(entries == np.count_nonzero(cov.diagonal()))


def _check_variances(name: str, variances: Array) -> None:
    if variances.size == 0:
        raise ValueError(f"{name} is empty; expected a covariance")
    if variances.min() < 0:
        raise ValueError(
            f"{name} has the negative variance {variances.min():.3g}; "
            "expected a positive semidefinite covariance"
        )


def _scales(cov: Matrix) -> Array:
    """Standard deviations, raised to the level at which round-off in cov would hide them."""
    floor = 100 * EPS / ROUND_OFF * abs(cov).max()
    return np.sqrt(np.maximum(cov.diagonal(), floor))


def _check_symmetry(name: str, scaled: Matrix, allowed: float = ROUND_OFF) -> None:
    gap = abs(scaled - scaled.T).max()
    if gap > allowed:
        raise ValueError(
            f"{name} differs from its transpose by {gap:.3g} relative to its variances; "
            "expected a symmetric covariance"
        )


def _indefinite(name: str, evidence: str) -> ValueError:
    return ValueError(
        f"{name} is indefinite ({evidence}); expected a positive semidefinite covariance"
    )


def _checked_dense(name: str, cov: Array) -> Array:
    if is_diagonal(cov):
        _check_variances(name, cov.diagonal())
    else:
        scales = _scales(cov)
        scaled = cov / np.outer(scales, scales)
        _check_symmetry(name, scaled)
        cov = symmetric(cov)
        if lapack.dpotrf(symmetric(scaled) + ROUND_OFF * np.eye(len(cov)))[1]:
            raise _indefinite(name, f"it has the eigenvalue {np.linalg.eigvalsh(cov)[0]:.3g}")
    cov.flags.writeable = False
    return cov


def _checked_sparse(name: str, cov: Matrix) -> Matrix:
    if is_diagonal(cov):
        _check_variances(name, cov.diagonal())
        return cov
    scaling = sparse.diags_array(1 / _scales(cov))
    scaled = scaling @ cov @ scaling
    _check_symmetry(name, scaled)
    shifted = sparse.csc_array(scaled + ROUND_OFF * sparse.eye_array(cov.shape[0]))
    if (2 * shifted.diagonal() < abs(shifted).sum(axis=1)).any():  # else Gershgorin settles it
        # Without row exchanges, the pivots have the signs of the eigenvalues.
        lu = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        if lu.U.diagonal().min() <= 0 or (lu.perm_r != lu.perm_c).any():
            raise _indefinite(name, "its factorization has a negative pivot")
    return matrix(name, (cov + cov.T) / 2)


def _probed(name: str, cov: LinearOperator) -> LinearOperator:
    """A large operator can only be sampled: this catches gross faults, not every one."""
    probes = np.random.default_rng(0).standard_normal((cov.shape[0], 4))
    _checked_dense(f"{name} (applied to four test vectors)", probes.T @ (cov @ probes))
    return cov
