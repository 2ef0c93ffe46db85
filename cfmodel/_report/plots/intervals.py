"""The raw and shrunken intervals of some units, one above another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._report.plots import canvas
from cfmodel._report.views.intervals import Intervals
from cfmodel._tables import Table
from cfmodel.errors import OptionError


def draw(view: Intervals, family: Family, table: Table, labels: Any, ax: Any) -> Any:
    names, count = _names(labels, table, view.keys, view.positions), len(view.keys)
    ax, places = canvas.open_axes(ax, max(1.5 + 0.24 * count, 2.5)), np.arange(count)
    if not family.link.signed:
        canvas.spread_out(ax, "x", np.r_[view.raw, view.shrunk].ravel())
    layers = (("Raw", view.raw, -0.18, "#a0a0a0"), ("Shrunken", view.shrunk, 0.18, canvas.BLUE))
    for label, (middle, lower, upper), offset, color in layers:
        ax.hlines(places + offset, lower, upper, color=color, linewidth=1.5)
        ax.plot(middle, places + offset, "o", color=color, markersize=4, label=label)
    if view.reference is not None:
        ax.axvline(view.reference, **canvas.GUIDE)
    ax.set_yticks(places, names, **canvas.VERBATIM)
    ax.set_ylim(count + 0.5 + count / 25, -0.7)  # a free row for the legend
    ax.set_title(view.title, size="medium")
    canvas.legend(ax, loc="lower right", ncols=2, edgecolor="none", framealpha=1, borderaxespad=0.1)
    return canvas.finish(ax, view.xlabel, "")


def _names(labels: Any, table: Table, keys: pd.Index, positions: Array | None) -> list[str]:
    if labels is None:
        found = [None] * len(keys)
    elif positions is not None and _one_for_each_row(labels, table):
        found = pd.Series(labels).iloc[positions].tolist()
    elif isinstance(labels, Mapping) or (isinstance(labels, pd.Series) and labels.index.is_unique):
        # Series.get alone would fall back on an integer's position.
        found = [labels.get(key) if key in labels else None for key in keys]
        if all(name is None for name in found):
            raise OptionError("labels names none of the top units. Key it by the data's index.")
    else:
        by_row = "" if table.lazy else f'{table.n_rows} names, as in labels=data["name"], or '
        raise OptionError(
            f"labels must be {by_row}a pandas Series or a mapping, keyed uniquely by the index."
        )
    pairs = zip(found, keys, strict=True)
    return [_text(key if pd.isna(name) is True else name) for name, key in pairs]


def _one_for_each_row(labels: Any, table: Table) -> bool:
    if isinstance(labels, pd.Series):
        return labels.index.equals(table.index)
    listed = pd.api.types.is_list_like(labels, allow_sets=False) and hasattr(labels, "__len__")
    flat = getattr(labels, "ndim", 1) == 1 and not isinstance(labels, Mapping)
    return listed and flat and len(labels) == table.n_rows


def _text(name: Any) -> str:
    return ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
