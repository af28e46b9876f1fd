"""Models from and to files and other libraries' state-space objects."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from rkf.io.arrays import catalogue, is_text, numeric, write_arrays
from rkf.io.stored import Catalogue, NotAnArrayError
from rkf.models.continuous import ContinuousModel, in_continuous_time, with_arrays
from rkf.models.linear import Model, require_model
from rkf.models.pencil import LARGE, Pencil
from rkf.models.sampling import NO_CORRELATION
from rkf.models.sampling import sampled as sampled
from rkf.support.matrices import Varying, dense, matrix, numbers, positive
from rkf.support.memory import TooLargeError

FORMAT = 1  # of the files that we write, stored in them as rkf_format
INTERVAL = "rkf_dt"  # the name under which a ContinuousModel's dt is stored
NAMES = ("A", "B", "C", "D", "G", "Q", "R", "S", "x0", "P0")


def read_matrices(path: str | Path, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named arrays that a file holds, in any letter case; empty ones are absent."""
    return _read(path, _listing(path), names)


def _listing(path: str | Path) -> Catalogue:
    arrays = catalogue(Path(path))
    homes = [key[:-1] for key in arrays if key.lower().split(".")[-1] == "a"]
    if "" not in homes and len(set(homes)) == 1:  # the fields of one struct
        arrays |= {key.removeprefix(homes[0]): read for key, read in arrays.items()}
    if "rkf_format" in arrays and (version := np.ravel(arrays["rkf_format"]())[0]) > FORMAT:
        raise ValueError(
            f"{path} has format {version:g}, from a newer rkf; this one reads {FORMAT}"
        )
    return arrays


def _read(path: str | Path, arrays: Catalogue, names: Iterable[str]) -> dict[str, Any]:
    found = {}
    for name in names:
        key = name if name in arrays else next((k for k in arrays if k.lower() == name.lower()), "")
        stray = key != name and "A" in arrays  # in a workspace, r may well be an order
        try:
            value = arrays[key]() if key else np.empty(0)
        except ValueError as error:
            unusable = isinstance(error, NotAnArrayError)
            if name in ("A", "C") or isinstance(error, TooLargeError) or not (stray or unusable):
                raise
            if not stray:
                warnings.warn(f"{path}: {key} is an object, and is not used", stacklevel=2)
            continue
        if 0 not in np.shape(value) and not (stray and is_text(value) and name != "C"):
            found[name] = value
            if stray and len(name) == 1:
                warnings.warn(f"{path}: the variable {key} is read as {name}", stacklevel=2)
        elif name in ("A", "C"):
            raise ValueError(
                f"{path} has no matrix {name}; it holds {', '.join(arrays) or 'nothing'}. "
                "Expected A and C as plain matrices; for a MATLAB ss object, save its ssdata"
            )
    return found


def _interval(path: str | Path, arrays: Catalogue) -> float | None:
    found = _read(path, arrays, ["Ts"]).get("Ts")
    if found is None:
        return None
    Ts = numbers("Ts", numeric(f"Ts in {path}", found))
    if Ts.size > 1 and not any(key.rpartition(".")[2] == "Ts" for key in arrays):
        return None  # a vector of times, named ts
    if Ts.size != 1 or (Ts.item() < 0 and Ts.item() != -1):
        raise ValueError(f"Ts in {path} is {Ts}; expected the sampling interval, or 0 or -1")
    return Ts.item()


def still_to_sample(name: str, Ts: float | None, dt: float | None) -> float | None:
    """``dt``, or None for a system that is sampled already. Its ``Ts`` must then agree."""
    if dt is None or not Ts:
        return dt
    if abs(positive("dt", dt) - Ts) > 1e-6 * Ts and Ts > 0:
        raise ValueError(
            f"dt is {dt:g}, but {name} is already sampled, at Ts = {Ts:g}; leave out dt, or set "
            "Ts to 0 if the matrices are in continuous time"
        )
    return None


def read_system(path: str | Path, **given: Any) -> tuple[dict[str, Any], bool]:
    """A file's arguments for `Model`, overridden by those given, and whether it is continuous.

    A mass matrix E is divided out.
    """
    stored = read_stored(path, **given)
    return _divided(stored.parts), stored.Ts == 0


class Stored(NamedTuple):
    """What a model file holds."""

    path: str | Path
    parts: dict[str, Any]  #: the arguments of a model, perhaps with E
    Ts: float | None  #: 0 for continuous time, and -1 if sampled at an interval not stated
    dt: float | None  #: the time between readings, if the file was saved from a `ContinuousModel`

    @property
    def n_states(self) -> int:
        """The number of columns of A."""
        return (1, *np.shape(self.parts["A"]))[-1]

    @property
    def is_large(self) -> bool:
        """Whether, in continuous time, it is to be kept from n×n arrays."""
        return sparse.issparse(self.parts["A"]) and self.n_states > LARGE

    def continuous(self, dt: float | None, **defaults: Any) -> ContinuousModel:
        """The matrices, taken to be in continuous time."""
        if self.Ts:
            raise ValueError(
                f"{self.path} is sampled, with Ts = {self.Ts:g}; expected continuous time"
            )
        if "S" in self.parts:
            raise ValueError(NO_CORRELATION)
        return ContinuousModel(**defaults | self.parts, dt=dt)

    def discrete(self, **defaults: Any) -> Model:
        """The matrices as they stand, but for E."""
        return Model(**defaults | _divided(self.parts))

    def model(self, dt: float | None, continuous: bool = False) -> Any:
        """See `load_model`."""
        dt = self.dt if dt is None else dt
        if self.Ts == 0 and dt is None and not continuous:
            raise ValueError(
                f"{self.path} is in continuous time; give the sampling interval, as --dt or dt="
            )
        for name, meaning in (("Q", "process"), ("R", "sensor")):
            if name not in self.parts:
                raise ValueError(
                    f"{self.path} has no {name}, the covariance of the {meaning} noise; give it "
                    f"as --{name} or {name}="
                )
        dt = still_to_sample(str(self.path), self.Ts, dt)
        if continuous or self.dt or (dt is not None and self.is_large):
            return self.continuous(dt)
        return sampled(self.discrete(), dt)


def read_stored(path: str | Path, **given: Any) -> Stored:
    """A model file, read once. What is given replaces what it holds."""
    arrays = _listing(path)
    given = {name: value for name, value in given.items() if value is not None}
    parts = _read(path, arrays, [name for name in (*NAMES, "E", "diffuse") if name not in given])
    parts = {name: _numbers(name, path, M) for name, M in parts.items()}
    if "diffuse" in parts:  # one flag a state, or one for all
        flags = dense(matrix("diffuse", parts["diffuse"], "row")).ravel()
        if not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"diffuse in {path} holds {flags.max():g}; expected 0 or 1 for each state"
            )
        parts["diffuse"] = flags == 1 if len(flags) > 1 else bool(flags[0])
        if "P0" in given and flags.all():  # or else it would describe no state
            parts["diffuse"] = False
    if "S" in parts and parts["S"].shape == parts["A"].shape and not _read(path, arrays, ["Q"]):
        # The SLICOT benchmarks keep their Gramians' factors, n×n each, under the names S and R.
        parts = {name: M for name, M in parts.items() if name not in ("S", "R")}
    parts |= given
    for name in ("Q", "R", "P0", "x0"):  # MATLAB has no scalars or vectors, only thin matrices
        if name in parts and np.ndim(parts[name]) == 2 and 1 in np.shape(parts[name]):
            parts[name] = np.squeeze(dense(matrix(name, parts[name])))
    for name in ("D", "S"):  # nor does it mind a scalar 0 for a matrix of zeros
        if np.shape(parts.get(name, [0, 0])) in ((), (1, 1)) and not abs(parts[name]).sum():
            del parts[name]
    dt = None
    if INTERVAL in arrays:
        dt = positive(f"{INTERVAL} in {path}", float(np.ravel(arrays[INTERVAL]())[0]))
    return Stored(path, parts, _interval(path, arrays), dt)


def _numbers(name: str, path: str | Path, M: Any) -> Any:
    """A file's array, which must hold numbers, unless it says that the start is stationary."""
    stationary = name == "P0" and is_text(M) and M.ravel().tolist() == ["stationary"]
    return "stationary" if stationary else numeric(f"{name} in {path}", M)


def _divided(parts: dict[str, Any]) -> dict[str, Any]:
    """Turn E x+ = A x + B u + G w into standard form. Without G, the noise acts on x itself."""
    if "E" not in parts:
        return parts
    pencil = Pencil(matrix("A", parts["A"]), matrix("E", parts["E"]))
    return {
        name: pencil.divide(name, matrix(name, M, "column")) if name in ("A", "B", "G") else M
        for name, M in parts.items()
        if name != "E"
    }


def load_model(
    path: str | Path, *, dt: float | None = None, continuous: bool = False, **given: Any
) -> Any:
    """Read a model from a MATLAB file of any version, an .npz file or Matrix Market files.

    Nothing is unpickled, and variables that are no part of a model are not read.

    Args:
        path: A .mat or .npz file, or a folder of files such as A.mtx. It holds A and C, and any of
            B, D, G, Q, R, S, x0, P0, diffuse, the sampling interval Ts and a mass matrix E, with
            the shapes that `Model` takes. P0 may be the text "stationary". In .mat, a matrix that
            varies has time last.
        dt: Says that the matrices are in continuous time, and samples them at this interval.
            Q is then the intensity of the noise, and R the covariance of one reading.
            A file whose Ts is not 0 is sampled already: ``dt`` may then only repeat Ts.
            By default the matrices are in discrete time, unless the file says otherwise.
        continuous: True returns a `ContinuousModel`, and does not sample. False by default.
        given: Arguments of `Model` that supply or replace the file's, such as ``R=0.1``.

    Returns:
        A `Model`. It is a `ContinuousModel` with ``continuous``, for a file that was saved from
        one, and with ``dt`` for a sparse A of over 2000 states.

    Raises:
        ValueError: If the file is damaged or of an unknown kind, A, C, Q or R is lacking, the
            shapes do not fit, or ``dt`` is lacking or contradicts Ts.
        FileNotFoundError: If there is no such file.

    Notes:
        Cost: that of reading the arrays. Sampling n states, or dividing by E, takes of the order
        of n³.

        The manual has more in :doc:`/book/own-data`.

    See Also:
        `save_model`, and `from_statespace` for a model that is in Python already.

    Example:
        The file has no R, so the call gives it.

        >>> np.savez("tank.npz", A=[[0.9]], C=[[1.0]], Q=2.0)
        >>> model = rkf.io.load_model("tank.npz", R=0.5)
        >>> model.A, model.R
        (array([[0.9]]), array([[0.5]]))
    """
    return read_stored(path, **given).model(dt, continuous)


def from_statespace(system: Any, *, Q: Any, R: Any, dt: float | None = None, **given: Any) -> Model:
    """Make a model from a python-control or SciPy state-space object, which has no noises.

    Args:
        system: A ``control.StateSpace`` or a ``scipy.signal.StateSpace``. A B or D that is all
            zero is left out, so a system with neither gives a model without inputs.
        Q: The covariance of the process noise, (noises, noises), as for `Model`. For a system in
            continuous time it is the noise's intensity.
        R: The covariance of one reading's noise, (sensors, sensors).
        dt: The interval at which to sample a continuous system, whose inputs are held between
            samples. A discrete system needs none, and takes only its own.
        given: Other arguments of `Model`, such as G, S, x0 and P0.

    Returns:
        A `Model`, in discrete time.

    Raises:
        ValueError: If ``system`` is no state-space object, ``dt`` is lacking or contradicts the
            system's, or the shapes do not fit.

    Notes:
        Cost: of the order of n³ to sample n states, and otherwise a copy of the matrices.

        Chapter: :doc:`/notebooks/linear_systems`.

    See Also:
        `to_control` and `to_scipy`, which go the other way.

    Example:
        An integrator gathers noise of intensity 2 for half a second.

        >>> from scipy.signal import StateSpace
        >>> rkf.io.from_statespace(StateSpace(0, 1, 1, 0), Q=2, R=1, dt=0.5).Q
        array([[1.]])
    """
    if not all(hasattr(system, name) for name in (*"ABCD", "dt")):
        raise ValueError(f"system is a {type(system).__name__}; expected a state-space object")
    if not system.dt and dt is None:
        raise ValueError("the system is in continuous time; give the sampling interval dt")
    Ts = -1 if system.dt is True else system.dt
    parts = {name: getattr(system, name) for name in "ABCD"}
    parts |= {name: None for name in "BD" if not np.any(parts[name])}
    return sampled(Model(Q=Q, R=R, **parts | given), still_to_sample("the system", Ts, dt))


def _abcd(model: Any, dt: float) -> tuple[Any, ...]:
    """A, B, C, D and the sampling interval."""
    if found := in_continuous_time(model):
        if dt not in (1.0, found.dt):
            raise ValueError(f"dt is {dt}; expected the model's own, {found.dt}")
        dt = found.dt or dt
    model = with_arrays(model, "a state-space object")
    model.require_constant("ABCD", "a state-space object")
    m = max(model.n_inputs, 1)
    B = np.zeros((model.n_states, m)) if model.B is None else model.B
    D = np.zeros((model.n_sensors, m)) if model.D is None else model.D
    return *(np.array(dense(M)) for M in (model.A, B, model.C, D)), dt


def to_control(model: Model, dt: float = 1.0) -> Any:
    """Give python-control a model's system from the inputs to the readings, without the noises.

    Args:
        model: A `Model` or a `ContinuousModel`, with constant A, B, C and D. One without inputs
            gets a single input that does nothing.
        dt: The sampling interval that the system is to state; 1 by default. A `ContinuousModel`
            is sampled at its own.

    Returns:
        A ``control.StateSpace`` in discrete time, with dense matrices.

    Raises:
        ValueError: If the matrices vary, or ``dt`` contradicts the model's.

    Notes:
        Cost: an n × n array for n states, and of the order of n³ to sample them.

        Chapter: :doc:`/notebooks/linear_systems`.

    See Also:
        `to_scipy`, and `from_statespace`, which goes the other way.

    Example:
        >>> system = rkf.io.to_control(rkf.Model(A=0.5, B=1, C=1, Q=1, R=1), dt=0.1)
        >>> system.dt, float(system.dcgain())
        (0.1, 2.0)
    """
    import control

    return control.ss(*_abcd(model, dt))


def to_scipy(model: Model, dt: float = 1.0) -> Any:
    """Give SciPy a model's system from the inputs to the readings, without the noises.

    Args:
        model: A `Model` or a `ContinuousModel`, with constant A, B, C and D. One without inputs
            gets a single input that does nothing.
        dt: The sampling interval that the system is to state; 1 by default. A `ContinuousModel`
            is sampled at its own.

    Returns:
        A ``scipy.signal.StateSpace`` in discrete time, with dense matrices.

    Raises:
        ValueError: If the matrices vary, or ``dt`` contradicts the model's.

    Notes:
        Cost: an n × n array for n states, and of the order of n³ to sample them.

        Chapter: :doc:`/notebooks/linear_systems`.

    See Also:
        `to_control`, and `from_statespace`, which goes the other way.

    Example:
        >>> system = rkf.io.to_scipy(rkf.Model(A=0.5, B=1, C=1, Q=1, R=1))
        >>> times, (response,) = system.step(n=4)
        >>> response.ravel()
        array([0.  , 1.  , 1.5 , 1.75])
    """
    from scipy.signal import StateSpace

    *matrices, dt = _abcd(model, dt)
    return StateSpace(*matrices, dt=dt)


def save_model(model: Model | ContinuousModel, path: str | Path, **more: Any) -> None:
    """Write a model to a file that `load_model` and the command line open.

    A sparse model stays sparse in .mat, and in .npz if it has over 2000 states. A file of the
    same name is replaced only once the new one is whole.

    Args:
        model: A `Model`, or a `ContinuousModel`, which is written in continuous time with its E
            and dt. An operator is written as an array.
        path: The file. Its name ends in .npz or .mat, which chooses the format.
        more: Other arrays to store, by name, such as a target ``L``. A name given as None is
            left out, even if the model has it.

    Raises:
        ValueError: If the name has another ending, the model is nonlinear, or a matrix is a
            function of k or changes size.

    Notes:
        Cost: that of writing the arrays.

        The manual has more in :doc:`/book/own-data`.

    See Also:
        `load_model`.

    Example:
        >>> rkf.io.save_model(rkf.Model(A=0.9, C=1, Q=2, R=0.5), "tank.mat")
        >>> rkf.io.load_model("tank.mat").Q
        array([[2.]])
    """
    arrays: dict[str, Any] = {}
    if found := in_continuous_time(model):
        arrays = {"E": found.E, "Ts": 0, INTERVAL: found.dt}
    model = found.rates if found else require_model("model", model)
    for name in NAMES:
        owner = found if found and name in "ABG" else model
        M: Any = "stationary" if name == "P0" and model.stationary else getattr(owner, name)
        if isinstance(M, Varying):
            steps = [dense(getattr(model.at(k), name)) for k in range(model.horizon or 0)]
            if len({step.shape for step in steps}) != 1:
                raise ValueError(f"{name} is a function of k, or changes size, and cannot be saved")
            M = np.array(steps)
        if M is not None:
            arrays[name] = dense(M) if isinstance(M, LinearOperator) else M
    if model.diffuse:
        arrays["diffuse"] = np.isin(np.arange(model.n_states), model.diffuse)
    arrays = {name: M for name, M in (arrays | more).items() if M is not None}
    write_arrays(Path(path), {"rkf_format": FORMAT} | arrays)
