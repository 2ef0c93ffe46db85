"""The raw and shrunken intervals of the units at one end of the table, or at both."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import choice, number, whole_number
from cfmodel._base.units import Array, Units
from cfmodel._formula import Design
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.figure import Figure, guides, interval_layers, scale_for
from cfmodel._report.reference import reference_name, reference_value, references
from cfmodel._report.rows import range_ends, raw_estimates, row_names
from cfmodel._tables import Table
from cfmodel._tables.blocks import BLOCK_ROWS


def intervals_figure(
    fit: Fit,
    table: Table,
    top: int = 20,
    which: str = "extreme",
    alpha: float = 0.05,
    reference: float | None = None,
    labels: Any = None,
) -> Figure:
    count, tail = whole_number("top", top, 1, 2**31 - 1), number("alpha", alpha, 0, 1) / 2
    family, value = fit.family, reference_value(fit, table, reference)
    if choice("which", which, ("extreme", "highest", "lowest")) == "extreme" and value is None:
        which = "lowest" if family.link.signed and fit.screen.centre < 0 else "highest"
    size = partial(_size, fit, which, value)
    if table.lazy:
        best = partial(_top_rows, size, table.design, table.censored, count)
        rows = best(table.frame.map_partitions(best, meta=table.frame._meta).compute())
        positions = None
    else:
        sizes = table.collect(in_chunks(size), ["size"], label="Ranking")["size"]
        positions = _largest(sizes.reset_index(drop=True), count)
        rows = table.frame.iloc[positions]

    units, _ = table.read(rows)
    posterior = fit.distribution(units)
    shrunk = np.vstack([posterior.mean, posterior.quantiles(levels := np.array([tail, 1 - tail]))])
    raw, noisy = np.tile(raw_estimates(family, units), (3, 1)), ~family.checks.is_exact(units)
    least, greatest = (family.unshrunk(end) for end in range_ends(family, units.take(noisy)))
    raw[1:, noisy] = [least.quantiles(levels)[0], greatest.quantiles(levels)[1]]

    whole = len(rows) == table.n_complete
    title = f"All {len(rows)}, the {which} first" if whole else f"The {len(rows)} {which}"
    if which == "extreme" and value is not None:
        at, name = references(units, value), reference_name(fit, value, "their")
        above, below = (shrunk[0] > at).sum(), (shrunk[0] < at).sum()
        title = f"The {len(rows)} furthest from {name}: {above} above, {below} below"
        if whole:
            title = f"All {len(rows)}: {above} above {name}, {below} below"
        order = np.argsort(-shrunk[0], kind="stable")
        rows, raw, shrunk = rows.iloc[order], raw[:, order], shrunk[:, order]
        positions = None if positions is None else positions[order]
    xlabel = f"{family.parameter.capitalize()}, with {100 * (1 - 2 * tail):.6g}% interval"
    y = np.arange(len(rows))
    columns = ("raw", "shrunken", "lower", "upper", "raw_lower", "raw_upper")
    return Figure(
        interval_layers(raw, y - 0.18, "#A0A0A0", "Raw")
        + interval_layers(shrunk, y + 0.18, key="Shrunken")
        + guides("x", value),
        xlabel,
        "",
        title,
        xscale=scale_for(np.r_[raw, shrunk].ravel(), family.link.signed),
        rows=row_names(labels, table, rows.index, positions),
        data=dict(zip(columns, [raw[0], *shrunk, *raw[1:]], strict=True)),
        positions=positions,
    )


def _size(fit: Fit, which: str, reference: float | None, units: Units) -> Array:
    """What the units are ranked by, the largest first; NaN for those with no information."""
    size, link = fit.distribution(units).mean, fit.family.link
    if which == "extreme" and reference is not None:
        with np.errstate(divide="ignore"):  # a raw rate of zero is as far off as can be
            size = np.abs(link.forward(size) - link.forward(references(units, reference)))
    vague = fit.family.checks.is_vague(units)
    return np.where(vague, np.nan, -size if which == "lowest" else size)[None]


def _largest(sizes: pd.Series, count: int) -> Array:
    return sizes.dropna().nlargest(count).index.to_numpy()


def _top_rows(
    size: Callable[[Units], Array], design: Design, censored: bool, count: int, frame: pd.DataFrame
) -> pd.DataFrame:
    sizes = np.full(len(frame), np.nan)
    for start in range(0, len(frame), BLOCK_ROWS):
        units, positions = design.evaluate(
            frame.iloc[start : start + BLOCK_ROWS], censored=censored
        )
        if len(units):
            sizes[start + positions] = in_chunks(size)(units)[:, 0]
    return frame.iloc[_largest(pd.Series(sizes), count)]
