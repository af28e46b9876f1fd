"""The filters of ``rkf filter``, built from its options."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import numpy as np

import rkf
from rkf.io.models import read_matrices
from rkf.models.linear import Model
from rkf.support.matrices import dense, indices, selection

_BALANCING = "inputs", "input_size", "order", "target", "within"
# For each method: its class, the options that it needs, and those that it may take.
METHODS: dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]] = {
    "kalman": ("KalmanFilter", (), ()),
    "smoother": ("KalmanFilter", (), ()),
    "balanced": ("BalancedFilter", (), _BALANCING),
    "reduced-model": ("ReducedModelFilter", (), _BALANCING),
    "localized": ("LocalizedFilter", ("local",), ("complement",)),
    "residual-balanced": ("ResidualBalancedFilter", ("local", "order"), ()),
    "static": ("StaticFilter", (), ("local",)),
    "optimal-projection": ("OptimalProjectionFilter", ("target",), ("form",)),
    "subspace": ("SubspaceFilter", ("order", "target"), ("form",)),
    "constrained": ("ConstrainedFilter", ("injection",), ("target",)),
    "adaptive": ("AdaptiveEstimator", ("target", "z"), ("injection", "order", "update")),
    "ensemble": ("EnsembleFilter", ("order",), ("inflation", "seed")),
    "reduced-rank": ("ReducedRankFilter", ("order",), ()),
    "downdate": ("DowndateFilter", ("order",), ()),
    "none": ("FixedGainFilter", (), ()),
}
_RENAMED = {
    ("constrained", "target"): "weight",
    ("adaptive", "order"): "nc",
    ("ensemble", "order"): "members",
    ("reduced-rank", "order"): "rank",
    ("downdate", "order"): "rank",
}
_IN_FILE = {"target": "L", "injection": "Gamma"}


def index_list(option: str, text: str, size: int) -> Any:
    """Indices from text such as ``0-4,7``."""
    found: list[int] = []
    for part in text.strip("[]").split(","):
        match = re.fullmatch(r"\s*(\d+)(?:-(\d+))?\s*", part)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < size:
            raise ValueError(
                f"{option} has {part!r}; expected states from 0 to {size - 1}, as 0-4,7"
            )
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return indices(option, found, size)


def build(model: Model, args: Namespace) -> Any:
    """The filter that the options describe. An option that it would not use is refused."""
    class_name, needed, optional = METHODS[args.method]
    if args.method == "smoother" and (args.order, args.within) != (None, None):
        class_name, needed, optional = METHODS["reduced-model"]
    if optional == _BALANCING and (args.order, args.within, args.target) == (None, None, None):
        raise ValueError(f"--method {args.method} needs --order or --within")
    every = {name for _, *groups in METHODS.values() for group in groups for name in group}
    given = {name: value for name in sorted(every) if (value := getattr(args, name)) is not None}
    for name in given:
        if name not in needed + optional:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to --method {args.method}")
    for name in needed:
        if name not in given:
            if name not in _IN_FILE or not read_matrices(args.model, [_IN_FILE[name]]):
                raise ValueError(f"--method {args.method} needs --{name}")
            given[name] = _IN_FILE[name]
    if "local" in given:
        given["local"] = index_list("--local", given["local"], model.n_states)
        if args.method == "static":
            given["covariance"] = "closed-loop"
    for name in set(_IN_FILE) & set(given):
        given[name] = matrix_option(name, given[name], model, args)
    given.pop("z", None)
    options = {_RENAMED.get((args.method, name), name): value for name, value in given.items()}
    f = getattr(rkf, class_name)(model, **options)
    if args.steady and args.method in ("smoother", "adaptive"):
        raise ValueError(f"--steady does not apply to --method {args.method}")
    return f.steady() if args.steady else f


def named_matrix(option: str, name: str, args: Namespace) -> Any:
    """The matrix of the model's file that an option names."""
    found = read_matrices(args.model, [name])
    if not found:
        raise ValueError(f"--{option} is {name!r}, but {args.model} holds no such matrix")
    return found[name]


def matrix_option(option: str, text: str, model: Model, args: Namespace) -> Any:
    """A matrix of the model's file by name, or the one that picks out some states."""
    if text[:1].isalpha():
        return named_matrix(option, text, args)
    columns = dense(selection(model.n_states, index_list(f"--{option}", text, model.n_states)))
    return columns if option == "injection" else np.transpose(columns)
