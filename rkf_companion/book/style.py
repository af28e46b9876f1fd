"""One look for every figure. A filter keeps its colour and its dashes across the book."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
from cycler import cycler

# The Okabe-Ito colours, which readers with any common colour blindness can tell apart, and
# three darker ones. Dashes and markers repeat the distinction for print.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PINK, GREY, BLACK = "#56B4E9", "#CC79A7", "#808080", "#1A1A1A"
INDIGO, WINE, OLIVE = "#332288", "#882255", "#7A7A1E"
FIELD, MAGNITUDE = "RdBu_r", "cividis"  # colour maps for signed and for positive fields

_LOOKS = {
    "truth": (BLACK, "-", "."),
    "no data": (GREY, ":", "x"),
    "Kalman": (BLUE, "-", "o"),
    "smoother": (SKY, "-", "s"),
    "balanced": (RED, "--", "s"),
    "reduced model": (WINE, "-.", "D"),
    "localized": (ORANGE, "-", "v"),
    "residual": (INDIGO, ":", "P"),
    "open-loop complement": (PINK, "-.", "^"),
    "closed-loop complement": (GREEN, "--", "D"),
    "open-loop static": (WINE, ":", "<"),
    "closed-loop static": (OLIVE, ":", ">"),
    "substitution": (OLIVE, "-.", "v"),
    "one-step": (RED, "-", "^"),
    "two-step": (GREEN, "--", "v"),
    "steady": (INDIGO, "-.", "D"),
    "constrained": (ORANGE, "--", "s"),
    "adaptive": (PINK, "-", "^"),
    "least squares": (GREEN, "-.", "D"),
    "ensemble": (SKY, "--", "P"),
    "reduced rank": (INDIGO, "-.", "X"),
    "downdate": (GREEN, "-", "h"),
}


def look(name: str, *, marker: bool = False, **changes: Any) -> dict[str, Any]:
    """Keywords for ``ax.plot`` that draw the named filter, and label it."""
    colour, dashes, symbol = _LOOKS[name]
    found = {"color": colour, "linestyle": dashes, "label": name}
    return found | ({"marker": symbol} if marker else {}) | changes


def use() -> None:
    """Apply the style. Figures have a white ground, so they read on the dark theme too."""
    settings: Any = {
        "figure.figsize": (7.4, 3.3),
        "figure.dpi": 100,
        "figure.facecolor": "white",
        "figure.constrained_layout.use": True,
        "font.size": 9.5,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, ORANGE, PINK, SKY, INDIGO, GREY]),
        "grid.color": "#E8E8E8",
        "lines.linewidth": 1.5,
        "lines.markersize": 4,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "image.cmap": MAGNITUDE,
    }
    mpl.rcParams.update(settings)
