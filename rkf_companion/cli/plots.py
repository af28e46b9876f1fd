"""The pictures of ``rkf reduce`` and ``rkf filter``."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rkf.support.files import replacing
from rkf.support.matrices import Array
from rkf_companion.book import style
from rkf_companion.cli.tables import sensor_names
from rkf_companion.tables.table import Readings

MOST = 4  # estimates and sensors in a picture


def check_name(path: Path) -> None:
    """Refuse a name that is not of a picture."""
    if path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} names no kind of picture; expected .png, .pdf, .svg or the like")


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that its name says."""
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130, format=path.suffix[1:] or "png")


def hankel(hsv: Array, order: int) -> Figure:
    """The Hankel values, with those kept filled in."""
    style.use()
    figure = Figure()
    ax, index = figure.subplots(), np.arange(1, len(hsv) + 1)
    shown = hsv > 1e-16 * hsv[0]
    ax.semilogy(index[shown], hsv[shown], "o", color=style.GREY, mfc="none", label="dropped")
    ax.semilogy(index[:order], hsv[:order], "o", color=style.RED, label=f"kept: order {order}")
    ax.set(xlabel="index", ylabel="Hankel singular value")
    ax.legend()
    return figure


def results(
    names: Sequence[str],
    found: dict[str, Any],
    data: Readings,
    times: Sequence[Any],
    believed: bool = False,
) -> Figure:
    """The picture of ``rkf filter``: `estimates`, and then any forecasts of the sensors."""
    sensors = found.get("sensors", np.empty((0, 0)))
    past, shown = len(times) - len(sensors), min(MOST, sensors.shape[1])
    figure = estimates(
        names,
        found["estimate"],
        found.get("variance"),
        found.get("standardized"),
        shown,
        past,
        believed,
    )
    count = min(MOST, len(names))
    for j, ax in enumerate(figure.axes[count : count + shown]):
        recent = np.arange(max(0, past - max(30, 4 * len(sensors))), past)
        ax.plot(recent, data.values[recent, j], ".", color=style.GREY, ms=3)
        variances = found.get("sensors_variance")
        _band(ax, past, sensors[:, j], None if variances is None else variances[:, j], style.RED)
        ax.set(ylabel=sensor_names(data)[j])
        ax.set_title("The last readings, and those to expect" * (j == 0))
    for ax in figure.axes[: count + shown] if data.times else ():
        ax.xaxis.set_major_locator(
            MaxNLocator(min(8, 70 // (len(times[-1]) + 4)) or 1, integer=True)
        )
        ax.xaxis.set_major_formatter(lambda k, _: times[int(k)] if 0 <= k < len(times) else "")
        ax.set(xlabel=data.time_name)
    return figure


def _band(ax: Any, first: int, values: Array, variances: Array | None, colour: str) -> None:
    steps = first + np.arange(len(values))
    if variances is not None:  # until a diffuse state is pinned down, its estimate means nothing
        values = np.where(np.isinf(variances), np.nan, values)
    ax.plot(steps, values, color=colour, lw=1, marker="." * (len(values) == 1))
    if variances is not None:
        width = 2 * np.sqrt(np.maximum(variances, 0))
        edges = steps if len(values) > 1 else first + np.array([-0.3, 0.3])
        ax.fill_between(edges, values - width, values + width, color=colour, alpha=0.2, lw=0)
    ax.set(xlabel="step")


def estimates(
    names: Sequence[str],
    values: Array,
    variances: Array | None,
    standardized: Array | None,
    spare: int = 0,
    past: int | None = None,
    believed: bool = True,
) -> Figure:
    """The first estimates with their bands, and checks that the innovations are white.

    Rows from ``past`` on are forecasts. Some ``spare`` panels are left empty below the estimates.
    """
    style.use()
    count, steps = min(MOST, len(names)), np.arange(past or len(values))
    layout = [[str(i)] * 2 for i in range(count + spare)]
    layout += [["innovations", "correlation"]] * (standardized is not None)
    figure = Figure(figsize=(8, 1 + 1.9 * len(layout)))
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    parts = [(slice(0, len(steps)), style.BLUE)]
    parts += [(slice(len(steps) - 1, None), style.RED)] * (len(values) > len(steps))
    for i in range(count):
        for rows, colour in parts:
            spread = None if variances is None else variances[rows, i]
            _band(axes[str(i)], rows.start, values[rows, i], spread, colour)
        axes[str(i)].set(ylabel=names[i])
    kind = "as the filter believes them" if believed else "of their true error"
    bands = f", with two standard deviations {kind}" * (variances is not None)
    axes["0"].set_title(f"Estimates{' and forecasts' * (len(parts) > 1)}{bands}")
    if standardized is not None:
        lags = np.arange(1, min(21, len(steps)))
        for j, series in enumerate(np.nan_to_num(standardized[:, :MOST].T)):
            axes["innovations"].plot(steps, standardized[:, j], ".", ms=2, label=f"sensor {j}")
            products = np.array([series[lag:] @ series[:-lag] for lag in lags])
            axes["correlation"].plot(lags, products / (series @ series or 1), "o-", lw=0.7, ms=3)
        for key, edge in (("innovations", 2), ("correlation", 2 / np.sqrt(len(steps)))):
            axes[key].axhspan(-edge, edge, color=style.GREY, alpha=0.15, lw=0)
        axes["innovations"].set(xlabel="step", ylabel="scaled innovation")
        axes["correlation"].set(xlabel="lag", ylabel="autocorrelation")
        axes["innovations"].set_title("A right model keeps 95% in the grey bands", loc="left")
        figure.legend(loc="outside lower center", ncols=MOST)
    return figure
