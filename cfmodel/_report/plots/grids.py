"""A grid of coloured cells, for patterns and for sharing."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._report.plots import canvas
from cfmodel._report.views.conditions import GridView

_MOST_NUMBERED = 8  # columns; with more, the cells are too small to write in


def draw(view: GridView, ax: Any) -> Any:
    ax = canvas.open_axes(ax)
    colours = "RdBu" if view.lowest < 0 else "Blues"
    image = ax.imshow(view.values, colours, vmin=view.lowest, vmax=1, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=view.legend)
    text = {"fontsize": min(9, 250 / max(view.values.shape)), **canvas.VERBATIM}
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(view.columns)), view.columns, **slant, **text)
    ax.set_yticks(range(len(view.rows)), view.rows, **text)
    if len(view.columns) <= _MOST_NUMBERED:
        for row, column in np.argwhere(~np.isnan(view.values)):
            value = view.values[row, column]
            ink = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, **text)
    ax.set_title(view.title, fontsize="medium")
    return ax
