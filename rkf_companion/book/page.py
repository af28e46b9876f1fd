"""What a chapter calls to put computed text, tables, figures and verdicts on its page.

Each call is an ordinary notebook output. Its metadata, under the key "rkf", lets the site,
``rkf claims`` and results.json find it again. Text is MyST, and is shown as plain Markdown; in it,
``[](#kalman-nile)`` is a link that reads "Figure 2.4".
"""

from __future__ import annotations

import base64
import io
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from textwrap import dedent
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure

from rkf_companion.book import myst, sliders
from rkf_companion.book.export import FORMATS_VARIABLE, drawn
from rkf_companion.book.plain import Converter, anchor, folded_print
from rkf_companion.book.results import ASSUMED, NOT_REPRODUCED, PAPERS, REPRODUCED, markdown_table

_claims: dict[str, tuple[str, str]] = {}
_converter = Converter()


def use_names(chapter: str, names: Mapping[str, str]) -> None:
    """Say what the figures, tables and equations are called. A notebook's first cell does."""
    global _converter
    _converter = Converter(chapter, names)


def fold_output() -> None:
    """Fold away whatever the rest of this cell prints. A notebook's solutions begin with this."""
    shell, screen, printed = get_ipython(), sys.stdout, io.StringIO()

    def finish(_: Any) -> None:
        sys.stdout = screen
        shell.events.unregister("post_run_cell", finish)
        if words := printed.getvalue():
            about = {"rkf": {"printed": words}}
            display({"text/markdown": folded_print(words)}, raw=True, metadata=about)

    if shell is not None:  # a notebook may have been turned into a script
        shell.events.register("post_run_cell", finish)
        sys.stdout = printed


def _emit(text: str, **about: Any) -> None:
    output = _converter.output(text, about)
    display(output["data"], raw=True, metadata=output["metadata"])


def _line(text: str) -> str:
    return " ".join(text.split())


def within(name: str, value: Any, low: float, high: float = np.inf) -> None:
    """Refuse a parameter, or any entry of a list, outside ``low`` to ``high``."""
    entries = np.ravel(value)
    if entries.size == 0 or not ((low <= entries) & (entries <= high)).all():
        span = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} is {value}; expected {span}")


def say(text: str, **values: Any) -> None:
    """Show Markdown, and record the named values for results.json."""
    _emit(dedent(text).strip(), values=_plain(values))


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]], **values: Any) -> None:
    """Show a table, with floats to four digits, and record the named values."""
    entries = [list(header), *map(list, rows)]
    _emit(_table(entries), values=_plain(values), entries=_recorded(entries))


def numbered_table(
    name: str, caption: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], **values: Any
) -> None:
    """`table`, with a caption and a number. Its label is ``chapter-name``, like a figure's."""
    entries = [list(header), *map(list, rows)]
    body, caption = _table(entries), _line(caption)
    about = {"table": name, "caption": caption, "body": body, "entries": _recorded(entries)}
    _emit(f"{caption}\n\n{body}", values=_plain(values), **about)


def _table(entries: list[list[Any]]) -> str:
    header, *rows = entries
    cells = [[number(x, 4) if isinstance(x, float) else x for x in row] for row in rows]
    return markdown_table(header, cells)


def _recorded(entries: list[list[Any]]) -> list[list[str]]:
    """A table for its CSV file, with more digits than the page shows, but none of round-off."""
    return [[f"{x:.10g}" if isinstance(x, float) else str(x) for x in row] for row in entries]


def number(value: float, digits: int = 3) -> str:
    """A number for prose: rounded to significant digits, with a power of ten if need be."""
    if not np.isfinite(value):
        return "unbounded" if value > 0 else "undefined"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -4 <= int(exponent) < 5:
        return f"{value:.{max(digits - 1 - int(exponent), 0)}f}".replace("-", "−")
    power = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"{mantissa}×10{power}".replace("-", "−")


def spread(values: Any, digits: int = 3) -> str:
    """The median of some values, with their range."""
    middle, low, high = (number(f(values), digits) for f in (np.median, np.min, np.max))
    return f"{middle} [{low}, {high}]"


def agree(a: Any, b: Any, tol: float = 1e-8) -> bool:
    """Whether two arrays differ by at most ``tol`` times their largest entry."""
    scale = max(np.abs(a).max(), np.abs(b).max())
    return bool(np.abs(np.subtract(a, b)).max() <= tol * scale)


def below(P: Any, Q: Any, tol: float = 1e-9) -> bool:
    """Whether P ≤ Q as covariances (or stacks of them), to round-off."""
    return bool(np.linalg.eigvalsh(np.subtract(Q, P)).min() >= -tol * np.abs(Q).max())


def show(figure: Figure, name: str, caption: str, alt: str) -> None:
    """Show a figure with a caption, and a description for readers who cannot see it."""
    files = _files(figure)
    _picture(_png(figure), name, caption, alt, **files)


def slider(
    draw: Callable[[Any], Figure],
    values: Sequence[Any],
    label: str,
    name: str,
    caption: str,
    alt: str,
    start: int = 0,
) -> None:
    """Show ``draw(values[start])``, with a slider that moves through all the values.

    Where a notebook may run no script, all the pictures are shown side by side instead.
    """
    frames = []
    files: dict[str, Any] = {}
    for index, value in enumerate(values):
        figure = draw(value)
        files |= _files(figure) if index == start % len(values) else {}
        frames.append(_png(figure))
    control = {"label": label, "values": [f"{v:g}" for v in values], "start": start % len(values)}
    _picture(frames[start], name, caption, alt, slider=control | {"frames": frames}, **files)
    for data, metadata in sliders.outputs(frames, control):
        display(data, raw=True, metadata=metadata | {"rkf": {"slider_of": name}})


def _files(figure: Figure) -> dict[str, Any]:
    """The figure in the other formats that ``rkf run`` was asked for, if any."""
    formats = os.environ.get(FORMATS_VARIABLE, "").split()
    files = {kind: base64.b64encode(drawn(figure, kind)).decode() for kind in formats}
    return {"files": files} if files else {}


def _png(figure: Figure) -> str:
    png = drawn(figure, "png")
    plt.close(figure)
    return base64.b64encode(png).decode()


def _picture(png: str, name: str, caption: str, alt: str, **more: Any) -> None:
    about = {"figure": name, "caption": _line(caption), "alt": _line(alt), **more}
    metadata = {"rkf": about, "image/png": {"width": 740, "alt": about["alt"]}}
    place = anchor(f"{_converter.chapter}-{name}".lstrip("-"))
    display({"text/markdown": place}, raw=True, metadata={"rkf": {"anchor_of": name}})
    display({"image/png": png}, raw=True, metadata=metadata)
    _emit(about["caption"], caption_of=name)


def judged(
    paper: str, item: str, verdict: str, statement: str, evidence: str, assumed: str
) -> dict[str, str]:
    """A claim as results.json holds it."""
    if paper not in PAPERS:
        raise ValueError(f"paper is {paper!r}; expected one of {', '.join(PAPERS)}")
    found = {"paper": paper, "item": item, "verdict": verdict, "statement": _line(statement)}
    return found | {"evidence": _line(evidence), "assumed": _line(assumed)}


def show_claim(found: dict[str, str], **more: Any) -> None:
    """Show a claim with its evidence."""
    body = f"*{found['statement']}*\n\n{found['evidence']}"
    body += f"\n\nAssumed: {found['assumed']}." if found["assumed"] else ""
    words = {key: myst.unlinked(_converter.text(value)) for key, value in found.items()}
    _emit(f"**{found['item']}: {found['verdict']}.** {body}", claim=words, body=body, **more)


def claim(
    paper: str,
    item: str,
    statement: str,
    holds: Any,
    evidence: str,
    *,
    assumed: str = "",
    timed: bool = False,
) -> None:
    """Judge one claim of a paper, in a box of its own. The book uses `judging.Verdicts`.

    Args:
        paper: The paper's key.
        item: Where the claim stands in the paper; unique within the paper.
        statement: The claim, in our words.
        holds: The computed outcome.
        evidence: The numbers behind it, in words that are true whichever the outcome.
        assumed: What we had to choose for the test, if the outcome depends on it.
        timed: The outcome rests on timings, and may differ between machines.
    """
    verdict = NOT_REPRODUCED if not holds else ASSUMED if assumed else REPRODUCED
    found = judged(paper, item, verdict, statement, evidence, assumed)
    _claims[item] = found["statement"], "depends on the machine: see above" if timed else verdict
    show_claim(found)


def verdicts() -> None:
    """Show all the claims that the chapter has judged."""
    table(["In the paper", "Claim", "Verdict"], [(item, *rest) for item, rest in _claims.items()])


def _plain(value: Any) -> Any:
    """The value in JSON's types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
