"""The parts of `rkf.fit`: what is fitted, the search, and the judgement of where it stops."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, __name__)
