"""The linear system that every filter starts from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.models.noise import joint_factor
from rkf.models.stationary import stationary_covariance
from rkf.models.step_matrices import Matrices
from rkf.support.covariance import covariance, diagonal, is_diagonal, symmetric
from rkf.support.matrices import (
    Array,
    Check,
    Matrix,
    Varying,
    at,
    compress,
    dense,
    dense_matrix,
    derive,
    indices,
    matrix,
    maybe_varying,
    numbers,
    product,
    selection,
)


def _sensor_covariance(name: str, value: Any) -> Matrix | float:
    """R as an array, unless it is a number, or large and diagonal."""
    R = covariance(name, value)
    return R if isinstance(R, float) or (sparse.issparse(R) and is_diagonal(R)) else dense(R)


def _as_array(R: Matrix | float) -> Array | float:
    return R if isinstance(R, float) else dense(R)


_CHECKS: dict[str, Check] = {
    "A": matrix,
    "B": partial(matrix, vector="column"),
    "C": partial(matrix, vector="row"),
    "D": matrix,
    "G": partial(matrix, vector="column"),
    "Q": covariance,
    "R": _sensor_covariance,
    "S": dense_matrix,
}


class Model:
    """A linear system with noise, in discrete time. It is checked when made, and never changes.

    ::

        x[k+1] = A x[k] + B u[k] + G w[k]     cov(w) = Q
        y[k]   = C x[k] + D u[k] + v[k]       cov(v) = R,  E[w v'] = S

    x is the state, y the readings and u the known inputs. w and v are white noises.

    A matrix is an array, a list, a SciPy sparse matrix or a ``LinearOperator``. A covariance may
    also be a number, for that multiple of I, or a vector, for its diagonal. A matrix that varies
    is a sequence with time first or a function of k, and may change size from step to step.
    Arrays are copied, except those that own their data and are already read-only.

    Args:
        A: How the state moves in one step, (states, states).
        C: What the sensors read, (sensors, states). A vector is one sensor.
        Q: The covariance of w, (noises, noises). Without G, each state has a noise.
        R: The covariance of v, (sensors, sensors).
        B: How the inputs move the state, (states, inputs). By default they do not.
        D: How the inputs reach the sensors directly, (sensors, inputs). By default they do not.
        G: How the noises move the state, (states, noises). The default is I.
        S: The covariance of w with v, (noises, sensors). By default they are independent.
        x0: The mean of x[0] before y[0] is seen, (states,) or one number. The default is 0.
        P0: Its covariance, (states, states). The default is I. "stationary" says that the noise
            has driven the system for so long that P0 = A P0 A' + G Q G'. That needs constant A, G
            and Q, and a stable A. The attribute is found when it is first used, and is an
            operator if A is sparse or an operator, with over 200 states.
        diffuse: True, or the indices of some states, to say that nothing at all is known of their
            first values. ``x0`` and ``P0`` then describe the others, with or without entries for
            these. By default no state is diffuse.

    Raises:
        ValueError: If shapes disagree, an entry is not a finite real number, or a covariance is
            not symmetric and positive semidefinite. The message names the matrix.
        UnstableError: When a stationary P0 is first used, if A is not stable.

    Notes:
        Source: the state-space form of Kalman (1960).

        Cost: a factorization of each covariance that is not diagonal. What is sparse stays so.

        Chapters: :doc:`/notebooks/kalman` and :doc:`/notebooks/linear_systems`.

    See Also:
        `ContinuousModel` for a differential equation, `NonlinearModel` for any other step, and
        `simulate` to draw a record.

    Example:
        A cart has a position and a speed, and only the position is read. Each argument becomes an
        attribute, in its full shape.

        >>> model = rkf.Model(A=[[1, 1], [0, 1]], C=[[1, 0]], Q=0.1, R=4)
        >>> model
        Model(2 states, 1 sensor)
        >>> model.Q
        array([[0.1, 0. ],
               [0. , 0.1]])
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    G: Matrix
    Q: Matrix
    S: Matrix
    x0: Array
    stationary: bool = False  #: whether P0 was given as "stationary", and so follows A, G and Q
    diffuse: tuple[int, ...] = ()  #: the diffuse states; x0 and P0 hold zeros for them
    n_states: int  #: the length of x at step 0
    n_sensors: int  #: the length of y at step 0
    n_inputs: int  #: the length of u at step 0
    varying: tuple[str, ...]  #: the names of the matrices that vary
    horizon: int | None  #: the number of steps that the sequences cover; None if unlimited
    _parts: dict[str, Any]
    _first: Matrices
    _changing: list[tuple[int, Varying, Any]]
    _cache: dict[str, Any]

    def __init__(
        self,
        *,
        A: Any,
        C: Any,
        Q: Any,
        R: Any,
        B: Any = None,
        D: Any = None,
        G: Any = None,
        S: Any = None,
        x0: Any = None,
        P0: Any = None,
        diffuse: Any = None,
    ) -> None:
        self._adopt(_checked(A=A, B=B, C=C, D=D, G=G, Q=Q, R=R, S=S, x0=x0, P0=P0, diffuse=diffuse))

    def _adopt(self, parts: dict[str, Any], *, joint: bool = True) -> None:
        """Take on parts that are each checked, and check that they fit together."""
        varying = {name: part for name, part in parts.items() if isinstance(part, Varying)}
        vars(self).update(_parts=parts, _cache={"joint": joint}, varying=tuple(varying))
        first = self._assemble(0)
        n = first.A.shape[1]
        stationary = isinstance(parts["P0"], str)
        x0, P0, diffuse = _start(parts | {"P0": 0.0} if stationary else parts, n)
        if stationary:
            self.require_constant("AGQ", "a stationary start")
            if diffuse:
                raise ValueError('P0 is "stationary", but the start is diffuse; expected only one')
        lengths = [part.length for part in varying.values() if part.length is not None]
        vars(self).update(
            {name: M for name, M in (first._asdict() | varying).items() if name != "R"},
            x0=x0,
            **{"stationary": True} if stationary else {"P0": P0},
            diffuse=diffuse,
            n_states=n,
            n_sensors=first.C.shape[0],
            n_inputs=first.n_inputs,
            horizon=min(lengths, default=None),
            _first=first,
            _changing=[
                (Matrices._fields.index(name), part, getattr(first, name).shape)
                for name, part in varying.items()
            ],
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Model cannot be changed; use model.replace({name}=...)")

    def __repr__(self) -> str:
        counts = {"state": self.n_states, "sensor": self.n_sensors, "input": self.n_inputs}
        words = [f"{n} {word}{'s' * (n > 1)}" for word, n in counts.items() if n]
        return f"Model({', '.join(words + [f'varying {name}' for name in self.varying])})"

    def replace(self, **changes: Any) -> Model:
        """Make a copy with some arguments changed.

        Args:
            changes: Any arguments of `Model`.

        Returns:
            A new `Model`, checked like any other.

        Example:
            >>> model = rkf.Model(A=0.9, C=1, Q=1, R=1)
            >>> model.replace(R=4).R
            array([[4.]])
        """
        unknown = sorted(set(changes) - {*self._parts, "diffuse"})
        if unknown:
            raise ValueError(f"a Model has no {unknown[0]}; it has {', '.join(self._parts)}")
        model = object.__new__(Model)
        model._adopt(self._parts | _checked(**changes))
        return model

    @cached_property
    def P0(self) -> Matrix:
        """The covariance of x[0]. A stationary one is found when it is first used."""
        return stationary_covariance(self)

    @cached_property
    def R(self) -> Matrix:
        """The sensors' covariance. A large diagonal one becomes an array only when it is used."""
        return derive("R", _as_array, self._parts["R"]) if "R" in self.varying else self.at(0).R

    def at(self, k: int) -> Matrices:
        """Give the matrices of one step.

        Args:
            k: The step, from 0.

        Returns:
            A named tuple of A, B, C, D, G, Q, R and S, with None for those that were not given.

        Example:
            >>> model = rkf.Model(A=0.9, C=1, Q=1, R=lambda k: 4 + k)
            >>> model.at(3).R
            array([[7.]])
        """
        m = self.compact(k)
        return m if isinstance(m.R, np.ndarray) else self._filled(m)

    def _filled(self, m: Matrices) -> Matrices:
        last = self._cache.get("filled")
        if last is None or last[0] is not m:
            R = last[1].R if last and last[0].R is m.R else dense(m.R)
            R.flags.writeable = False
            last = self._cache["filled"] = m, m._replace(R=R)
        return last[1]

    def compact(self, k: int) -> Matrices:
        """Give the matrices of one step, without making a large diagonal R into an array.

        Args:
            k: The step, from 0.

        Returns:
            The named tuple of `at`, in which such an R is sparse.
        """
        if not self._changing or k == 0:
            return self._first
        last = self._cache.get("at")
        if last is not None and last[0] == k:
            return last[1]
        values = list(self._first)
        usual = True
        for position, part, shape in self._changing:
            values[position] = value = part[k]
            if isinstance(value, float):
                values[position] = _sized(value, shape[0])
            elif value.shape != shape:
                usual = False
        if usual:
            found = tuple.__new__(Matrices, values)  # Matrices._make, without its cost
            if found.S is not None:
                self._check_joint(found, k)
        else:
            found = self._assemble(k)
        self._cache["at"] = k, found
        return found

    def _assemble(self, k: int) -> Matrices:
        given = [self._parts[name] for name in Matrices._fields]
        A, B, C, D, G, Q, R, S = (at(M, k) for M in given)
        step = f" at step {k}" if self.varying else ""
        rows, n = A.shape
        p = C.shape[0]
        if "A" not in self.varying and rows != n:
            raise ValueError(f"A has shape {A.shape}; expected a square matrix")
        d = rows if G is None else G.shape[1]
        m = Matrices(A, B, C, D, G, _sized(Q, d), _sized(R, p), S)
        if isinstance(m.R, np.ndarray):
            m.R.flags.writeable = False
        noises = "state" if G is None else "column of G"
        _expect(f"C{step}", C, (p, n), "one column a state")
        _expect(f"B{step}", B, (rows, m.n_inputs), "one row a state")
        _expect(f"D{step}", D, (p, m.n_inputs), "one row a sensor and one column an input")
        _expect(f"G{step}", G, (rows, d), "one row a state")
        _expect(f"Q{step}", m.Q, (d, d), f"one row and column a {noises}")
        _expect(f"R{step}", m.R, (p, p), "one row and column a sensor")
        _expect(f"S{step}", S, (d, p), f"one row a {noises} and one column a sensor")
        if S is not None:
            self._check_joint(m, k)
        return m

    def _check_joint(self, m: Matrices, k: int) -> None:
        if self._cache["joint"] and (k == 0 or {"Q", "R", "S"} & set(self.varying)):
            joint_factor(self._filled(m), f" at step {k}" if self.varying else "")

    def noise(self, k: int = 0) -> Array:
        """Give the covariance that the noise adds to the state in one step.

        Args:
            k: The step.

        Returns:
            G Q G', as a read-only array, (states, states).
        """
        return self.noise_of(self.at(k))

    def noise_of(self, m: Matrices) -> Array:
        """`noise`, for matrices that `at` gave."""
        last = self._cache.get("noise")
        if last is None or last[0] is not m.G or last[1] is not m.Q:
            total = dense(m.Q) if m.G is None else _sandwich(dense(m.G).T, m.Q)
            total.flags.writeable = False
            last = self._cache["noise"] = m.G, m.Q, total
        return last[2]

    def noise_times(self, X: Array) -> Array:
        """G Q G' X at step 0, without forming G Q G'."""
        G, Q = self._first.G, self._parts["Q"]
        if G is None:
            return Q * X if isinstance(Q, float) else self._first.Q @ X
        return G @ (self._first.Q @ (G.T @ X))

    def require_constant(self, names: str, purpose: str) -> None:
        """Refuse a model in which any of the named matrices, such as "ACGQ", varies."""
        found = [name for name in self.varying if name in names]
        if found:
            raise ValueError(f"{purpose} needs constant {', '.join(names)}, but {found[0]} varies")

    def require_prior(self, purpose: str) -> None:
        """Refuse a diffuse start, on behalf of something that cannot take one.

        Args:
            purpose: What to call that in the message.

        Raises:
            ValueError: If any state is diffuse.
        """
        if self.diffuse:
            raise ValueError(
                f"{purpose} cannot take a diffuse start, as KalmanFilter can; give the model a "
                "P0 in its place"
            )

    def project(self, left: Matrix, right: Matrix, A: Any = None) -> Model:
        """Make the model of z = left' x, on the assumption that x = right z.

        Args:
            left: The basis that reduces a state, (states, order).
            right: The basis that lifts one back, (states, order), with left' right = I.
            A: The reduced propagator, (order, order), constant or varying. The default is
                left' A right, which is not formed if this is given.

        Returns:
            A `Model` of ``order`` states, with the same sensors and inputs. Its P0 is the array
            left' P0 left, after a stationary start too.

        Example:
            >>> model = rkf.Model(A=np.diag([0.9, 0.1]), C=[[1, 1]], Q=1, R=1)
            >>> model.project(np.eye(2, 1), np.eye(2, 1)).A
            array([[0.9]])
        """
        self.require_prior("a projection")
        left, right = matrix("left", left), matrix("right", right)
        _expect("left", left, (self.n_states, right.shape[1]), "one row a state")
        _expect("right", right, left.shape, "like left")
        reach = derive("G", lambda G: left if G is None else product(G.T, left), self.G)
        if A is None:
            A = derive("A", lambda A: compress(left, A, right), self.A)
        else:
            A = maybe_varying("the reduced A", A)
            _expect("the reduced A", at(A, 0), (right.shape[1],) * 2, "order × order")
        parts = {
            "A": A,
            "B": None,
            "C": derive("C", lambda C: dense(_thin(C) @ right), self.C),
            "D": self.D,
            "G": None,
            "Q": derive("Q", _sandwich, reach, self._parts["Q"]),
            "R": self._parts["R"],
            "S": None,
            "x0": left.T @ self.x0,
            "P0": _sandwich(left, self.P0),
        }
        if self.B is not None:
            parts["B"] = derive("B", lambda B: dense(left.T @ _thin(B)), self.B)
        if self.S is not None:
            parts["S"] = derive("S", lambda X, S: X.T @ S, reach, self.S)
        model = object.__new__(Model)
        model._adopt(parts, joint=False)
        return model


class ToSample(ABC):
    """A model in continuous time. Its `sampled` form stands in wherever a `Model` is needed."""

    @property
    @abstractmethod
    def sampled(self) -> Model:
        """The model from one reading to the next."""


class Nonlinear:
    """The base of `NonlinearModel`, by which `require_model` knows one."""


def require_model(name: str, value: Any) -> Model:
    """The `Model` that a value is or stands for. Anything else is refused."""
    if isinstance(value, ToSample):
        return value.sampled
    if isinstance(value, Nonlinear):
        raise ValueError(
            f"{name} is a NonlinearModel; expected a linear rkf.Model. The filters that take a "
            "nonlinear one are ExtendedKalmanFilter, EnsembleFilter and ReducedRankFilter"
        )
    if not isinstance(value, Model):
        raise ValueError(f"{name} is a {type(value).__name__}; expected an rkf.Model")
    return value


def _checked(**given: Any) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    for name, value in given.items():
        if value is None:
            if name in ("A", "C", "Q", "R"):
                raise ValueError(f"{name} is None; expected a matrix")
            parts[name] = None
        elif name == "diffuse":
            parts[name] = bool(value) if isinstance(value, bool | np.bool_) else copy(value)
        elif name == "x0":
            parts[name] = numbers(name, value)
        elif name == "P0":
            if isinstance(value, str) and value.strip().isalpha() and value != "stationary":
                raise ValueError(f'P0 is {value!r}; expected a covariance, or "stationary"')
            stationary = isinstance(value, str) and value == "stationary"
            parts[name] = value if stationary else covariance(name, value)
        else:
            parts[name] = maybe_varying(name, value, _CHECKS[name])
    return parts


def _start(parts: dict[str, Any], n: int) -> tuple[Array, Matrix, tuple[int, ...]]:
    """x0, P0 and the diffuse states."""
    given = parts.get("diffuse")
    if given is None or isinstance(given, bool):
        diffuse = np.arange(n if given else 0)
    else:
        diffuse = np.sort(indices("diffuse", given, n, empty=True))
    x0 = np.zeros(n) if parts["x0"] is None else parts["x0"]
    P0 = 1.0 if parts["P0"] is None else parts["P0"]
    if diffuse.size:
        place = selection(n, np.flatnonzero(np.bincount(diffuse, minlength=n) == 0))
        if x0.ndim and x0.size == place.shape[1]:
            x0 = place @ x0.ravel()
        if np.shape(P0) == (place.shape[1],) * 2:
            P0 = place @ product(P0, place.T)
    if x0.shape not in ((), (n,), (n, 1)):
        raise ValueError(f"x0 has shape {x0.shape}; expected ({n},), one entry a state")
    x0, P0 = np.broadcast_to(x0.ravel(), n), _sized(P0, n)
    _expect("P0", P0, (n, n), "one row and column a state")
    if diffuse.size:
        known = place @ place.T
        x0, P0 = numbers("x0", known @ x0), matrix("P0", known @ product(P0, known))
    return x0, P0, tuple(diffuse.tolist())


def _sized(cov: Matrix | float, size: int) -> Matrix:
    return diagonal(np.full(size, cov)) if isinstance(cov, float) else cov


def _sandwich(X: Matrix, cov: Matrix | float) -> Array:
    """X' cov X."""
    return symmetric(cov * dense(X.T @ X) if isinstance(cov, float) else compress(X, cov, X))


def _thin(M: Matrix) -> Matrix:
    """B or C, which have few columns or rows, as something that can be multiplied by sparse."""
    return dense(M) if isinstance(M, LinearOperator) else M


def _expect(name: str, value: Matrix | None, shape: tuple[int, ...], meaning: str) -> None:
    if value is not None and value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}; expected {shape}, {meaning}")
