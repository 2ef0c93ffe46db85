"""The raw and shrunken intervals of the units at one end of the table, or at both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.options import choice, number, whole_number
from cfmodel._base.units import Array, Units, join_units
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.figure import Figure, guides, interval_layers, scale_for
from cfmodel._report.reference import reference_name, reference_value, references
from cfmodel._report.rows import range_ends, raw_estimates, row_names
from cfmodel._tables import Table
from cfmodel._tables.blocks import Block
from cfmodel._tables.table import Partition


def intervals_figure(
    fit: Fit,
    table: Table,
    top: int = 20,
    which: str = "extreme",
    alpha: float = 0.05,
    reference: float | None = None,
    labels: Any = None,
    among: Array | None = None,
) -> Figure:
    """`among` marks the rows to choose from, in a table in memory."""
    count, tail = whole_number("top", top, 1, 2**31 - 1), number("alpha", alpha, 0, 1) / 2
    family, value = fit.family, reference_value(fit, table, reference)
    if choice("which", which, ("extreme", "highest", "lowest")) == "extreme" and value is None:
        which = "lowest" if family.link.signed and fit.screen.centre < 0 else "highest"
    rows = _top_rows(table, partial(_size, fit, which, value), count, among)
    units, posterior = rows.units, fit.distribution(rows.units)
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
        rows, raw, shrunk = rows.take(order), raw[:, order], shrunk[:, order]
    xlabel = f"{family.parameter.capitalize()}, with {100 * (1 - 2 * tail):.6g}% interval"
    y, positions = np.arange(len(rows)), None if table.lazy else rows.positions
    columns = ("raw", "shrunken", "lower", "upper", "raw_lower", "raw_upper")
    return Figure(
        interval_layers(raw, y - 0.18, "#A0A0A0", "Raw")
        + interval_layers(shrunk, y + 0.18, key="Shrunken")
        + guides("x", value),
        xlabel,
        "",
        title,
        xscale=scale_for(np.r_[raw, shrunk].ravel(), family.link.signed),
        rows=row_names(labels, table, rows.keys, positions),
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


@dataclass(frozen=True)
class _RankedRows:
    sizes: Array
    units: Units
    keys: pd.Index
    positions: Array  # in their partitions

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, rows: Array) -> _RankedRows:
        units = self.units.take(rows)
        return _RankedRows(self.sizes[rows], units, self.keys[rows], self.positions[rows])

    def largest(self, count: int) -> _RankedRows:
        return self.take(pd.Series(self.sizes).dropna().nlargest(count).index.to_numpy())


def _top_rows(
    table: Table, size: Callable[[Units], Array], count: int, among: Array | None
) -> _RankedRows:
    """They are kept as the table read them. Read alone, a row would lack its other conditions."""

    def merge(left: _RankedRows, right: _RankedRows) -> _RankedRows:
        sizes, positions = np.r_[left.sizes, right.sizes], np.r_[left.positions, right.positions]
        units, keys = join_units([left.units, right.units]), left.keys.append(right.keys)
        return _RankedRows(sizes, units, keys, positions).largest(count)

    def on_partition(partition: Partition) -> _RankedRows | None:
        def on_block(block: Block) -> _RankedRows | None:
            rows = slice(None) if among is None else among[block.positions]
            units, positions = block.units.take(rows), block.positions[rows]
            if len(units) == 0:
                return None
            sizes = in_chunks(size)(units)[:, 0]
            return _RankedRows(sizes, units, partition.index[positions], positions).largest(count)

        return partition.reduce(on_block, merge, "Ranking")

    return table.map_reduce(on_partition, merge, "Ranking")
