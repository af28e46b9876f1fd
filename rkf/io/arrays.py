"""Named arrays from MATLAB, NumPy, Matrix Market and NetCDF files. Nothing is unpickled."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from rkf.io import matlab, netcdf
from rkf.io.stored import Catalogue, NotAnArrayError, fits
from rkf.models.pencil import LARGE
from rkf.support.files import replacing
from rkf.support.matrices import Array, dense, numbers
from rkf.support.memory import TooLargeError, require_states

_SPARSE = "data", "indices", "indptr", "shape"  # in .npz, a sparse A is A/data, A/indices, ...


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """The readers fail on a damaged file in many ways; all mean the same to a user."""
    faults = OSError, ValueError, TypeError, KeyError, IndexError, EOFError, OverflowError
    try:
        yield
    except (TooLargeError, NotAnArrayError):
        raise
    except (
        *faults,
        zipfile.BadZipFile,
        zlib.error,
        struct.error,
        scipy.io.matlab.MatReadError,
    ) as error:
        raise ValueError(f"{path} cannot be read: {error}") from None


def catalogue(path: Path) -> Catalogue:
    """The arrays in a file or a Matrix Market folder, by name."""
    path.stat()  # a missing file is reported as that
    kind = "folder" if path.is_dir() else path.suffix.lower()
    readers = {
        "folder": _market,
        ".mat": matlab.variables,
        ".npz": _npz,
        ".npy": _npy,
        ".nc": netcdf.variables,
    }
    if kind not in readers:
        raise ValueError(
            f"{path} is of an unknown kind; expected .mat, .npz, .npy, .nc, or a folder of "
            "Matrix Market files such as A.mtx"
        )
    with _reading(path):
        return {name: _reading(path)(read) for name, read in readers[kind](path).items()}


def _market(folder: Path) -> Catalogue:
    def read(file: Path) -> Any:
        rows, columns, entries, *_ = scipy.io.mminfo(file)
        fits(file.name, entries)
        require_states(max(rows, columns), f"reading {file.name}")
        return scipy.io.mmread(file)

    files = [f for f in folder.iterdir() if f.name.lower().endswith((".mtx", ".mtx.gz"))]
    return {file.name.split(".")[0]: partial(read, file) for file in sorted(files)}


def _array(name: str, stream: Any) -> Array:
    version = np.lib.format.read_magic(stream)
    first = version == (1, 0)
    header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(stream)
    if dtype.hasobject:
        raise ValueError(
            f"{name} is a pickled object, which is never loaded. Save it as a plain array, or "
            "put sparse matrices in a .mat file or a Matrix Market folder"
        )
    fits(name, prod(shape))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _npz(path: Path) -> Catalogue:
    def read(member: str) -> Array:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return _array(member.removesuffix(".npy"), stream)

    def read_sparse(name: str) -> Any:
        *rows, shape = (read(f"{name}/{part}.npy") for part in _SPARSE)
        require_states(int(shape.max()), f"reading {name}")
        found = sparse.csr_array(tuple(rows), shape=tuple(shape.tolist()))
        found.check_format()
        return found

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    arrays: Catalogue = {name.removesuffix(".npy"): partial(read, name) for name in members}
    for name in [key.removesuffix("/indptr") for key in arrays if key.endswith("/indptr")]:
        arrays = {key: found for key, found in arrays.items() if not key.startswith(f"{name}/")}
        arrays[name] = partial(read_sparse, name)
    return arrays


def _npy(path: Path) -> Catalogue:
    def read() -> Array:
        with path.open("rb") as stream:
            return _array(path.name, stream)

    return {path.stem: read}


def is_text(value: Any) -> bool:
    """Whether a file's array holds text."""
    return value.dtype.kind in "US"


def numeric(name: str, value: Any) -> Any:
    """A file's array, unless it is text, which is never taken for the number that it spells."""
    if is_text(value):
        raise ValueError(f"{name} is text; expected numbers")
    return value


def read_field(path: str | Path, variable: str = "") -> Array:
    """Read a measured field, such as a map of temperatures at each of many times.

    NetCDF is read by the CF conventions: packed values are scaled, fill values and those outside
    the valid range are missing, and an axis named time is moved to the front.

    Args:
        path: A .nc, .npy, .npz or .mat file. In a .mat array of three axes, time is last.
        variable: The field's name. It may be left out if the file holds one array, or is NetCDF
            with one field beside its coordinates.

    Returns:
        An array of floats, (times, ...), with one or more axes for the places, and NaN where a
        value is missing.

    Raises:
        ValueError: If the file is damaged or of an unknown kind, ``variable`` does not pick out an
            array of numbers with two or more axes, or a value looks like an undeclared fill.
        FileNotFoundError: If there is no such file.

    Notes:
        Cost: the field is read whole, and needs room for about four copies of itself.

        Chapter: :doc:`/notebooks/measured_field`.

    See Also:
        `read_readings` for a table, and `load_model`.

    Example:
        >>> np.savez("sea.npz", sst=np.full((12, 3, 4), 20.5), lat=[-5, 0, 5])
        >>> rkf.io.read_field("sea.npz", "sst").shape
        (12, 3, 4)
    """
    arrays = catalogue(Path(path))
    names = list(arrays)
    if not variable and len(names) > 1 and Path(path).suffix.lower() == ".nc":
        names = _reading(Path(path))(netcdf.fields)(Path(path)) or names
    if not variable and len(names) == 1:
        variable = names[0]
    if variable not in arrays:
        raise ValueError(f"variable is {variable!r}; {path} holds {', '.join(names) or 'nothing'}")
    field = numbers(variable, numeric(f"{variable} in {path}", arrays[variable]()), gaps=True)
    if field.ndim < 2:
        raise ValueError(f"{variable} has shape {field.shape}; expected time, and then places")
    sizes = np.abs(field[np.isfinite(field) & (field != 0)])
    top = sizes.max(initial=0)
    if top > 1e18 and 0 < sizes[sizes < top].max(initial=0) < 1e-6 * top:
        raise ValueError(
            f"{variable} in {path} holds {top:.3g}, far beyond its other values, which looks "
            "like a fill value; store NaN there, or declare it as missing_value"
        )
    return field


def check_name(path: Path) -> None:
    """Refuse a name that `write_arrays` cannot live up to."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{path} is of an unknown kind; expected a name ending in .npz or .mat")


def write_arrays(path: Path, arrays: Mapping[str, Any], small: int = LARGE) -> None:
    """Write named arrays, time first, as .npz or .mat.

    In .npz, a sparse matrix stays sparse only if both its sizes are above ``small``.
    """
    check_name(path)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        if path.suffix.lower() == ".npz":
            plain: Any = {}
            for key, M in arrays.items():
                if sparse.issparse(M) and min(M.shape) > small:
                    M = sparse.csr_array(M)
                    plain |= {f"{key}/{part}": getattr(M, part) for part in _SPARSE}
                else:
                    plain[key] = dense(M) if sparse.issparse(M) else M
            np.savez(stream, allow_pickle=False, **plain)
        else:
            last = {k: np.moveaxis(M, 0, -1) if np.ndim(M) == 3 else M for k, M in arrays.items()}
            scipy.io.savemat(stream, last, oned_as="column")
