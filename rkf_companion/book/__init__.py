"""The book's tools: running chapters, stating claims, drawing figures and building the site."""

from functools import partial

from rkf.support import moved

__getattr__ = partial(moved.attribute, "rkf.companion")
