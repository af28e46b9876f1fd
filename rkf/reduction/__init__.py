"""Balanced truncation, and the routes to a Gramian."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, __name__)
