"""The variables of a NetCDF file, with missing and packed values as the CF conventions have them.

The rules are written out because each library leaves out some: xarray ignores the valid range and
the default fill, and netCDF4 a missing value of another type than the data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from rkf.io.stored import Catalogue, fits, hdf5, text, values
from rkf.support.matrices import Array

# What NetCDF leaves where nothing was written. Every value of a single byte may be data.
_UNWRITTEN = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1}
_UNWRITTEN |= {"u8": 2**64 - 2, "f4": 15 << 119, "f8": 15 << 119}
# The attributes by which a variable names others that only describe it.
_LINKS = "coordinates", "bounds", "climatology", "cell_measures", "ancillary_variables"


def variables(path: Path) -> Catalogue:
    """A file in the classic format, or NetCDF-4."""
    with path.open("rb") as stream:
        if stream.read(3) != b"CDF":
            return hdf5(path, _node, lambda group: False)
    fits(path.name, path.stat().st_size / 4)
    with scipy.io.netcdf_file(path, mmap=False) as file:
        return {
            name: partial(_decoded, found.data, found._attributes, found.dimensions)
            for name, found in file.variables.items()
        }


def fields(path: Path) -> list[str]:
    """The variables of two or more axes that hold numbers, and are no coordinates or the like."""
    with path.open("rb") as stream:
        classic = stream.read(3) == b"CDF"
    if classic:
        with scipy.io.netcdf_file(path, mmap=False) as file:
            nodes, shared = file.variables.items(), file._attributes
            found = {name: _summary(node.data, node._attributes, shared) for name, node in nodes}
    else:
        listed = hdf5(path, lambda v: _summary(v, v.attrs, v.file.attrs), lambda group: False)
        found = {name: read() for name, read in listed.items()}
    linked = {name for _, links in found.values() for name in links}
    return [name for name, (field, _) in found.items() if field and name not in linked]


def _summary(data: Any, *attributes: Mapping[str, Any]) -> tuple[bool, list[str]]:
    """Whether a variable could be a field, and the names that it or its file links to."""
    links = " ".join(text(held[link]) for held in attributes for link in _LINKS if link in held)
    return data.ndim > 1 and data.dtype.kind in "iuf", links.split()


def _node(node: Any) -> Array:
    axes = [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in node.dims]
    return _decoded(values(node), node.attrs, axes)


def _decoded(stored: Array, attributes: Mapping[str, Any], axes: Sequence[str]) -> Array:
    """Physical values, with NaN where there is none, and the axis named time first."""
    if stored.dtype.kind not in "iuf":
        raise ValueError("the variable holds text; expected numbers")
    kind = meant = stored.dtype
    if kind.kind != "f" and "_Unsigned" in attributes:
        letter = "u" if text(attributes["_Unsigned"]).lower() == "true" else "i"
        meant = np.dtype(kind.str.replace(kind.kind, letter))
    packed = stored.view(meant)
    scale, offset = (
        float(np.ravel(attributes.get(name, usual))[0])
        for name, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    physical = packed.astype(float) * scale + offset

    def beside(name: str) -> tuple[Array, Array]:
        """The data and an attribute's values, in the same units and precision."""
        given = np.ravel(attributes[name])
        if given.dtype.kind not in "iuf":
            given = np.array(text(given).replace(",", " ").split(), dtype=float)
        if kind.kind == "f":
            with np.errstate(over="ignore"):
                coarser = np.dtype("f4") if given.dtype.str[1:] == "f4" else kind
                return packed.astype(coarser), given.astype(coarser)
        if given.dtype.kind == "f":  # a range of floats for whole numbers is in physical units
            return (physical if name.startswith("valid") else packed), given
        return packed, given.astype(kind).view(meant) if given.itemsize == kind.itemsize else given

    absent = np.zeros(stored.shape, dtype=bool)
    if kind.str[1:] in _UNWRITTEN and (kind.kind == "f" or "_FillValue" not in attributes):
        absent |= stored == kind.type(_UNWRITTEN[kind.str[1:]])
    for name in {"_FillValue", "missing_value"} & set(attributes):
        absent |= np.isin(*beside(name))
    for name in {"valid_range", "valid_min", "valid_max"} & set(attributes):
        data, limits = beside(name)
        absent |= (data < limits.min()) & (name != "valid_max")
        absent |= (data > limits.max()) & (name != "valid_min")
    times = [i for i, axis in enumerate(axes) if axis.lower() == "time"]
    field = np.where(absent, np.nan, physical)
    return np.moveaxis(field, times[0], 0) if times else field
