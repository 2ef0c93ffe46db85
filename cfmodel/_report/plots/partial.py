"""One term's partial effect on the prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from cfmodel._report.plots import canvas
from cfmodel._report.views.partial import GRID_SIDE, Partial

_MOST_NAMED_LEVELS = 40
_MOST_NAMED_CURVES = 10  # matplotlib's colours


def draw(view: Partial, ax: Any) -> Any:
    return {"curve": _curves, "levels": _levels, "surface": _surface}[view.kind](
        view, canvas.open_axes(ax)
    )


def _curves(view: Partial, ax: Any) -> Any:
    group = np.full(len(view.x), "") if view.group is None else view.group
    levels, notes = list(dict.fromkeys(group)), []
    named = len(levels) <= _MOST_NAMED_CURVES
    for place, level in enumerate(levels):
        own, color = group == level, f"C{place}" if named and levels[1:] else canvas.BLUE
        if named:
            band = view.x[own], view.lower[own], view.upper[own]
            ax.fill_between(*band, color=color, alpha=0.2, linewidth=0)
        ax.plot(view.x[own], view.effect[own], color=color, linewidth=2 if named else 0.6)
    if not named:
        notes.append(f"One curve for each of {len(levels):,} levels, without bands")
    elif view.group is not None:
        # Given by hand, as matplotlib would hide a level that starts with an underscore.
        box = ax.legend(ax.lines[-len(levels) :], ["level"] * len(levels), fontsize="small")
        for text, level in zip(box.get_texts(), levels, strict=True):
            text.set(text=level, **canvas.VERBATIM)
    ax.axhline(0, **canvas.GUIDE)
    ax.vlines(view.rug, 0, 0.025, transform=ax.get_xaxis_transform(), color=canvas.GREY, lw=0.4)
    return canvas.finish(ax, view.names[0], view.title, notes)


def _levels(view: Partial, ax: Any) -> Any:
    count, name = len(view.x), view.names[0]
    named, places = count <= _MOST_NAMED_LEVELS, np.arange(count)
    order = places if named else np.argsort(view.effect)
    thickness = 1.5 if named else 0.4
    ax.hlines(places, view.lower[order], view.upper[order], color=canvas.BLUE, linewidth=thickness)
    ax.plot(view.effect[order], places, "o", color=canvas.BLUE, markersize=5 if named else 2)
    ax.axvline(0, **canvas.GUIDE)
    if not named:
        return canvas.finish(ax, view.title, f"The {count:,} levels of {name}, in order of effect")
    size = "medium" if count <= 20 else "x-small"
    ax.set_yticks(places, list(view.x), size=size, **canvas.VERBATIM)
    ax.set_ylim(count - 0.5, -0.5)
    return canvas.finish(ax, view.title, name)


def _surface(view: Partial, ax: Any) -> Any:
    from matplotlib.ticker import MaxNLocator

    across, up, middle, upper = (
        np.reshape(values, (GRID_SIDE, GRID_SIDE))
        for values in np.array([view.x, view.x2, view.effect, view.upper])
    )
    reach = np.nanmax(np.abs(middle)) or 1.0
    levels = MaxNLocator(14, symmetric=True).tick_values(-reach, reach)
    filled = ax.contourf(across, up, middle, levels, cmap="RdBu_r")
    ax.figure.colorbar(filled, ax=ax, label=view.title, aspect=30)
    excess, notes = np.abs(middle) - (upper - middle), []
    if (least := np.nanmin(excess)) < 0:
        unsure = ax.contourf(across, up, excess, [least, 0], colors="none", hatches=["//"])
        unsure.set(edgecolor=canvas.PALE, linewidth=0)
        notes.append("Hatched where the band includes zero")
    ax.scatter(*view.rug.T, s=3, color="black", alpha=0.3, linewidths=0)
    return canvas.finish(ax, view.names[0], view.names[1], notes)
