"""Find the rows of new data that equal a fitted row only by chance.

A fit with groups knows its own rows by their values, and a new count may well equal an old one.
One row cannot show which it is, but its table can. If the table is made of fitted rows, then those
with a fitted row's covariates and noise have its response too. New observations mostly do not.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cfmodel._base.units import IS_NEW, Array, Units
from cfmodel._numerics.hashing import chained_hash
from cfmodel._tables.table import Table

_AGREEMENT = 0.9  # the share of rows that must agree, which leaves room for a few corrected values
_COLUMN = "cfmodel: is new"


def with_coincidences_marked(table: Table, fitted: Table) -> Table:
    """The table, with `IS_NEW` in its units if it has such rows. Dask's rows are not read."""
    if table.lazy or fitted.lazy or table.design.across or not table.reader.has_response:
        return table
    new, old = _hashed_rows(table), _hashed_rows(fitted)
    can_repeat = (new.y % 1 == 0) | new.y.isin(old.y[old.y.duplicated()])
    by_chance = can_repeat & new.row.isin(old.row)
    if not by_chance.any():
        return table
    if _are_fitted_rows(new, old) and not _has_other_names(table.index, fitted.index):
        return table
    if _labels_agree(new, old):  # as when new rows are added below the fitted ones
        by_chance &= ~new.labelled.isin(old.labelled) | new.labelled.duplicated()
    is_new = by_chance.reindex(range(table.n_rows), fill_value=False)
    design = replace(table.design, extra_columns=table.design.extra_columns | {IS_NEW: _COLUMN})
    frame = table.frame.assign(**{_COLUMN: is_new.to_numpy()})
    return Table(frame, replace(table.reader, design=design), table.source)


def _hashed_rows(table: Table) -> pd.DataFrame:
    """The complete rows by position: `y`, and hashes of four things.

    They are the `setting`, which is all but the response; the whole `row`; its `label` in the
    index; and the row as `labelled`.
    """

    def hashes(units: Units) -> Array:
        y = np.nan_to_num(units.y, nan=-1)
        given = np.column_stack([units.noise, units.x, np.zeros(len(y)) + units.offset]) + 0.0
        setting = chained_hash(given.T.view(np.uint64))
        row = chained_hash([setting, (y + 0.0).view(np.uint64)])
        return np.column_stack([y, setting >> 11, row >> 11])  # a float holds 53 bits

    rows = table.collect(hashes, ["y", "setting", "row"]).reset_index(drop=True)
    rows["label"] = pd.util.hash_pandas_object(table.index).to_numpy()
    rows["labelled"] = pd.util.hash_pandas_object(rows[["label", "row"]], index=False)
    return rows.dropna()


def _has_other_names(labels: pd.Index, fitted: pd.Index) -> bool:
    """Whether both tables name their rows in one way, and some names are new."""
    named = all(each.inferred_type == "string" for each in (labels, fitted))
    return named and labels.name == fitted.name and not labels.isin(fitted).all()


def _are_fitted_rows(new: pd.DataFrame, old: pd.DataFrame) -> bool:
    """Whether the rows at fitted covariates can each be paired with an equal fitted row."""
    counts = new.row[new.setting.isin(old.setting) & ~new.labelled.duplicated()].value_counts()
    paired = np.minimum(counts, old.row.value_counts().reindex(counts.index, fill_value=0))
    return paired.sum() >= _AGREEMENT * counts.sum()


def _labels_agree(new: pd.DataFrame, old: pd.DataFrame) -> bool:
    """Whether the fitted rows whose labels come again have kept their values."""
    return old.labelled[old.label.isin(new.label)].isin(new.labelled).mean() >= _AGREEMENT
