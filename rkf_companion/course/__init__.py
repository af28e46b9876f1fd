"""The course: labs, slides, problem sets and their marking."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, "rkf.course")
