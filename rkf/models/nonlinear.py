"""A system whose step is any function of its state."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rkf.models.functions import Function, derivative, evaluate, jacobian
from rkf.models.linear import Model, Nonlinear
from rkf.models.step_matrices import Matrices
from rkf.support.matrices import Array, Matrix, at, integer, matrix, maybe_varying, numbers


class NonlinearModel(Nonlinear):
    """A system whose step, and perhaps whose reading, is any function of its state.

    ::

        x[k+1] = step(x[k], u[k], k) + G w[k]     cov(w) = Q
        y[k]   = C x[k] + v[k]                    cov(v) = R

    The matrices may be given in the ways that `Model` takes. A model with neither R nor P0 starts
    exactly at x0 and is read exactly. It can be simulated, but only `AdaptiveEstimator` can filter
    it.

    Args:
        step: ``step(x, u, k)`` gives the next state, (states,). u is a vector, or None without
            inputs.
        linearization: ``linearization(x, u, k)`` gives a matrix A(x), (states, states), that
            describes how a small change in one state vector x moves on: the Jacobian of ``step``,
            or a factorization step = A(x) x + b. By default, finite differences stand in.
        C: What the sensors read, (sensors, states). Give either this or ``measurement``.
        x0: The mean of x[0], (states,).
        n_inputs: The length of u.
        Q: The covariance of w, (noises, noises).
        R: The covariance of v, (sensors, sensors). The Kalman-type filters need it.
        P0: The covariance of x[0], (states, states). The default is I if R is given.
        G: How the noises move the state, (states, noises). The default is I.
        measurement: In place of C, a function: y[k] = measurement(x[k], u[k], k) + v[k].
        measurement_linearization: ``measurement_linearization(x, u, k)`` gives the Jacobian of
            ``measurement`` at one state, (sensors, states). By default, finite differences stand
            in.
        vectorized: True if ``step`` and ``measurement`` take many states at once, as the columns
            of a (states, members) array, and return one column for each. They are then always
            called so.

    Raises:
        ValueError: If shapes disagree, both or neither of C and ``measurement`` are given, or a
            ``measurement_linearization`` is given with C.

    Notes:
        Cost: that of your functions. Each filter's entry says how often it runs them.

        Chapter: :doc:`/notebooks/chaos`. The manual has more in :doc:`/book/nonlinear`.

    See Also:
        `ExtendedKalmanFilter`, `EnsembleFilter`, `ReducedRankFilter` and `AdaptiveEstimator`, which
        are the filters that take it.

    Example:
        The logistic map, read with noise:

        >>> model = rkf.NonlinearModel(
        ...     lambda x, u, k: 3.9 * x * (1 - x), C=1, x0=0.5, R=0.01, P0=1e-4
        ... )
        >>> model
        NonlinearModel(1 state, 1 sensor)
        >>> model.move([0.25])
        array([0.73125])
    """

    step: Function
    linearization: Function | None
    measurement: Function | None
    measurement_linearization: Function | None = None
    vectorized: bool
    x0: Array
    n_states: int
    n_sensors: int
    n_inputs: int
    varying: tuple[str, ...]
    linear: Model  #: holds the sensors, the noises and the start; its A and B are not the step's
    _given: dict[str, Any]

    def __init__(
        self,
        step: Callable[[Array, Any, int], Any],
        linearization: Callable[[Array, Any, int], Any] | None = None,
        *,
        C: Any = None,
        x0: Any,
        n_inputs: int = 0,
        Q: Any = 0,
        R: Any = None,
        P0: Any = None,
        G: Any = None,
        measurement: Callable[[Array, Any, int], Any] | None = None,
        measurement_linearization: Callable[[Array, Any, int], Any] | None = None,
        vectorized: bool = False,
    ) -> None:
        functions = {"step": step, "linearization": linearization, "measurement": measurement}
        functions["measurement_linearization"] = measurement_linearization
        for name, value in functions.items():
            if not callable(value) and (value is not None or name == "step"):
                found = type(value).__name__
                raise ValueError(f"{name} is a {found}; expected a function of (x, u, k)")
        if (C is None) == (measurement is None):
            found = "neither is" if C is None else "both are"
            raise ValueError(f"expected C or measurement to describe the sensors; {found} given")
        if measurement is None and measurement_linearization is not None:
            raise ValueError("measurement_linearization is given with C; expected a measurement")
        if vectorized not in (True, False):
            raise ValueError(f"vectorized is {vectorized!r}; expected True or False")
        if isinstance(P0, str) and P0 == "stationary":
            raise ValueError('P0 is "stationary", which needs a linear model; expected a matrix')
        x0, n_inputs = numbers("x0", x0), integer("n_inputs", n_inputs, 0)
        if not x0.ndim:  # one number for every state
            first = np.eye(1) if C is None else maybe_varying("C", C, partial(matrix, vector="row"))
            x0 = np.full(at(first, 0).shape[1], x0)
        if x0.ndim != 1 or not x0.size:
            raise ValueError(f"x0 has shape {x0.shape}; expected a vector, one entry a state")
        n, sensors = len(x0), C
        if measurement is not None:
            u = np.zeros(n_inputs) if n_inputs else None
            with np.errstate(all="ignore"):  # only the number of readings matters here
                count = np.size(measurement((x0[:, None] if vectorized else x0).copy(), u, 0))
            sensors = sparse.csr_array((count, n))
        linear = Model(
            A=sparse.eye_array(n),
            B=sparse.csr_array((n, n_inputs)) if n_inputs else None,
            C=sensors,
            G=G,
            Q=Q,
            R=0 if R is None else R,
            x0=x0,
            P0=0 if P0 is None and R is None else P0,
        )
        given = {"C": C, "G": G, "Q": Q, "R": R, "P0": P0, "x0": x0, "n_inputs": n_inputs}
        given = {name: M if callable(M) else copy(M) for name, M in given.items()}
        self._adopt(linear, given | functions | {"vectorized": bool(vectorized)})

    def _adopt(self, linear: Model, given: dict[str, Any]) -> None:
        shared = "x0", "n_states", "n_sensors", "n_inputs", "varying", "horizon"
        vars(self).update({name: getattr(linear, name) for name in shared})
        own = "step", "linearization", "measurement", "measurement_linearization", "vectorized"
        vars(self).update({name: given.get(name) for name in own}, linear=linear, _given=given)

    @classmethod
    def of(cls, model: Model | NonlinearModel, purpose: str) -> NonlinearModel:
        """A model of either kind as a nonlinear one, checked for a filter that needs its noises."""
        if isinstance(model, NonlinearModel):
            if model._given.get("R", 0) is None:
                raise ValueError(
                    f"{purpose} needs the model's noises, but R is not given; "
                    "use model.replace(Q=..., R=..., P0=...)"
                )
            return model
        if model.S is not None:
            raise ValueError(f"{purpose} cannot take the correlation S, as KalmanFilter can")
        same = object.__new__(cls)
        step, A = partial(_linear_step, model), partial(_linear_matrix, model)
        same._adopt(model, {"step": step, "linearization": A, "vectorized": True})
        return same

    def __getattr__(self, name: str) -> Any:
        if name not in ("C", "G", "Q", "R", "P0"):  # these are held by the linear part
            raise AttributeError(f"a NonlinearModel has no {name}")
        return None if name == "C" and self.measurement else getattr(self.linear, name)

    def __setattr__(self, name: str, value: Any) -> None:
        known = name in vars(self).get("_given", ())
        vars(self).update(vars(self.replace(**{name: value})) if known else {name: value})

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "linear" not in state:  # pickled by release 0.1.0
            names = "step", "linearization", "C", "x0", "n_inputs"
            state = state | vars(NonlinearModel(**{name: state[name] for name in names}))
        vars(self).update(state, _given={"measurement_linearization": None} | state["_given"])

    def __repr__(self) -> str:
        return f"Nonlinear{self.linear!r}"

    def replace(self, **changes: Any) -> NonlinearModel:
        """Make a copy with some arguments changed. A new C or measurement displaces the other.

        Either also drops the ``measurement_linearization``, unless a new one is given with it.

        Args:
            changes: Any arguments of `NonlinearModel`.

        Returns:
            A new `NonlinearModel`.
        """
        if unknown := sorted(set(changes) - set(self._given)):
            names = ", ".join(self._given)
            raise ValueError(f"a NonlinearModel has no {unknown[0]}; it has {names}")
        if {"C", "measurement"} & set(changes):
            changes = dict.fromkeys(["C", "measurement", "measurement_linearization"]) | changes
        return NonlinearModel(**self._given | changes)

    def at(self, k: int) -> Matrices:
        """C, G, Q and R at step k. A large diagonal R is sparse."""
        return self.linear.compact(k)

    compact = at

    def move(self, X: Any, u: Array | None = None, k: int = 0) -> Array:
        """Take one step without noise.

        Args:
            X: One state, (states,), or several, (states, members).
            u: The input, (inputs,), if the model has any.
            k: The step.

        Returns:
            The next state of each, in the shape of X.

        Raises:
            ValueError: If ``step`` returns the wrong shape, or numbers that are not finite.
        """
        return evaluate("step", self.step, self.vectorized, self.n_states, self._states(X), u, k)

    def _states(self, X: Any) -> Array:
        X = np.asarray(X, dtype=float)
        if X.ndim not in (1, 2) or len(X) != self.n_states:
            raise ValueError(f"the state has shape {X.shape}; expected {self.n_states} rows")
        return X

    def read(self, X: Any, u: Array | None = None, k: int = 0) -> Array:
        """Give what the sensors would read without noise.

        Args:
            X: One state, (states,), or several, (states, members).
            u: The input, (inputs,), if the model has any.
            k: The step.

        Returns:
            The readings, (sensors,) or (sensors, members).
        """
        X = self._states(X)
        if self.measurement is not None:
            size = self.n_sensors
            return evaluate("measurement", self.measurement, self.vectorized, size, X, u, k)
        m = self.at(k)
        return m.C.dot(X) if m.D is None else (m.C.dot(X).T + m.D.dot(u)).T

    def linearize(
        self, x: Any, X: Array | None = None, u: Any = None, k: int = 0, spread: Any = None
    ) -> tuple[Array, Matrix]:
        """Take one step, and find how small changes in the state would move on.

        Args:
            x: The state, (states,).
            X: The directions of change, (states, directions). The default is I.
            u: The input, (inputs,), if the model has any.
            k: The step.
            spread: The standard deviation of each state, (states,), if it is known. It sets the
                size of the finite differences.

        Returns:
            The next state, (states,), and A(x) X, (states, directions).

        Raises:
            ValueError: If ``step`` fails at x, or without a ``linearization`` on both sides of it.

        Warns:
            UserWarning: If finite differences find no slope that can be trusted, as at a kink.

        Example:
            >>> model = rkf.NonlinearModel(lambda x, u, k: x**2, C=1, x0=1)
            >>> following, slope = model.linearize([3.0])
            >>> following, slope.round(6)
            (array([9.]), array([[6.]]))
        """
        x = self._states(x)
        if self.linearization is None:
            return derivative(partial(self.move, u=u, k=k), x, X, spread)
        following = self.move(x, u, k)
        A = jacobian("linearization", self.linearization, len(x), x, u, k)
        return following, A if X is None else A @ X

    def linearize_sensors(
        self, x: Array, X: Array | None = None, u: Any = None, k: int = 0, spread: Any = None
    ) -> tuple[Array, Matrix]:
        """`linearize` for the sensors: the reading of x, and C(x) X."""
        m, given = self.at(k), self.measurement_linearization
        if self.measurement is not None and given is None:
            return derivative(partial(self.read, u=u, k=k), x, X, spread, m.R)
        reading, C = self.read(x, u, k), m.C
        if given is not None:
            C = jacobian("measurement_linearization", given, len(reading), x, u, k)
        return reading, C if X is None else C.dot(X)


def _linear_step(model: Model, X: Array, u: Array | None, k: int) -> Array:
    m = model.compact(k)
    return m.A @ X if m.B is None else m.A @ X + (m.B @ u)[:, None]


def _linear_matrix(model: Model, x: Array, u: Array | None, k: int) -> Matrix:
    return model.compact(k).A
