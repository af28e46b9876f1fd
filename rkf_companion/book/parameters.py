"""Giving a reader's values the types of a chapter's defaults. Text is never evaluated."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, MutableMapping
from pathlib import Path
from typing import Any, get_args

import yaml

from rkf_companion.book.chapters import Chapter, chapter, unknown

# An entry of a list: quoted, or bare. A bare one is text, whatever #, * or : would mean to YAML.
_ITEM = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:''|[^'])*')|[^\[\],\s][^\[\],]*""")


def read_file(path: Path) -> dict[str, Any]:
    """A YAML mapping, with every scalar left as text until its type is known."""
    try:
        found = yaml.load(path.read_bytes(), Loader=yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if found is not None and not isinstance(found, dict):
        raise ValueError(f"{path} must hold lines of the form name: value")
    return found or {}


def assignments(items: Iterable[str]) -> dict[str, str]:
    """``name=value`` arguments as a mapping."""
    found = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not equals:
            raise ValueError(f"{item!r} has no '='; expected name=value")
        if name.strip() in found:
            raise ValueError(f"{name} is given twice")
        found[name.strip()] = value
    return found


def typed(found: Chapter, given: Mapping[str, Any]) -> dict[str, Any]:
    """The given values, checked against the chapter's parameters."""
    known = found.parameters
    for name in given:
        if name not in known:
            raise unknown(f"parameter of {found.name}", name, known)
    return {name: _like(name, value, known[name].default) for name, value in given.items()}


def convert_parameters(variables: MutableMapping[str, Any], /, **types: Any) -> None:
    """Give a notebook's variables these types, or refuse one by its name.

    >>> given = {"orders": "[2, 4]", "dt": 1}
    >>> convert_parameters(given, orders=list[int], dt=float)
    >>> given
    {'orders': [2, 4], 'dt': 1.0}
    """
    for name, kind in types.items():
        example = [entry() for entry in get_args(kind)] or kind()
        variables[name] = _like(name, variables[name], example)


def edition(path: Path) -> dict[str, dict[str, Any]]:
    """A file of ``chapter: {name: value}`` entries, checked."""
    found = {}
    for name, given in read_file(path).items():
        if not isinstance(given, dict):
            raise ValueError(f"{path}: {name} must be a chapter, with its parameters below it")
        found[name] = typed(chapter(name), given)
    return found


def as_list(name: str, value: Any) -> list[Any]:
    """A list from YAML, or from text such as ``1, 2`` or ``[1, 2]``."""
    if isinstance(value, str):
        source = value if value.lstrip().startswith("[") else f"[{value}]"
        source = _ITEM.sub(
            lambda m: m[0] if m[1] else json.dumps(m[0].rstrip(), ensure_ascii=False), source
        )
        try:
            value = yaml.load(source, Loader=yaml.BaseLoader)
        except yaml.YAMLError:
            raise ValueError(f"{name} is {value!r}; expected a list such as [1, 2]") from None
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _like(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, list):
        return [_like(f"an entry of {name}", item, default[0]) for item in as_list(name, value)]
    if isinstance(default, str):
        if not isinstance(value, str | os.PathLike):
            raise ValueError(f"{name} is {value!r}; expected text")
        return os.fspath(value)
    if isinstance(default, bool):
        words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
        if str(value).lower() not in words:
            raise ValueError(f"{name} is {value!r}; expected true or false")
        return words[str(value).lower()]
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} is {value!r}; expected a finite number")
    if isinstance(default, float):
        return number
    if not number.is_integer():
        raise ValueError(f"{name} is {value!r}; expected a whole number")
    return int(value) if str(value).isdigit() else int(number)
