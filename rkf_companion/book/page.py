"""What a chapter calls to put computed text, tables, figures and verdicts on its page.

Each call is an ordinary notebook output. Its metadata, under the key "rkf", lets the site,
``rkf claims`` and results.json find it again.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from textwrap import dedent
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display
from matplotlib.figure import Figure

from rkf_companion.book.results import ASSUMED, NOT_REPRODUCED, PAPERS, REPRODUCED, markdown_table

_claims: dict[str, tuple[str, str]] = {}


def _emit(text: str, **about: Any) -> None:
    display({"text/markdown": text}, raw=True, metadata={"rkf": about})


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
    _emit(_table(header, rows), values=_plain(values))


def numbered_table(
    name: str, caption: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], **values: Any
) -> None:
    """`table`, with a caption and a number. Its label is ``chapter-name``, like a figure's."""
    body, caption = _table(header, rows), _line(caption)
    _emit(f"{caption}\n\n{body}", values=_plain(values), table=name, caption=caption, body=body)


def _table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[number(x, 4) if isinstance(x, float) else x for x in row] for row in rows]
    return markdown_table(header, cells)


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
    _picture(_png(figure), name, caption, alt)


def slider(
    draw: Callable[[Any], Figure],
    values: Sequence[Any],
    label: str,
    name: str,
    caption: str,
    alt: str,
    start: int = 0,
) -> None:
    """Show ``draw(values[start])``. On the site, a slider moves through all the values."""
    frames = [_png(draw(value)) for value in values]
    control = {"label": label, "values": [f"{v:g}" for v in values], "start": start}
    _picture(frames[start], name, caption, alt, slider=control | {"frames": frames})


def _png(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    plt.close(figure)
    return base64.b64encode(png.getvalue()).decode()


def _picture(png: str, name: str, caption: str, alt: str, **more: Any) -> None:
    about = {"figure": name, "caption": _line(caption), "alt": _line(alt), **more}
    metadata = {"rkf": about, "image/png": {"width": 740, "alt": about["alt"]}}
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
    _emit(f"**{found['item']}: {found['verdict']}.** {body}", claim=found, body=body, **more)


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
