"""Square-root balanced truncation, on python-control's Gramian factors."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu, qr
from scipy.sparse.linalg import LinearOperator

from rkf.models import adi, gramians
from rkf.models.pencil import LARGE, Cayley, Pencil
from rkf.reduction import one_sided, weights
from rkf.reduction.input_output import Triple, triple
from rkf.support.covariance import covariance, factor
from rkf.support.matrices import (
    EPS,
    Array,
    choice,
    dense,
    dense_matrix,
    integer,
    positive,
)
from rkf.support.memory import TooLargeError
from rkf.support.stability import ConvergenceError, equilibrated, require_stable

NEEDS_NO_STABILITY = (
    "Gramians exist only for a stable system. KalmanFilter, LocalizedFilter without a "
    "complement and SubspaceFilter need no stability."
)
NEEDS_SLYCOT = (
    "balancing needs slycot, which is not installed. pip has no build of it for older macOS; "
    "in a conda environment, run: conda install -c conda-forge slycot"
)
ADI_ABOVE = 200  # states, above which ADI beats a dense solver if the noise or C is narrow
SPOILT = 0.02  # the relative error in a balanced model, from which there is a warning


class OrderWarning(UserWarning):
    """The order asked for was above the system's minimal order, and was lowered.

    Nothing is lost: the states beyond that order are never both driven and seen.

    See Also:
        `balance`

    Example:
        The sensor cannot see the second state.

        >>> import warnings
        >>> model = rkf.Model(A=np.diag([0.9, 0.5]), C=[[1, 0]], Q=1, R=1)
        >>> with warnings.catch_warnings(action="ignore", category=rkf.OrderWarning):
        ...     print(rkf.balance(model, 2).order)
        1
    """


@dataclass(frozen=True)
class Balancing:
    """What `balance` returns. The reduced state is z = left' x, and x is about right z.

    See Also:
        `balance`, and `BalancedFilter`, which takes one as its ``basis``.

    Example:
        >>> model = rkf.Model(A=np.diag([0.9, 0.5, 0.1]), C=[[1, 1, 1]], Q=1, R=1)
        >>> bal = rkf.balance(model, 2)
        >>> bal.left.shape, bal.A.shape
        ((3, 2), (2, 2))
        >>> np.allclose(bal.left.T @ bal.right, np.eye(2))
        True
    """

    hsv: Array  #: the Hankel singular values, largest first; unless dense, the leading ones
    left: Array  #: the left basis, states × order, with left' right = I
    right: Array  #: the right basis, states × order
    error_bound: float  #: twice the sum of the dropped values; bounds the error at any frequency
    A: Array  #: left' A right; with a mass matrix, A and B here stand for E⁻¹A and E⁻¹B
    B: Array  #: left' times the input matrix; for noise, any factor of the reduced covariance
    C: Array  #: the output matrix that was balanced, times right
    residual: float | None = None  #: for ADI, its Lyapunov residual relative to the first

    @property
    def order(self) -> int:
        """The number of states kept."""
        return self.right.shape[1]


def balance(
    system: Any,
    order: int | None = None,
    *,
    tol: float | None = None,
    inputs: str | None = None,
    input_size: float = 1.0,
    outputs: Any = "C",
    continuous: bool | None = None,
    method: str = "auto",
    accuracy: float = gramians.ACCURACY,
) -> Balancing:
    """Find the few directions of a stable system that are both easily driven and easily seen.

    In *balanced* coordinates each state is as easy to drive as to see, and its Hankel singular
    value says how easy. Truncation keeps the states with the largest values.

    Args:
        system: A `Model`, a python-control or SciPy state-space object, or a tuple (A, B, C).
            A `ContinuousModel` is balanced in continuous time.
        order: The number of states to keep. The default is the minimal order, to which a higher
            one is lowered.
        tol: Instead of an order: keep the fewest states whose error bound is at most ``tol``
            times the largest Hankel value.
        inputs: What drives the state: "noise" (G Q^½, the default for a `Model`), "B" (the
            default otherwise), "both", "all" or "identity". "all" is the noise, any B, and the
            first state as P0 and x0 describe it. That counts as much as the others together, or up
            to 25 times as much if it is larger than what they add in 100 readings.
        input_size: The typical size of u, by which B is multiplied. With "both" or "all" it
            decides how much the inputs count beside the noise.
        outputs: What is seen of the state: "C" (the default), "identity", or for a model
            "weighted", which weighs each sensor by its noise, as the filters do; see Notes. Or a
            matrix, (outputs, states), which takes the place of C. Its longer rows count for more.
        continuous: True if a tuple or a `Model` holds continuous-time matrices. By default these
            are discrete, and any other system says which it is.
        method: "dense" works on n×n arrays. "matrix-free" needs only products with A and A', and
            is what "auto" takes for a discrete sparse or operator A of over 200 states.
            "low-rank" is ADI, which solves with A. In continuous time, "auto" takes it for a sparse
            A of over 200 states in a `ContinuousModel`, or of over 2000 in anything else. In
            discrete time it does so for one that takes thousands of steps to forget or has more
            outputs than states, and above 2000 states for ``outputs="identity"``.
        accuracy: For the matrix-free method, the fraction of each Gramian that may be left out;
            1e-12 by default. Hankel values are right to about its square root times the largest,
            and smaller ones count as zero. For the low-rank method, the residual to reach.

    Returns:
        A `Balancing`: the Hankel values, the two bases, (states, order), the reduced matrices and
        a bound on their error.

    Raises:
        UnstableError: If A is not stable.
        ConvergenceError: If an iterative method does not reach its accuracy.
        ValueError: If the matrices vary, or both ``order`` and ``tol`` are given.

    Warns:
        OrderWarning: If ``order`` is above the minimal order.
        UserWarning: If round-off has spoilt the result, or "auto" falls back on the dense method.

    Notes:
        With "C", a sensor counts for less if it reads in larger units. "weighted" balances
        R^-½ C, in which units cancel, and reports it in the units of the first sensor. So the two
        agree if R is a multiple of I. A sequence of R gives each sensor its mean precision over
        the first 1000 steps, and a function of k is judged by step 0. An exact sensor would take
        the whole basis. So if there is one, or the weighted rows differ over 100 times in length,
        each sensor's noise is taken to be at least 1% of its signal. That costs a second balancing.

        Source: Moore (1981), by the square-root method of Laub et al. (1987). Low-rank ADI is that
        of Penzl (1999) and of Li and White (2002).

        Cost: of the order of n³ for n dense states. The other two methods form no n×n array; see
        :doc:`/book/limits`.

        Chapters: :doc:`/notebooks/balancing`, and :doc:`/notebooks/matrix_free` for large models.

    See Also:
        `BalancedFilter` and `ReducedModelFilter`, which balance for you, and `balance_gramians`.

    Example:
        A slow state matters far more than a quick one.

        >>> model = rkf.Model(A=np.diag([0.9, 0.1]), C=[[1, 1]], Q=1, R=1)
        >>> bal = rkf.balance(model, order=1)
        >>> bal.hsv.round(3), round(bal.error_bound, 3)
        (array([5.286, 0.884]), 1.768)
    """
    _check_request(order, tol)
    found = triple(system, inputs, input_size, outputs, continuous)
    choice("method", method, "auto", "dense", "matrix-free", "low-rank")
    model, named = getattr(system, "rates", system), outputs if isinstance(outputs, str) else None

    def solve(part: Triple, tol: float | None, order: int | None = None) -> Balancing:
        return _by_method(part, order, tol, method, accuracy, whole=named == "identity")

    if named == "weighted":
        found = weights.weigh_sensors(found, model, solve)
    if inputs == "all":
        dt = (getattr(system, "dt", None) or np.inf) if found.continuous else 1
        found = weights.add_start(found, model, solve, dt)
    bal = solve(found, tol, order)
    # In continuous time, each balanced state has a row of B as long as its column of C.
    driven, seen = np.sum(bal.B[:2] ** 2), np.sum(bal.C[:, :2] ** 2)
    if found.continuous and abs(driven - seen) > SPOILT * (driven + seen):
        warnings.warn(
            "round-off has spoilt the balancing: two measures of its leading states, which should "
            f"be equal, are {driven:.3g} and {seen:.3g}. The model's rates are too far apart; use "
            "a coarser mesh, or its lowest modes",
            stacklevel=2,
        )
    return bal


def _by_method(
    found: Triple, order: int | None, tol: float | None, method: str, accuracy: float, whole: bool
) -> Balancing:
    """Choose the route. ``whole`` says that the outputs are all the states."""
    pencil, tall = found.pencil or Pencil(found.A), found.C.shape[0] > found.C.shape[1]
    possible = not (found.continuous or whole or (tall and method == "auto"))  # for the series
    if method == "low-rank" or (method == "auto" and _suits_adi(found, pencil, whole)):
        if isinstance(pencil.A, LinearOperator):
            raise ValueError('method="low-rank" needs an A that is a matrix, but it is an operator')
        try:
            pencil = pencil if found.continuous else Cayley(found.A)
            return _low_rank(found, pencil, accuracy, order, tol)
        except (ConvergenceError, TooLargeError):
            if method != "auto" or (pencil.n > LARGE and not possible):
                raise
            if not possible:
                warnings.warn('low-rank ADI did not converge; using method="dense"', stacklevel=4)
    if method == "matrix-free" and not possible:
        raise ValueError(
            'method="matrix-free" needs discrete time, and outputs other than "identity"'
        )
    return gramians.either_route(
        found.A,
        "dense" if method == "auto" and not possible else method,
        lambda: _dense(found, order, tol),
        lambda: _matrix_free(found, accuracy, order, tol),
    )


def _dense(system: Triple, order: int | None, tol: float | None) -> Balancing:
    A, B, C = dense(system.A), system.input_array(), dense(system.C)
    factors = gramian_factors(A, B, C, continuous=system.continuous)
    hsv, left, right = _bases(*factors, order, tol)
    return Balancing(hsv, left, right, _bound(hsv, left), left.T @ A @ right, left.T @ B, C @ right)


def _matrix_free(
    system: Triple, accuracy: float, order: int | None, tol: float | None
) -> Balancing:
    """Balance the small system that the sensors see; its left basis gives the right one."""
    A, C, drive = system.A, system.C, system.drive
    seen = gramians.observable_part(A, dense(C), drive, accuracy, NEEDS_NO_STABILITY)
    factors = gramian_factors(seen.A, factor(seen.noise), seen.C)
    missed = abs(np.sum((seen.C @ factors[0]) ** 2) - seen.variance)
    if missed > max(1e-4, np.sqrt(accuracy)) * seen.variance:
        raise ConvergenceError(
            "the matrix-free method has missed a part of what the sensors see, as it does when "
            "the states differ greatly in size. Give them units in which they are alike"
        )
    hsv, left, _ = _bases(*factors, order, tol, np.sqrt(accuracy))
    left = seen.basis.T @ (seen.mix @ left)
    del seen  # by far the largest array
    # The left basis is right only to the square root of the accuracy, so this sum can be shorter.
    right = gramians.series(A, drive, left, accuracy ** (2 / 3), "A", NEEDS_NO_STABILITY)
    right /= hsv[: left.shape[1]]
    return _mended(system, hsv, left, right, accuracy, order)


def _suits_adi(system: Triple, pencil: Pencil, whole: bool) -> bool:
    narrowest = min(system.width, system.C.shape[0])
    if not sparse.issparse(pencil.A) or pencil.n <= ADI_ABOVE:
        return False
    if system.continuous:
        return pencil.n > LARGE or (system.pencil is not None and narrowest <= adi.WIDE)
    if narrowest > adi.WIDEST or (whole and pencil.n <= LARGE):
        return False
    return whole or system.C.shape[0] > pencil.n or gramians.is_slow(pencil.A)


def _low_rank(
    system: Triple, pencil: Pencil, accuracy: float, order: int | None, tol: float | None
) -> Balancing:
    """Balance ADI's factors. A side with many columns has none, and follows from the other."""
    C, floor = system.C, np.sqrt(accuracy)
    reached, seen = adi.narrow_sides(pencil.n, system.width, C.shape[0])
    sides = [adi.Side(pencil.source(system.input_array()), False, pencil.E)] if reached else []
    sides += [adi.Side(pencil.source(dense(C).T, True), True)] if seen else []
    residual = adi.solve(pencil, sides, accuracy, NEEDS_NO_STABILITY)
    if reached and seen:
        hsv, left, right = _bases(sides[0].factor, sides[1].factor, order, tol, floor)
    else:

        def drive(X: Array) -> Array:
            X = pencil.source(X, seen)
            return pencil.source(system.drive(X) if seen else C.T @ (C @ X), not seen)

        hsv, U = one_sided.hankel(sides[0], drive)
        r = _truncate(hsv, int((hsv > floor * hsv[0]).sum()), order, tol)
        mix = U[:, :r] / np.sqrt(hsv[:r])
        other = one_sided.other_gramian(pencil, sides[0], drive, mix) / hsv[:r]
        left, right = (sides[0].factor @ mix, other)[:: 1 if seen else -1]
    del sides  # by far the largest arrays
    return replace(_mended(system, hsv, left, right, accuracy, order), residual=residual)


def _mended(
    system: Triple, hsv: Array, left: Array, right: Array, accuracy: float, order: int | None
) -> Balancing:
    """The result of an iterative route, whose last columns are the least accurate.

    Each column is mended by earlier ones, to make left' right = I. An exact truncation is stable,
    so states near the limit of accuracy are dropped if they make this one unstable.
    """
    lower, upper = lu(left.T @ right, permute_l=True)
    left, right = left @ np.linalg.inv(lower).T, right @ np.linalg.inv(upper)
    A = left.T @ (system.A @ right) if right.size else np.empty((0, 0))
    r, B = len(A), system.reduced_input(left)
    while r > 1 and hsv[r - 1] < 100 * np.sqrt(accuracy) * hsv[0]:
        values = np.linalg.eigvals(A[:r, :r])
        if (values.real if system.continuous else np.abs(values) - 1).max() < 0:
            break
        r -= 1
    r = _truncate(hsv, r, order and len(A), None)
    return truncated(Balancing(hsv, left, right, 0.0, A, B, system.C @ right), r)


def truncated(bal: Balancing, r: int) -> Balancing:
    """The balancing of the first r states alone."""
    left, right = (np.ascontiguousarray(M[:, :r]) for M in (bal.left, bal.right))
    parts = bal.A[:r, :r], bal.B[:r], bal.C[:, :r]
    return Balancing(bal.hsv, left, right, _bound(bal.hsv, left), *parts, bal.residual)


def balance_gramians(controllability: Any, observability: Any, order: int) -> tuple[Array, Array]:
    """Find the bases that balance two Gramians of your own, such as averages over time.

    Args:
        controllability: How strongly each direction is driven, (states, states).
        observability: How strongly each direction is seen, (states, states).
        order: The number of directions to keep.

    Returns:
        The bases (left, right), each (states, order), with left' right = I and the most important
        columns first.

    Raises:
        ValueError: If a Gramian is not symmetric and positive semidefinite, or their sizes differ.

    Warns:
        OrderWarning: If fewer than ``order`` directions are both driven and seen.

    Notes:
        Source: the square-root method of Laub et al. (1987).

        Cost: of the order of n³, for n states.

        Chapter: :doc:`/notebooks/bases`.

    See Also:
        `balance` and `closed_loop_basis`. `BalancedFilter` takes the pair as its ``basis``.

    Example:
        The first state is driven more, but the second is seen so much better that it is kept.

        >>> left, right = rkf.balance_gramians(np.diag([4, 1]), np.diag([1, 100]), order=1)
        >>> (right @ left.T).round(6) + 0
        array([[0., 0.],
               [0., 1.]])
    """
    integer("order", order, 1)
    reach = dense(factor(covariance("controllability", dense_matrix("Gramian", controllability))))
    sight = dense(factor(covariance("observability", dense_matrix("Gramian", observability))))
    if len(reach) != len(sight):
        raise ValueError(f"the Gramians have sizes {len(reach)} and {len(sight)}; expected one")
    return _bases(reach, sight, order, None)[1:3]


def _check_request(order: int | None, tol: float | None) -> None:
    if order is not None and tol is not None:
        raise ValueError("both order and tol are given; expected one of them")
    if order is not None:
        integer("order", order, 1)
    if tol is not None:
        positive("tol", tol, zero=True)


def square_root_method(
    reach: Array, sight: Array, count: Callable[[Array], int]
) -> tuple[Array, Array, Array]:
    """Hankel values, and as many left and right vectors as ``count`` of those values says."""
    U, hsv, Vt = np.linalg.svd(sight.T @ reach, full_matrices=False)
    r = count(hsv)
    return hsv, sight @ U[:, :r] / np.sqrt(hsv[:r]), reach @ Vt[:r].T / np.sqrt(hsv[:r])


def _bases(
    reach: Array, sight: Array, order: int | None, tol: float | None, floor: float = 0
) -> tuple[Array, Array, Array]:
    """Hankel values, and the left and right bases."""
    if len(reach) > LARGE and floor:  # a bound on the same, without copies of the factors
        terms = np.sqrt(np.einsum("ij,ij->i", sight, sight) * np.einsum("ij,ij->i", reach, reach))
        noise_level = np.sqrt(len(reach)) * EPS * terms.sum()
    else:
        noise_level = len(reach) * EPS * np.linalg.norm(np.abs(sight.T) @ np.abs(reach), 2)

    def count(hsv: Array) -> int:
        return _truncate(hsv, int((hsv > max(noise_level, floor * hsv[0])).sum()), order, tol)

    return square_root_method(reach, sight, count)


def gramian_factors(
    A: Array, B: Array, C: Array, *, continuous: bool = False
) -> tuple[Array, Array]:
    """X and Y such that X X' is the controllability and Y Y' the observability Gramian."""
    try:
        import slycot  # noqa: F401  python-control needs it for these
    except ImportError:
        raise ModuleNotFoundError(NEEDS_SLYCOT, name="slycot") from None
    import control  # slow to load

    require_stable(A, "A", NEEDS_NO_STABILITY, continuous=continuous)
    A, units = equilibrated(A)
    B, C = B / units[:, None], C * units
    # The factor solver cannot take more inputs or outputs than states.
    B = qr(B.T, mode="r")[0][: len(A)].T
    C = qr(C, mode="r")[0][: len(A)]
    system = control.ss(A, B, C, 0, dt=0 if continuous else 1, remove_useless_states=False)
    reach, sight = control.gram(system, "cf").T, control.gram(system, "of").T
    return reach * units[:, None], sight / units[:, None]


def _truncate(hsv: Array, minimal: int, order: int | None, tol: float | None) -> int:
    """The order to keep."""
    bounds = 2 * np.append(np.cumsum(hsv[::-1])[::-1], 0)
    if order is None:
        enough = minimal if tol is None else int(np.argmax(bounds <= tol * hsv[0]))
        order = min(max(enough, 1), minimal)
    elif order > minimal:
        warnings.warn(
            f"order {order} is above the minimal order {minimal}, the number of Hankel values "
            f"that differ from zero; using order {minimal}",
            OrderWarning,
            stacklevel=2,
        )
        order = minimal
    return order


def _bound(hsv: Array, kept: Array) -> float:
    """Twice the sum of the values that a basis leaves out."""
    return 2 * float(np.append(0, np.cumsum(hsv[kept.shape[1] :][::-1]))[-1])
