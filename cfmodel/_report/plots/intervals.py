"""The raw and shrunken intervals of the top units."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfmodel._base.options import number, whole_number
from cfmodel._base.units import Array, Units
from cfmodel._formula import Design
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.plots import canvas
from cfmodel._tables import Table, reopen_table
from cfmodel.errors import OptionError

if TYPE_CHECKING:
    from cfmodel._results.results import CfResults


def intervals(results: CfResults, top: int, alpha: float, labels: Any, ax: Any) -> Any:
    count, tail = whole_number("top", top, 1, 200), number("alpha", alpha, 0, 1) / 2
    table, fit = results._rows(None), results._fit
    family, positions = fit.family, None
    if table.lazy:
        best = partial(_top_rows, fit, table.design, count)
        rows = best(table.frame.map_partitions(best, meta=table.frame._meta).compute())
    else:
        positions = _top_positions(fit, table, count)
        rows = table.frame.iloc[positions]
    names = _names(labels, table, rows.index, positions)
    units, _ = table.design.evaluate(rows)
    columns = ["mean", "mean_ci_lower", "mean_ci_upper"]
    shrunk = results.get_prediction(rows).summary_frame(alpha)[columns].to_numpy().T
    raw, noisy = np.tile(family.estimate(units), (3, 1)), ~family.is_exact(units)
    classical = family.unshrunk(units.take(noisy))
    raw[1:, noisy] = [classical.quantile(np.full(noisy.sum(), p)) for p in (tail, 1 - tail)]

    ax, places = canvas.open_axes(ax, max(1.2 + 0.24 * len(rows), 2.5)), np.arange(len(rows))
    if family.positive:
        canvas.spread_out(ax, "x", np.r_[raw, shrunk].ravel())
    elif min(raw.min(), shrunk.min()) < 0 < max(raw.max(), shrunk.max()):
        ax.axvline(0, **canvas.GUIDE)
    layers = (("Raw", raw, -0.18, "#a0a0a0"), ("Shrunken", shrunk, 0.18, canvas.BLUE))
    for label, (middle, lower, upper), offset, color in layers:
        ax.hlines(places + offset, lower, upper, color=color, linewidth=1.5)
        ax.plot(middle, places + offset, "o", color=color, markersize=4, label=label)
    ax.set_yticks(places, names, **canvas.VERBATIM)
    ax.set_ylim(len(rows) + 0.5 + len(rows) / 25, -0.7)  # a free row for the legend
    canvas.legend(ax, loc="lower right", ncols=2, frameon=False, borderaxespad=0.1)
    level = f"{100 * (1 - 2 * tail):.6g}%"
    return canvas.finish(ax, f"{family.parameter.capitalize()}, with {level} interval", "")


def _top_positions(fit: Fit, table: Table, count: int) -> Array:
    def size(units: Units) -> Array:
        sizes = np.abs(fit.distribution(units).mean)
        return np.where(fit.family.is_vague(units), np.nan, sizes)[None]

    sizes = table.collect(in_chunks(size), ["size"], label="Ranking")["size"]
    return sizes.reset_index(drop=True).dropna().nlargest(count).index.to_numpy()


def _top_rows(fit: Fit, design: Design, count: int, frame: pd.DataFrame) -> pd.DataFrame:
    table = reopen_table(frame, design, check=fit.family.problems, missing="drop")
    return frame.iloc[_top_positions(fit, table, count)]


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
