"""The volcano plot, and the dispersions of a fit from read counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cfmodel._families.base import Family
from cfmodel._report.plots import canvas
from cfmodel._report.plots.intervals import _names
from cfmodel._report.views.genes import Dispersions, Volcano
from cfmodel._tables import Table
from cfmodel.errors import OptionError


def volcano(view: Volcano, family: Family, table: Table, genes: Any, labels: Any, ax: Any) -> Any:
    named, notes = _named_rows(table, genes, labels), list(view.notes)
    ax, style = canvas.open_axes(ax), canvas.dots(int(np.isfinite(view.height).sum()))
    x, y, hits = view.shrunk, view.height, view.hits
    ax.scatter(x[~hits], y[~hits], color=canvas.BLUE, **style)
    ax.scatter(x[hits], y[hits], color=canvas.RED, label=view.label, **style)
    for guide in view.guides:
        ax.axvline(guide, **canvas.GUIDE)
    if lost := [name for row, name in named.items() if np.isnan(y[row])]:
        notes.append(f"No estimate for {', '.join(lost)}")
    drawn = {row: name for row, name in named.items() if not np.isnan(y[row])}
    ax.scatter(x[list(drawn)], y[list(drawn)], s=22, facecolors="none", edgecolors="black")
    for row, name in drawn.items():
        place = {"xytext": (0, 4), "textcoords": "offset points", "ha": "center"}
        ax.annotate(name, (x[row], y[row]), size="small", **place, **canvas.VERBATIM)
    canvas.legend(ax, loc="upper left")
    return canvas.finish(ax, f"Shrunken {family.parameter}", "−log₁₀ s-value", notes)


def _named_rows(table: Table, genes: Any, labels: Any) -> dict[int, str]:
    if genes is None:
        return {}
    index = table.index
    names = pd.Index(_names(labels, table, index, np.arange(len(index))))
    wanted = list(genes) if pd.api.types.is_list_like(genes) else [genes]
    if unknown := [gene for gene in wanted if gene not in index and gene not in names]:
        raise OptionError(
            f"No row is named {', '.join(map(repr, unknown[:5]))}. Give genes as the data's index "
            "has them, or pass their names as labels=."
        )
    rows = np.flatnonzero(index.isin(wanted) | names.isin(wanted)).tolist()
    return {row: names[row] for row in rows}


def dispersions(view: Dispersions, ax: Any) -> Any:
    ax, style = canvas.open_axes(ax), canvas.dots(len(view.mean))
    ax.scatter(view.mean, view.raw, color=canvas.PALE, label="The gene's own", **style)
    ax.scatter(view.mean, view.shrunk, color=canvas.BLUE, label="Posterior median", **style)
    ax.plot(view.mean, view.trend, color=canvas.RED, label="The prior's mode")
    ax.set(xscale="log", yscale="log")
    canvas.legend(ax, loc="upper right")
    return canvas.finish(ax, "Mean normalised count", "Dispersion")
