"""What every linear filter inherits: the loop, the record of a run and the exact error."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, __name__)
