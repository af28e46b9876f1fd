"""Models from and to files and other libraries' state-space objects."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from rkf.io.arrays import catalogue, is_text, numeric, write_arrays
from rkf.io.stored import NotAnArrayError
from rkf.models.linear import Model
from rkf.models.sampling import sampled as sampled
from rkf.support.matrices import SMALL, Matrix, Varying, dense, matrix, numbers, positive
from rkf.support.memory import TooLargeError

FORMAT = 1  # of the files that we write, stored in them as rkf_format
NAMES = ("A", "B", "C", "D", "G", "Q", "R", "S", "x0", "P0")


def read_matrices(path: str | Path, names: Iterable[str]) -> dict[str, Any]:
    """Those of the named arrays that a file holds, in any letter case; empty ones are absent."""
    arrays = catalogue(Path(path))
    homes = [key[:-1] for key in arrays if key.lower().split(".")[-1] == "a"]
    if "" not in homes and len(set(homes)) == 1:  # the fields of one struct
        arrays |= {key.removeprefix(homes[0]): read for key, read in arrays.items()}
    if "rkf_format" in arrays and (version := np.ravel(arrays["rkf_format"]())[0]) > FORMAT:
        raise ValueError(
            f"{path} has format {version:g}, from a newer rkf; this one reads {FORMAT}"
        )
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


def stored_interval(path: str | Path) -> float | None:
    """A file's Ts: 0 for continuous time, and -1 if it is sampled at an interval not stated."""
    found = read_matrices(path, ["Ts"]).get("Ts")
    if found is None:
        return None
    Ts = numbers("Ts", numeric(f"Ts in {path}", found))
    if Ts.size > 1 and not any(key.rpartition(".")[2] == "Ts" for key in catalogue(Path(path))):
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
    given = {name: value for name, value in given.items() if value is not None}
    parts = read_matrices(path, [name for name in (*NAMES, "E", "diffuse") if name not in given])
    parts = {name: numeric(f"{name} in {path}", M) for name, M in parts.items()}
    if "diffuse" in parts:  # one flag a state, or one for all
        flags = dense(matrix("diffuse", parts["diffuse"], "row")).ravel()
        if not np.isin(flags, (0, 1)).all():
            raise ValueError(
                f"diffuse in {path} holds {flags.max():g}; expected 0 or 1 for each state"
            )
        parts["diffuse"] = flags == 1 if len(flags) > 1 else bool(flags[0])
    if "S" in parts and parts["S"].shape == parts["A"].shape and not read_matrices(path, ["Q"]):
        # The SLICOT benchmarks keep their Gramians' factors, n×n each, under the names S and R.
        parts = {name: M for name, M in parts.items() if name not in ("S", "R")}
    parts |= given
    for name in ("Q", "R", "P0", "x0"):  # MATLAB has no scalars or vectors, only thin matrices
        if name in parts and np.ndim(parts[name]) == 2 and 1 in np.shape(parts[name]):
            parts[name] = np.squeeze(dense(matrix(name, parts[name])))
    for name in ("D", "S"):  # nor does it mind a scalar 0 for a matrix of zeros
        if np.shape(parts.get(name, [0, 0])) in ((), (1, 1)) and not abs(parts[name]).sum():
            del parts[name]
    if "E" in parts:
        _divide(parts, matrix("E", parts.pop("E")))
    return parts, stored_interval(path) == 0


def _divide(parts: dict[str, Any], E: Matrix) -> None:
    """Turn E x+ = A x + B u + G w into standard form. Without G, the noise acts on x itself."""
    n = matrix("A", parts["A"]).shape[0]
    if E.shape != (n, n):
        raise ValueError(f"E has shape {E.shape}; expected {(n, n)}, like A")
    try:
        lu = splu(sparse.csc_array(E))
        probe = np.random.default_rng(0).standard_normal(n)
        singular = not np.abs(lu.solve(E @ probe) - probe).max() < 1e-5
    except RuntimeError:
        singular = True
    if singular:
        raise ValueError("E is singular; eliminate the algebraic constraints from the model first")

    def back(X: Any) -> Any:
        return lu.solve(X, "T")

    inverse = LinearOperator((n, n), lu.solve, back, lu.solve, float, back)
    for name in set("ABG") & set(parts):
        M = matrix(name, parts[name], "column")
        if M.shape[0] != n:
            raise ValueError(f"{name} has shape {M.shape}; expected {n} rows, one a state")
        large = sparse.issparse(M) and M.shape[1] > SMALL
        parts[name] = inverse @ aslinearoperator(M) if large else lu.solve(dense(M))


def load_model(path: str | Path, *, dt: float | None = None, **given: Any) -> Model:
    """A model from .mat (any version), .npz or a folder of Matrix Market files.

    Args:
        path: It holds A, C and any of B, D, G, Q, R, S, x0, P0, diffuse, Ts and a mass matrix E.
        dt: Says that the matrices are in continuous time, and samples them at this interval.
            Q is then the intensity of the noise, and R the covariance of one reading.
            A file whose Ts is not 0 is sampled already: ``dt`` may then only repeat Ts.
        given: Arguments of `Model` that supply or replace the file's, such as ``R=0.1``.
    """
    parts, continuous = read_system(path, **given)
    if continuous and dt is None:
        raise ValueError(
            f"{path} is in continuous time; give the sampling interval, as --dt or dt="
        )
    for name, meaning in (("Q", "process"), ("R", "sensor")):
        if name not in parts:
            raise ValueError(
                f"{path} has no {name}, the covariance of the {meaning} noise; give it as "
                f"--{name} or {name}="
            )
    return sampled(Model(**parts), still_to_sample(str(path), stored_interval(path), dt))


def from_statespace(system: Any, *, Q: Any, R: Any, dt: float | None = None, **given: Any) -> Model:
    """A model from a python-control or SciPy state-space object, and its noises.

    A continuous system needs ``dt``, as in `load_model`. ``given`` holds G, S, x0 and P0.

    >>> from scipy.signal import StateSpace
    >>> from_statespace(StateSpace(0, 1, 1, 0), Q=2, R=1, dt=0.5).Q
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


def _abcd(model: Model) -> tuple[Any, ...]:
    model.require_constant("ABCD", "a state-space object")
    m = max(model.n_inputs, 1)
    B = np.zeros((model.n_states, m)) if model.B is None else model.B
    D = np.zeros((model.n_sensors, m)) if model.D is None else model.D
    return tuple(np.array(dense(M)) for M in (model.A, B, model.C, D))


def to_control(model: Model, dt: float = 1.0) -> Any:
    """The python-control system from u to y, without the noises. No inputs become one idle one."""
    import control

    return control.ss(*_abcd(model), dt=dt)


def to_scipy(model: Model, dt: float = 1.0) -> Any:
    """The same as `to_control`, for ``scipy.signal``."""
    from scipy.signal import StateSpace

    return StateSpace(*_abcd(model), dt=dt)


def save_model(model: Model, path: str | Path, **more: Any) -> None:
    """Write a model, and any other named arrays, as .npz or .mat. Only .mat keeps sparsity.

    A name given as None is left out.
    """
    arrays = {}
    for name in NAMES:
        M = getattr(model, name)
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
