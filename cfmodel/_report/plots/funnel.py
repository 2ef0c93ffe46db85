"""The funnel plot."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._families.base import Family
from cfmodel._report.plots import canvas
from cfmodel._report.views.funnel import INNER, OUTER, Funnel


def draw(view: Funnel, family: Family, ax: Any) -> Any:
    ax, style, unusual = canvas.open_axes(ax), canvas.dots(len(view.raw)), view.unusual
    canvas.spread_out(ax, "x", view.precision)
    if not family.link.signed:
        canvas.spread_out(ax, "y", view.raw)
    ax.scatter(view.precision[~unusual], view.raw[~unusual], color=canvas.BLUE, **style)
    ax.plot(view.at, view.limits[2], color="black", linewidth=1, label="Median")
    for row, alpha, dashes in ((1, INNER, "--"), (0, OUTER, ":")):
        line = {"color": "black", "linewidth": 1, "linestyle": dashes}
        ax.plot(view.at, view.limits[row], label=f"{100 * (1 - alpha):g}% limits", **line)
        ax.plot(view.at, view.limits[-1 - row], **line)
    if unusual.any():
        style |= {"s": max(style["s"], 12), "alpha": 1, "label": view.label}
        ax.scatter(view.precision[unusual], view.raw[unusual], color=canvas.RED, **style)
    if view.reference is not None:
        ax.axhline(view.reference, **canvas.GUIDE)
    if ax.get_yscale() == "linear" and np.ptp(view.limits) > 3 * np.ptp(view.raw) > 0:
        # The limits of the least precise units must not squash the data.
        low, high = view.raw.min() - np.ptp(view.raw), view.raw.max() + np.ptp(view.raw)
        ax.set_ylim(max(low, ax.get_ylim()[0]), min(high, ax.get_ylim()[1]))
    canvas.legend(ax, loc="upper right")
    return canvas.finish(ax, view.xlabel, view.ylabel, view.notes)
