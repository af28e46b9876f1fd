"""Schematics that more than one chapter draws."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from rkf_companion.book.style import BLACK, GREY

SHADE = "#CFE6F5"


def mass_chain(n_masses: int, labels: Mapping[int, str]) -> Figure:
    """Masses between two walls. Those in ``labels``, counted from 1, are shaded and labelled."""
    figure, ax = plt.subplots(figsize=(7.4, 1.3))
    zigzag = 0.17 + 0.07 * np.array([0, 0, 1, -1, 1, -1, 1, -1, 0, 0])
    for i in range(n_masses + 1):
        ax.plot(np.linspace(i + 0.24, i + 0.76, 10), zigzag, color=BLACK, lw=0.9)
        ax.plot([i + 0.24, i + 0.76], [-0.17, -0.17], color=BLACK, lw=0.9)
        ax.add_patch(Rectangle((i + 0.41, -0.24), 0.18, 0.14, fc="white", ec=BLACK, zorder=3))
        if i:
            colour = SHADE if i in labels else "white"
            ax.add_patch(Rectangle((i - 0.24, -0.33), 0.48, 0.66, fc=colour, ec=BLACK))
            ax.text(i, 0, str(i), ha="center", va="center")
            ax.text(i, 0.43, labels.get(i, ""), ha="center")
    for wall in (0.04, n_masses + 0.76):
        ax.add_patch(Rectangle((wall, -0.5), 0.2, 1, fc=GREY))
    ax.set(xlim=(0, n_masses + 1), ylim=(-0.55, 0.8))
    ax.axis("off")
    return figure
