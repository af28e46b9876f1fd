"""The options that say which model a command works on."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rkf.io.models import Stored, read_stored
from rkf_companion.cli import methods


def numbers_given(args: Namespace) -> dict[str, Any]:
    """--Q and its like: a number, or a list of them. --P0 may also be stationary."""
    found: dict[str, Any] = {}
    for name in ("Q", "R", "P0", "x0"):
        if (text := getattr(args, name)) == "stationary" and name == "P0":
            found[name] = text
        elif text is not None:
            try:
                values = [float(part) for part in text.strip("[]").split(",")]
            except ValueError:
                expected = "a number, or 1,2,3" + ", or stationary" * (name == "P0")
                raise ValueError(f"--{name} is {text!r}; expected {expected}") from None
            found[name] = values[0] if len(values) == 1 else values
    return found


def protect(outputs: list[Path | None], inputs: list[Any]) -> None:
    """Refuse to write over an input or a folder."""
    sources = [Path(given).resolve() for given in inputs if given is not None]
    for output in filter(None, outputs):
        if output.is_dir():
            raise ValueError(f"{output} is a folder; expected the name of a file")
        if output.resolve() in sources:
            raise ValueError(f"{output} is also an input or another output; choose another name")
        sources.append(output.resolve())


def check_outputs(args: Namespace, check_name: Callable[[Path], None], inputs: list[Any]) -> None:
    """Before any work is done, refuse an -o or a --plot that could not be written as named."""
    protect([args.output, args.plot], [args.model, *inputs])
    if args.output:
        check_name(args.output)
    if args.plot:
        from rkf_companion.cli import plots

        plots.check_name(args.plot)


def read(args: Namespace) -> Stored:
    """The model's file, with the options that replace its matrices."""
    G = None if args.G is None else methods.named_matrix("G", args.G, args)
    stored = read_stored(args.model, G=G, **numbers_given(args))
    if stored.Ts and args.continuous:
        raise ValueError(
            f"--continuous is given, but {args.model} is sampled, with Ts = {stored.Ts:g}"
        )
    return stored


def load(args: Namespace, stored: Stored | None = None, continuous: bool = False) -> Any:
    """The model that a command is to filter with: a `Model` or a `ContinuousModel`.

    With ``continuous`` or --G, a model that --dt is for stays in continuous time at any size.
    """
    stored = stored or read(args)
    if args.continuous and args.dt is None and stored.dt is None:
        raise ValueError("--continuous needs --dt, the time between readings")
    if args.diffuse == "all":
        stored.parts["diffuse"] = True
    elif args.diffuse is not None:
        stored.parts["diffuse"] = methods.index_list("--diffuse", args.diffuse, stored.n_states)
    if "E" in stored.parts and stored.Ts is None and args.dt is None:
        warnings.warn(
            f"{args.model} has a mass matrix E and no Ts, and is taken to be in discrete time. If "
            "it is in continuous time, give --dt",
            stacklevel=2,
        )
    unsampled = args.dt is not None and not stored.Ts
    model = stored.model(args.dt, unsampled and (continuous or args.G is not None))
    if len(model.diffuse) == model.n_states and (args.x0 or args.P0):
        raise ValueError(
            f"--{'P0' if args.P0 else 'x0'} would have no effect, since every state starts "
            "diffuse; for another start, give --P0 and no --diffuse"
        )
    return model
