"""A student's own library: mykf.py, in the working folder, which grows from lab to lab."""

from __future__ import annotations

import ast
import dis
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from textwrap import dedent
from types import CodeType, FunctionType, ModuleType
from typing import Any

from rkf.support.files import replacing
from rkf_companion.course.checks import NotYet

FILE = Path("mykf.py")
STAND_IN = "  # a stand-in"  # ends the first line of a function that the student has yet to write
_HEAD = '"""My Kalman filtering library."""\n'
_stand_ins: set[Callable[..., Any]] = set()


def keep(*functions: FunctionType) -> None:
    """Save functions in the library, with the imports and the other functions that they use.

    A function of the same name there is replaced. The rest of the file stays as it is.
    """
    source = _read()
    imports, saved, waiting = set(), set(), list(functions)
    while waiting:
        function = waiting.pop(0)
        if function.__name__ in saved:
            continue
        saved.add(function.__name__)
        code = _source(function)
        if function in functions or function not in _stand_ins or not _find(source, function):
            source = _put(source, function, code)
        for name, value in _used(function):
            if line := _import(name, value):
                imports.add(line)
            elif not (isinstance(value, FunctionType) and value.__name__ == name):
                raise NotYet(
                    f"{function.__name__} uses `{name}` from this notebook, so it would not work "
                    "in your library. It should use only its arguments and other functions."
                )
            elif value.__globals__ is function.__globals__:  # else it came from the library
                waiting.append(value)
    lines = source.splitlines(keepends=True)
    top = _after_preamble(source)
    lines[top:top] = sorted({f"{line}\n" for line in imports} - set(lines))
    with replacing(FILE) as scratch:
        scratch.write_text("".join(lines), encoding="utf-8")
    print(f"Saved in {FILE}: {', '.join(function.__name__ for function in functions)}.")


def mine(stand_in: FunctionType) -> Callable[..., Any]:
    """As a decorator: the library's function of this name, or else the one decorated."""
    source, name = _read(), stand_in.__name__
    found = _find(source, stand_in)
    if found is None or source.splitlines()[found.lineno - 1].endswith(STAND_IN):
        print(f"{name} is not in your library yet, so the one here stands in.")
        _stand_ins.add(stand_in)
        return stand_in
    names: dict[str, Any] = {"__name__": FILE.stem}
    exec(compile(source, str(FILE.resolve()), "exec"), names)
    print(f"{name} is your own, from {FILE}.")
    return names[name]


def _read() -> str:
    source = FILE.read_text(encoding="utf-8") if FILE.exists() else _HEAD
    try:
        ast.parse(source)
    except SyntaxError as error:
        raise NotYet(f"{FILE} has a syntax error on line {error.lineno}; mend it first.") from None
    return source.rstrip("\n") + "\n"


def _find(source: str, function: FunctionType) -> ast.FunctionDef | None:
    defined = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    return {node.name: node for node in defined}.get(function.__name__)


def _source(function: FunctionType) -> str:
    code = dedent(inspect.getsource(function)).rstrip() + "\n"
    code = re.sub(r"(?m)^ *# (BEGIN|END) SOLUTION\n", "", code)
    if function in _stand_ins:
        return code[code.index("def ") :].replace("\n", f"{STAND_IN}\n", 1)
    return code


def _put(source: str, function: FunctionType, code: str) -> str:
    old = _find(source, function)
    if old is None:
        return f"{source}\n\n{code}"
    lines = source.splitlines(keepends=True)
    first = old.decorator_list[0].lineno if old.decorator_list else old.lineno
    lines[first - 1 : old.end_lineno] = [code]
    return "".join(lines)


def _used(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The names of the notebook that a function's body, defaults and annotations use."""
    codes = [compile(dedent(inspect.getsource(function)), "", "exec", dont_inherit=True)]
    for depth, code in enumerate(codes):
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        for step in dis.get_instructions(code):
            loads = step.opname == ("LOAD_GLOBAL" if depth else "LOAD_NAME")
            if loads and function.__globals__.get(step.argval, mine) is not mine:
                yield step.argval, function.__globals__[step.argval]


def _import(name: str, value: Any) -> str | None:
    """The line that imports a value under a name, if it comes from a package."""
    if isinstance(value, ModuleType):
        return f"import {name}" if value.__name__ == name else f"import {value.__name__} as {name}"
    home = getattr(value, "__module__", None)
    if home in ("__main__", FILE.stem) or isinstance(value, FunctionType) and not home:
        return None
    own = getattr(value, "__name__", name)
    # The shortest path to it is the public one. Numbers and ufuncs do not name their module.
    parts = home.split(".") if isinstance(home, str) else []
    paths = [".".join(parts[: i + 1]) for i in range(len(parts))]
    for path in [*paths, "numpy", "math", "scipy.special"]:
        if getattr(sys.modules.get(path), own, _import) is value:
            return f"from {path} import {own}" + f" as {name}" * (own != name)
    return None


def _after_preamble(source: str) -> int:
    """The number of lines in the docstring and the imports at the top."""
    end = 0
    for i, node in enumerate(ast.parse(source).body):
        docstring = i == 0 and isinstance(node, ast.Expr)
        if not (docstring or isinstance(node, ast.Import | ast.ImportFrom)):
            break
        end = node.end_lineno or end
    return end
