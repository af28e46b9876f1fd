"""A linear system in continuous time, with a mass matrix, that is read at even intervals."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.models.linear import Model, ToSample, require_model
from rkf.models.noise import noise_input
from rkf.models.pencil import LARGE, Pencil, operator
from rkf.models.sampling import sampled
from rkf.models.step_matrices import Matrices
from rkf.models.stepping import Stepper
from rkf.support.matrices import (
    DENSE_UP_TO,
    Array,
    Matrix,
    Varying,
    matrix,
    maybe_varying,
    positive,
)
from rkf.support.memory import require_memory

_AT_READINGS = ("C", "D", "R", "x0", "P0", "diffuse")  # sampling leaves these as they are
_NAMES = ("A", "E", "B", "G", "Q", "dt", *_AT_READINGS)
_INSTEAD = (
    "ReducedModelFilter and BalancedFilter (--method reduced-model or balanced, with --order) "
    "form no n×n array if A is sparse."
)


class ContinuousModel(ToSample):
    """A linear system in continuous time, which is read every ``dt``. It never changes.

    ::

        E dx/dt = A x + B u + G w         w is white noise of intensity Q
        y[k]    = C x + D u + v[k]        cov(v) = R, at the time k dt

    This is the form that finite elements give, with E the mass matrix. It is accepted wherever a
    `Model` is, and its matrices may be given in the same ways. Only C, D and R may vary.

    Args:
        A: The rates, (states, states). A stiffness matrix K enters as -K.
        C: What the sensors read, (sensors, states).
        Q: The intensity of w, (noises, noises): its variance for each unit of time.
        R: The covariance of one reading's noise, (sensors, sensors).
        dt: The time between readings. A model that is only to be balanced needs none.
        E: The mass matrix, (states, states), which must be invertible. The default is I.
        B: The loads of the inputs, (states, inputs), which go through E. u is held between
            readings. By default there are no inputs.
        D: How the inputs reach the sensors directly, (sensors, inputs). By default they do not.
        G: The loads of the noises, (states, noises), which go through E. By default each state
            has a noise, which is added to dx/dt itself.
        x0: The mean of x at time 0, (states,). The default is 0.
        P0: Its covariance, (states, states). The default is I. "stationary" is the covariance to
            which the noise alone would bring a stable system, as for `Model`.
        diffuse: True, or the indices of the states of which nothing is known at first.

    Raises:
        ValueError: If shapes disagree, E is singular, or A, E, B, G or Q varies.

    Notes:
        Source: exact sampling follows Van Loan (1978).

        Cost: of the order of n³ to sample n states. With a sparse A of over 2000 states,
        `balance`, `simulate` and the two balanced filters use sparse solves alone.

        Chapter: :doc:`/notebooks/finite_elements`. The manual has more in :doc:`/book/continuous`.

    See Also:
        `Model`, `discretize` and `ReducedModelFilter`.

    Example:
        With 2 dx/dt = w and an intensity of 8, the variance of x grows by 2 in each unit of time.

        >>> model = rkf.ContinuousModel(A=0, E=2, G=1, C=1, Q=8, R=1, dt=0.5)
        >>> model
        ContinuousModel(1 state, 1 sensor, dt=0.5)
        >>> model.sampled.Q
        array([[1.]])
    """

    A: Matrix
    E: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    G: Matrix
    Q: Matrix
    R: Matrix
    x0: Array
    dt: float | None
    diffuse: tuple[int, ...]
    n_states: int
    n_sensors: int
    n_inputs: int
    varying: tuple[str, ...]
    horizon: int | None
    rates: Model  #: holds E⁻¹A, E⁻¹B and E⁻¹G, still in continuous time, with the other matrices
    pencil: Pencil
    _stepper: Stepper | None

    def __init__(
        self,
        *,
        A: Any,
        C: Any,
        Q: Any,
        R: Any,
        dt: float | None = None,
        E: Any = None,
        B: Any = None,
        D: Any = None,
        G: Any = None,
        x0: Any = None,
        P0: Any = None,
        diffuse: Any = None,
    ) -> None:
        others = {"C": C, "D": D, "Q": Q, "R": R, "x0": x0, "P0": P0, "diffuse": diffuse}
        self._change({"A": A, "E": E, "B": B, "G": G, "dt": dt} | others)

    def _change(self, changes: dict[str, Any]) -> None:
        """Take on new arguments, and keep the factorizations that they leave valid."""
        own, stale = vars(self), ""
        for name in sorted({*"AEBG"} & set(changes)):
            own[name] = _constant(name, changes.pop(name))
            stale += "ABG" if name in "AE" else name
        if "A" in stale:
            if self.A is None or self.A.shape[0] != self.A.shape[1]:
                found = "is None" if self.A is None else f"has shape {self.A.shape}"
                raise ValueError(f"A {found}; expected a square matrix")
            own["pencil"] = Pencil(self.A, self.E)
        if "A" in stale or "dt" in changes:
            dt = changes.pop("dt", own.get("dt"))
            own["dt"] = dt = None if dt is None else positive("dt", dt)
            own["_stepper"] = None if dt is None else Stepper(self.pencil, dt)
        for name in sorted(set(stale)):
            changes[name] = None if own[name] is None else self.pencil.divide(name, own[name])
        own["rates"] = self.rates.replace(**changes) if "rates" in own else Model(**changes)
        self.rates.require_constant("Q", "a ContinuousModel")
        self.rates._cache["pencil"] = self.pencil  # so that its Σ is that of continuous time
        sizes = "n_states", "n_sensors", "n_inputs", "varying", "horizon"
        own.update({name: getattr(self.rates, name) for name in (*"CDQR", "x0", "diffuse", *sizes)})

    @property
    def P0(self) -> Matrix:
        """The covariance of x at time 0."""
        return self.rates.P0

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a model cannot be changed; use model.replace({name}=...)")

    def __repr__(self) -> str:
        return f"Continuous{self.rates!r}"[:-1] + (f", dt={self.dt:g})" if self.dt else ")")

    def replace(self, **changes: Any) -> ContinuousModel:
        """Make a copy with some arguments changed. E is factored again only for a new A or E.

        Args:
            changes: Any arguments of `ContinuousModel`.

        Returns:
            A new `ContinuousModel`.
        """
        if unknown := sorted(set(changes) - set(_NAMES)):
            raise ValueError(f"a ContinuousModel has no {unknown[0]}; it has {', '.join(_NAMES)}")
        model = object.__new__(ContinuousModel)
        vars(model).update({k: v for k, v in vars(self).items() if k not in ("exact", "stepped")})
        if "exact" in vars(self) and set(changes) <= set(_AT_READINGS):
            vars(model)["exact"] = self.exact.replace(**changes)
        model._change(changes)
        return model

    def project(self, left: Matrix, right: Matrix, A: Any = None) -> ContinuousModel:
        """Make the model of z = left' x, still in continuous time.

        Args:
            left: The basis that reduces a state, (states, order).
            right: The basis that lifts one back, (states, order), with left' right = I.
            A: The reduced rates, (order, order). The default is left' E⁻¹ A right.

        Returns:
            A `ContinuousModel` of ``order`` states, with E = I.
        """
        small = self.rates.project(left, right, A)
        parts = {name: small._parts[name] for name in (*"ABCDQR", "x0", "P0")}
        return ContinuousModel(**parts, dt=self.dt)

    @property
    def stationary(self) -> bool:
        """Whether P0 was given as "stationary"."""
        return self.rates.stationary

    @property
    def is_large(self) -> bool:
        """Whether `sampled` does without n×n arrays."""
        return sparse.issparse(self.A) and self.n_states > LARGE

    @property
    def sampled(self) -> Model:
        """The `Model` from one reading to the next. It is exact, unless the model is large."""
        return self.stepped if self.is_large else self.exact

    @cached_property
    def exact(self) -> Model:
        """The model sampled by matrix exponentials, on n×n arrays."""
        self._require_room("sampling")
        return sampled(self.rates, self._timed().dt)

    @cached_property
    def stepped(self) -> Model:
        """The sampled model at no cost until it is used: with operators, if A is sparse."""
        if sparse.issparse(self.A) and self.n_states > DENSE_UP_TO:
            return _Stepped(self, self._timed())
        return self.exact

    def _timed(self) -> Stepper:
        if self._stepper is None:
            raise ValueError("the model has no dt; give the time between readings")
        return self._stepper

    def _require_room(self, purpose: str) -> None:
        job = f"{purpose}, on a continuous model of {self.n_states:,} states,"
        require_memory(40 * self.n_states**2, job, _INSTEAD)


def _constant(name: str, value: Any) -> Matrix:
    if value is None:
        return None
    column = "column" if name in "BG" else None
    found = maybe_varying(name, value, lambda name, M: matrix(name, M, column))
    if isinstance(found, Varying):
        raise ValueError(f"a ContinuousModel needs constant A, E, B, G, Q, but {name} varies")
    return found


class _Deferred(LinearOperator):
    """A matrix that is made when it is first used."""

    def __init__(self, shape: tuple[int, int], make: Callable[[], Matrix]) -> None:
        super().__init__(float, shape)
        self._make = make

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shape, self._make)  # what is made may hold factorizations

    @cached_property
    def made(self) -> Matrix:
        return self._make()

    def _matmat(self, X: Array) -> Array:
        return self.made @ X

    def _rmatmat(self, X: Array) -> Array:
        return self.made.T @ X


class _Covariance(_Deferred):
    """root root', for a root that is made when it is first used."""

    @property
    def root(self) -> Matrix:
        return self.made

    def _matmat(self, X: Array) -> Array:
        return self.root @ (self.root.T @ X)

    _rmatmat = _matmat


def _noise_root(stepper: Stepper, rates: Model) -> Matrix:
    return stepper.noise_root(noise_input(rates.at(0)))


class _Stepped(Model):
    """A sampled model whose A, B and Q are operators, built on sparse solves."""

    continuous: ContinuousModel

    def __init__(self, model: ContinuousModel, stepper: Stepper) -> None:
        rates, square = model.rates, model.A.shape
        parts = {
            "A": operator(square, stepper, partial(stepper, transposed=True)),
            "B": None
            if rates.B is None
            else _Deferred(rates.B.shape, partial(stepper.held, rates.B)),
            "G": None,
            "Q": _Covariance(square, partial(_noise_root, stepper, rates)),
        }
        self._adopt(rates._parts | parts)
        vars(self)["continuous"] = model

    def replace(self, **changes: Any) -> Model:
        if set(changes) <= set(_AT_READINGS):
            return self.continuous.replace(**changes).stepped
        return super().replace(**changes)

    def noise_of(self, m: Matrices) -> Array:
        return with_arrays(self, "the noise's covariance").noise()


def in_continuous_time(model: Any) -> ContinuousModel | None:
    """The `ContinuousModel` that a value is, or that it steps by sparse solves."""
    if isinstance(model, _Stepped):
        return model.continuous
    return model if isinstance(model, ContinuousModel) else None


def with_arrays(model: Any, purpose: str) -> Model:
    """`require_model`, for work that needs a continuous model to be sampled on n×n arrays."""
    if (found := in_continuous_time(model)) is None:
        return require_model("model", model)
    if "exact" not in vars(found):
        found._require_room(purpose)
        if found.is_large:
            message = f"{purpose} samples all {found.n_states:,} states exactly, which is slow."
            warnings.warn(f"{message} {_INSTEAD}", stacklevel=3)
    return found.exact
