"""Released import paths that have moved. Each still imports, and is the object at its new home."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Modules and packages. A package takes with it those of its modules that are not listed.
MOVED = {
    "rkf.analysis": "rkf.engine.exact_error",
    "rkf.balancing": "rkf.reduction.balancing",
    "rkf.cli": "rkf_companion.cli",
    "rkf.companion": "rkf_companion.book",
    "rkf.companion.commands": "rkf_companion.cli.book_commands",
    "rkf.course": "rkf_companion.course",
    "rkf.course.library": "rkf_companion.course.student_module",
    "rkf.course.record": "rkf_companion.course.manifest",
    "rkf.course.sources": "rkf_companion.course.problem_files",
    "rkf.covariance": "rkf.support.covariance",
    "rkf.engine.blocked": "rkf.engine.linear_recurrence",
    "rkf.engine.careful": "rkf.engine.joseph",
    "rkf.engine.compiled.leaps": "rkf.engine.compiled.batches",
    "rkf.engine.compiled.regression": "rkf.engine.augmented",
    "rkf.engine.roots": "rkf.engine.square_root_update",
    "rkf.engine.separation": "rkf.engine.diffuse",
    "rkf.engine.shortcut": "rkf.engine.fast_paths",
    "rkf.engine.vague": "rkf.engine.diffuse",
    "rkf.files": "rkf.support.files",
    "rkf.filters.base": "rkf.engine.linear_filter",
    "rkf.filters.blocked": "rkf.engine.linear_recurrence",
    "rkf.filters.descent": "rkf.filters.targeted.descent",
    "rkf.filters.loop": "rkf.engine.loop",
    "rkf.filters.optimal_projection": "rkf.filters.targeted.optimal_projection",
    "rkf.filters.predictor": "rkf.engine.predictor",
    "rkf.filters.record": "rkf.engine.record",
    "rkf.filters.schedule": "rkf.engine.schedule",
    "rkf.filters.steady_design": "rkf.filters.targeted.steady_design",
    "rkf.filters.step": "rkf.engine.step",
    "rkf.filters.subspace": "rkf.filters.targeted.subspace",
    "rkf.gramians": "rkf.models.gramians",
    "rkf.io.body": "rkf_companion.tables.data_rows",
    "rkf.io.cells": "rkf_companion.tables.cells",
    "rkf.io.columns": "rkf_companion.tables.columns",
    "rkf.io.commands": "rkf_companion.cli.model_commands",
    "rkf.io.future": "rkf_companion.tables.extrapolation",
    "rkf.io.gaps": "rkf_companion.tables.gaps",
    "rkf.io.headings": "rkf_companion.tables.headings",
    "rkf.io.methods": "rkf_companion.cli.methods",
    "rkf.io.numerals": "rkf_companion.tables.numerals",
    "rkf.io.plots": "rkf_companion.cli.plots",
    "rkf.io.readings": "rkf_companion.tables.readings",
    "rkf.io.table": "rkf_companion.tables.table",
    "rkf.io.times": "rkf_companion.tables.times",
    "rkf.matrices": "rkf.support.matrices",
    "rkf.memory": "rkf.support.memory",
    "rkf.model": "rkf.models.linear",
    "rkf.noise": "rkf.models.noise",
    "rkf.reduction.adi": "rkf.models.adi",
    "rkf.reduction.gramians": "rkf.models.gramians",
    "rkf.reduction.shifts": "rkf.models.shifts",
    "rkf.sampling": "rkf.models.sampling",
    "rkf.signals": "rkf.models.signals",
    "rkf.simulation": "rkf.models.simulation",
    "rkf.stability": "rkf.support.stability",
    "rkf.triple": "rkf.reduction.input_output",
    "rkf.tuning.likelihood.summit": "rkf.tuning.likelihood.optimum",
}

# Classes and functions that have left a module which stays, with the module that now holds them.
MOVED_NAMES = {
    "rkf.filters.square_root.EnsembleFilter": "rkf.filters.ensemble",
    "rkf.filters.square_root.ReducedRankFilter": "rkf.filters.reduced_rank",
    "rkf.filters.square_root.gaspari_cohn": "rkf.filters.tapers",
    "rkf.io.Readings": "rkf_companion.tables.table",
    "rkf.io.read_readings": "rkf_companion.tables.readings",
}


def home(path: str) -> str | None:
    """The module that an old path stands for; None if the path has not moved."""
    package, _, name = path.rpartition(".")
    if path in MOVED or package not in MOVED:
        return MOVED.get(path)
    new = f"{MOVED[package]}.{name}"
    return new if find_spec(new) else None


class Finder:
    """Answers an import of an old path. It stands in ``sys.meta_path``."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if home(name) else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever it finds under the name afterwards.
        sys.modules[module.__name__] = import_module(str(home(module.__name__)))


def attribute(module: str, name: str) -> Any:
    """The ``__getattr__`` of a module, given its released path: it finds what has left it."""
    path = f"{module}.{name}"
    if path in MOVED_NAMES:
        return getattr(import_module(MOVED_NAMES[path]), name)
    if path not in MOVED:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return import_module(MOVED[path])
