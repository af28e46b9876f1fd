"""Which filters the loop may run without calling their ``advance`` at every step.

The mark is on one function and not on its class, so a subclass that overrides ``advance`` loses
it, and is always called.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.support.matrices import Array, Matrix

Role = Literal["kalman", "delegates", "lifts"]
Method = TypeVar("Method", bound=Callable[..., Any])

TALL = 5000  # rows; from here on, a product costs more than the call that asks for it

_roles: dict[Any, Role] = {}
_RELIED_ON = "_advance", "readout", "covariance_basis"  # a fast path holds while these are kept


def fast_path(role: Role) -> Callable[[Method], Method]:
    """Declare all that an ``advance`` does.

    "kalman" is the Kalman filter of ``self.model``. "delegates" returns the step of
    ``self._small``, and "lifts" passes that step through ``self.lift``.
    """

    def declare(advance: Method) -> Method:
        _roles[advance] = role
        return advance

    return declare


def _role(f: Any) -> Role | None:
    role = _roles.get(getattr(f.advance, "__func__", None))
    if role is None or f.advance.__self__ is not f:
        return None
    owner = next(kind for kind in type(f).__mro__ if "advance" in vars(kind))
    kept = (
        name not in vars(f) and getattr(type(f), name, None) is getattr(owner, name, None)
        for name in _RELIED_ON
    )
    return role if all(kept) else None


def inner_kalman(f: Any) -> tuple[Any, Callable[..., Any] | None]:
    """The plain Kalman filter that gives f its gains, and what lifts its steps; or None."""
    role = _role(f)
    if role == "kalman":
        return f, None
    if role is None or _role(f._small) != "kalman":
        return None, None
    return f._small, f.lift if role == "lifts" else None


class Lifted(NamedTuple):
    """The gain ``right @ small``. To apply it once costs less than to form it."""

    right: Matrix
    small: Matrix

    def dot(self, e: Array) -> Array:
        return self.right.dot(self.small.dot(e))


def by_columns(M: Matrix) -> Matrix:
    """A tall matrix, laid out for its products with a vector.

    They are about twice as quick by columns. A basis that reaches only the states near the
    sensors is mostly zeros, which are left out.
    """
    if M.shape[0] < TALL or isinstance(M, LinearOperator):
        return M
    if sparse.issparse(M) or np.count_nonzero(M) < M.size / 8:
        return sparse.csc_array(M)
    return np.asfortranarray(M)


def formed(step: Any, layout: Callable[[Array], Matrix] = np.ascontiguousarray) -> Any:
    """A `Step` whose lifted gains are multiplied out."""
    gains = {"K": step.K, "J": step.J}
    lifted = {name: M for name, M in gains.items() if isinstance(M, Lifted)}
    return step._replace(**{name: layout(M.right.dot(M.small)) for name, M in lifted.items()})
