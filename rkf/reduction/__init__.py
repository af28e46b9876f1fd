"""Balanced truncation."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, __name__)
