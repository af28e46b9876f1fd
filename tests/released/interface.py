"""Describes the importable rkf. It uses only released paths, so that it can describe a release."""

import ast
import inspect
import pkgutil
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import rkf
from rkf import cli
from rkf.companion.chapters import chapters


def arguments(function):
    """Each argument as its name, how it may be passed and its default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [f"{p.name} {p.kind.name}" + f" {p.default!r}" * has_plain_default(p) for p in found]


def has_plain_default(parameter):
    return isinstance(parameter.default, int | float | str | tuple | None)


def defined(module):
    """The public names that a module's own source binds."""
    names = list(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (n for n in ast.walk(node) if isinstance(getattr(n, "ctx", 0), ast.Store))
            names += [n.id for n in stored if hasattr(module, getattr(n, "id", ""))]
    return sorted({name for name in names if not name.startswith("_")})


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("rkf")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def modules():
    for top in filter(find_spec, ["rkf", "rkf_companion"]):
        folder = Path(import_module(top).__file__).parent
        if folder.parent == Path(rkf.__file__).parent.parent:  # and not another release's
            yield top
            yield from (info.name for info in pkgutil.walk_packages([str(folder)], f"{top}."))


def names():
    """Each name as module:name or module:Class.member, with its arguments."""
    found = {}
    for path in modules():
        module = import_module(path)
        found[f"{path}:"] = []
        for name in defined(module):
            value = getattr(module, name)
            ours = getattr(value, "__module__", "").startswith("rkf")
            found[f"{path}:{name}"] = arguments(value) if ours else []
            if ours and inspect.isclass(value) and value.__module__ == path:
                for member in members(value):
                    found[f"{path}:{name}.{member}"] = arguments(getattr(value, member))
    return found


def flags():
    """For each command and flag, the values that it is limited to."""
    commands = cli.parser()._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": list(action.choices or ())
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


def parameters():
    return {f"{c.name} {name}": p.default for c in chapters() for name, p in c.parameters.items()}
