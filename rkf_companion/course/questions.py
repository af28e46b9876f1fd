"""One problem as the cells of a notebook, with numbers and answers that come from a seed."""

from __future__ import annotations

import ast
import re
import zlib
from numbers import Integral
from string import ascii_lowercase
from textwrap import fill, indent
from typing import Any

import numpy as np

from rkf_companion.book.results import tags
from rkf_companion.course.problem_files import PARTS, ProblemFile

TOLERANCE = 0.005  # of a numerical answer, as instructions.txt tells the students
IMPORTS = (
    "import numpy as np\nfrom scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov"
)
_TEST = """def _hidden():
{body}
_found = _hidden()
for _ours, _yours in zip({expected}, {found}, strict=True):
    _ours, _yours = np.squeeze(_ours), np.squeeze(_yours)
    assert _yours.shape == _ours.shape, f"found the shape {{_yours.shape}}, not {{_ours.shape}}"
    np.testing.assert_allclose(_yours, _ours, rtol=1e-4, atol=1e-6 * abs(_ours).max())"""

Cell = dict[str, Any]


def question(source: ProblemFile, number: int, seed: int) -> tuple[list[Cell], dict[str, Any]]:
    """The cells of one problem, and its variables. A failed ``assert`` draws new numbers."""
    path = source.path
    rng = np.random.default_rng([seed, zlib.crc32(f"{path.parent.name}/{path.stem}".encode())])

    def pick(low: float, high: float, step: float = 1) -> float:
        return round(low + step * int(rng.integers(round((high - low) / step) + 1)), 10)

    for _ in range(200):
        names: dict[str, Any] = {"rng": rng, "pick": pick}
        exec(IMPORTS, names)
        try:
            return _expand(source, number, names), names
        except AssertionError:
            continue
    raise ValueError(f"{path} failed its own conditions in 200 draws; expected looser ones")


def worth(cell: Cell) -> int:
    """The marks that a cell carries."""
    stated = [int(tag.removeprefix("marks:")) for tag in tags(cell) if tag.startswith("marks:")]
    return sum(stated) or int("check" in tags(cell))


def _expand(source: ProblemFile, number: int, names: dict[str, Any]) -> list[Cell]:
    cells: list[Cell] = []
    parts: list[Cell] = []
    label = ""
    for kind, heading, body in source.sections:
        if kind == "verify":  # for the tests
            continue
        body = filled(body, names, prose=kind in ("problem", "text", "solution", *PARTS))
        if kind in PARTS:
            letter = ascii_lowercase[len(parts)]
            label = f"{number}{letter}"
            parts.append(new_cell("markdown", f"**({letter})** {body}") | {"marks": 0})
            cells.append(parts[-1])
        if kind == "problem":
            cells.append(new_cell("markdown", f"## {number}. {heading} (TOTAL marks)\n\n{body}"))
        elif kind in ("text", "solution"):
            lead = "**Solution.** " * (kind == "solution")
            cells.append(new_cell("markdown", lead + body, kind))
        elif kind == "written":
            parts[-1]["marks"] = int(heading)
            marks = f"marks:{heading}", f"part:{label}"
            cells.append(new_cell("markdown", "*Your answer.*", "answer", *marks))
        elif kind == "numbers":
            parts[-1]["marks"] = len(heading.split())
            cells += _numbers({name: names[name] for name in heading.split()}, label)
        elif kind in ("draw", "given", "work"):
            body = "\n".join([*(f"{n} = {_literal(names[n])}" for n in heading.split()), body])
            exec(body, names)
            cells += [new_cell("code", body.strip(), kind)] * (kind != "draw")
        elif kind == "example":
            value = " ".join(_literal(_value(body, names)[1], 4).split())
            value = fill(value, 86).replace("\n", "\n# ")
            note = "# A small case to try, which carries no marks. It should give, rounded:"
            cells.append(new_cell("code", f"{note}\n# {value}\n{body}"))
        elif kind == "test":
            worth, what = heading.split(" ", 1)
            parts[-1]["marks"] += int(worth)
            function, value = _value(body, names)
            several = isinstance(value, tuple)
            test = _TEST.format(
                body=function,
                expected=_literal(value if several else (value,)),
                found="_found" if several else "[_found]",
            )
            marks = f"marks:{worth}", f"part:{label} {what}"
            cells.append(new_cell("code", test, "check", "hidden", *marks))
            cells.append(
                new_cell("markdown", f"Hidden test, for {_marks(worth)}: {what}.", "solution")
            )
        elif kind != "code":
            raise ValueError(f"{source.path} has a section {kind!r}; expected one in the manual")
    cells[0]["source"] = cells[0]["source"].replace("TOTAL", str(sum(p["marks"] for p in parts)))
    if len(parts) == 1:
        parts[0]["source"] = parts[0]["source"].removeprefix("**(a)** ")
    for part in parts:
        gap = "\n\n" if part["source"].endswith(("$$", "|")) else " "
        part["source"] += f"{gap}**[{_marks(part.pop('marks'))}]**"
    return cells


def filled(body: str, names: dict[str, Any], *, prose: bool) -> str:
    """The text with each <<expression>> replaced by its value."""
    return re.sub(r"<<(.+?)>>", lambda m: (_latex if prose else _literal)(eval(m[1], names)), body)


def _numbers(answers: dict[str, Any], label: str) -> list[Cell]:
    """A cell to fill in, and a hidden check of each number in it."""
    lines = "".join(f"{name} = {value:.6g}\n" for name, value in answers.items())
    ask = f"# Give values to: {', '.join(answers)}\n# BEGIN SOLUTION\n{lines}# END SOLUTION"
    cells = [new_cell("code", ask, "numbers")]
    for name, value in answers.items():
        test = (
            f"_found = np.asarray({name}, dtype=float).item()\n"
            f"assert abs(_found / {value:.8g} - 1) <= {TOLERANCE}, "
            f"f'found {{_found:.5g}}; expected {value:.5g}'"
        )
        cells.append(new_cell("code", test, "check", "hidden", f"part:{label} {name}"))
    return cells


def _value(body: str, names: dict[str, Any]) -> tuple[str, Any]:
    """Some lines as the body of a function that returns the last, and what it returns."""
    lines, last = body.splitlines(), ast.parse(body).body[-1].lineno - 1
    lines[last] = f"return {lines[last]}"
    function = indent("\n".join(lines), "    ")
    exec(f"def _hidden():\n{function}", names)
    return function, names["_hidden"]()


def _literal(value: Any, digits: int = 10) -> str:
    """A value as Python."""
    if isinstance(value, tuple):
        return f"({', '.join(_literal(each, digits) for each in value)}{',' * (len(value) == 1)})"
    if isinstance(value, Integral):
        return str(value)

    def number(x: Any) -> str:
        return "np.nan" if np.isnan(x) else repr(float(f"{x:.{digits}g}"))

    if np.ndim(value) == 0:
        return number(value)
    shape: Any = {"formatter": {"all": number}, "threshold": 10**6, "prefix": "np.array("}
    return f"np.array({np.array2string(np.asarray(value), 80, separator=', ', **shape)})"


def _latex(value: Any) -> str:
    """A value to four significant figures, as mathematics."""
    if isinstance(value, str | Integral):
        return str(value)
    if np.ndim(value) == 0:
        return np.format_float_positional(value + 0.0, 4, fractional=False, trim="-")
    if np.ndim(value) == 1:
        return "(" + r",\ ".join(map(_latex, value)) + ")"
    rows = r" \\ ".join(" & ".join(map(_latex, row)) for row in value)
    return rf"\begin{{bmatrix}} {rows} \end{{bmatrix}}"


def _marks(count: Any) -> str:
    return f"{count}\N{NO-BREAK SPACE}mark{'s' * (int(count) != 1)}"


def new_cell(kind: str, source: str, *labels: str) -> Cell:
    """A cell of a notebook, with some tags."""
    return {"cell_type": kind, "source": source, "metadata": {"tags": list(labels)}}
