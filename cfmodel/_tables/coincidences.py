"""Find the rows of new data that equal a fitted row only by chance.

A fit with groups knows its own rows by their values, and a new count may well equal an old one.
One row cannot show which it is, but its table can. If the table is made of fitted rows, then those
with a fitted row's covariates and noise have its response too. New observations mostly do not.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import or_
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.units import IS_NEW, Array, Units
from cfmodel._numerics.hashing import chained_hash
from cfmodel._tables.table import Partition, Table

_AGREEMENT = 0.9  # the share of rows that must agree, which leaves room for a few corrected values
_COLUMN = "cfmodel: is new"


class _Overlap(NamedTuple):
    """What new data have in common with the fitted rows."""

    counts: pd.Series  # by its hash, how often each row with a fitted setting occurs
    labels: Array  # for each fitted row, whether its label occurs
    labelled: Array  # and whether it does so with the same values
    other_names: bool  # whether both tables name their rows in one way, and some names are new

    def merge(self, other: _Overlap) -> _Overlap:
        counts = self.counts.add(other.counts, fill_value=0)
        return _Overlap(counts, *map(or_, self[1:], other[1:]))


def with_coincidences_marked(table: Table, fitted: Table) -> Table:
    """The table, with `IS_NEW` in its units if it may have such rows.

    The rows of a fit on Dask are not at hand, so nothing is marked for it.
    """
    if fitted.lazy or table.design.across or not table.reader.has_response:
        return table
    y = fitted.collect(lambda units: np.nan_to_num(units.y, nan=-1)[:, None], ["y"])["y"].dropna()
    can_repeat = ((y % 1 == 0) | y.duplicated(keep=False)).to_numpy()
    if not can_repeat.any():
        return table
    old, reader = _hashed_rows(Partition.of(fitted.frame, fitted.reader)), table.reader
    found = table.map_reduce(partial(_overlap, old, fitted.index), _Overlap.merge, "Reading")
    paired = np.minimum(found.counts, old.row.value_counts().reindex(found.counts.index).fillna(0))
    if paired.sum() >= _AGREEMENT * found.counts.sum() and not found.other_names:
        return table
    # Labels can still tell, as when new rows are added below the fitted ones.
    known = old.labelled[found.labelled & (found.labelled.sum() >= _AGREEMENT * found.labels.sum())]
    repeatable = old.row[can_repeat]

    def marked(frame: pd.DataFrame) -> pd.DataFrame:
        new = _hashed_rows(Partition.of(frame, reader))
        is_new = new.row.isin(repeatable) & (~new.labelled.isin(known) | new.labelled.duplicated())
        return frame.assign(**{_COLUMN: np.isin(np.arange(len(frame)), new.index[is_new])})

    frame = table.frame
    frame = frame.map_partitions(marked, meta=marked(frame._meta)) if table.lazy else marked(frame)
    design = replace(table.design, extra_columns=table.design.extra_columns | {IS_NEW: _COLUMN})
    return Table(frame, replace(reader, design=design), table.source)


def _hashed_rows(partition: Partition) -> pd.DataFrame:
    """The complete rows by position, as hashes of four things.

    They are the `setting`, which is all but the response; the whole `row`; its `label` in the
    index; and the row as `labelled`.
    """

    def hashes(units: Units, place: tuple[int, int]) -> Array:
        y = np.nan_to_num(units.y, nan=-1)
        given = np.column_stack([units.noise, units.x, np.zeros(len(y)) + units.offset]) + 0.0
        setting = chained_hash(given.T.view(np.uint64))
        row = chained_hash([setting, (y + 0.0).view(np.uint64)])
        return np.column_stack([setting, row]) >> 11  # a float holds 53 bits

    rows = partition.collect(hashes, pd.Index(["setting", "row"]), np.dtype(float), "Reading")
    rows["label"] = pd.util.hash_pandas_object(rows.index).to_numpy()
    rows["labelled"] = pd.util.hash_pandas_object(rows[["label", "row"]], index=False).to_numpy()
    return rows.reset_index(drop=True).dropna()


def _overlap(old: pd.DataFrame, names: pd.Index, partition: Partition) -> _Overlap:
    new, index = _hashed_rows(partition), partition.index
    named = index.inferred_type == names.inferred_type == "string" and index.name == names.name
    return _Overlap(
        new.row[new.setting.isin(old.setting) & ~new.labelled.duplicated()].value_counts(),
        old.label.isin(new.label).to_numpy(),
        old.labelled.isin(new.labelled).to_numpy(),
        named and not index.isin(names).all(),
    )
