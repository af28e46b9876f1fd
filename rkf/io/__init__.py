"""Users' own models, readings and fields, from files and from other libraries."""

from functools import partial
from typing import TYPE_CHECKING

from rkf.io.arrays import read_field
from rkf.io.models import from_statespace, load_model, save_model, to_control, to_scipy
from rkf.support import moved

if TYPE_CHECKING:  # `moved` finds these two when they are first used
    from rkf_companion.tables.readings import read_readings
    from rkf_companion.tables.table import Readings

__getattr__ = partial(moved.attribute, __name__)

__all__ = [
    "Readings",
    "from_statespace",
    "load_model",
    "read_field",
    "read_readings",
    "save_model",
    "to_control",
    "to_scipy",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
