"""The options that say which model a command works on."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

from rkf.cli import methods
from rkf.io.models import (
    load_model,
    read_matrices,
    stored_interval,
)
from rkf.models.linear import Model


def numbers_given(args: Namespace) -> dict[str, Any]:
    """--Q and its like: a number, or a list of them."""
    found = {}
    for name in ("Q", "R", "P0", "x0"):
        if (text := getattr(args, name)) is not None:
            try:
                values = [float(part) for part in text.strip("[]").split(",")]
            except ValueError:
                raise ValueError(f"--{name} is {text!r}; expected a number, or 1,2,3") from None
            found[name] = values[0] if len(values) == 1 else values
    return found


def protect(outputs: list[Path | None], inputs: list[Any]) -> None:
    """Refuse to write over an input."""
    sources = [Path(given).resolve() for given in inputs if given is not None]
    for output in filter(None, outputs):
        if output.resolve() in sources:
            raise ValueError(f"{output} is also an input or another output; choose another name")
        sources.append(output.resolve())


def interval(args: Namespace) -> float | None:
    """The sampling interval that the model's file holds, if any."""
    Ts = stored_interval(args.model)
    if Ts and args.continuous:
        raise ValueError(f"--continuous is given, but {args.model} is sampled, with Ts = {Ts:g}")
    return Ts


def load(args: Namespace) -> Model:
    """The model that a command is to filter with."""
    interval(args)
    if args.continuous and args.dt is None:
        raise ValueError("--continuous needs --dt, the time between readings")
    given = numbers_given(args)
    if args.diffuse == "all":
        given["diffuse"] = True
    elif args.diffuse is not None:
        n = (1, *read_matrices(args.model, ["A"])["A"].shape)[-1]
        given["diffuse"] = methods.index_list("--diffuse", args.diffuse, n)
    return load_model(args.model, dt=args.dt, **given)
