"""The key of a long table, which keeps the rows of one unit together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import MOST_CONDITIONS, Across, whole_units
from cfmodel._base.units import Array, Units
from cfmodel._formula import Design
from cfmodel._formula.columns import Cells, describe_rows, standardise
from cfmodel._formula.syntax import spell
from cfmodel._numerics.hashing import label_hash
from cfmodel._tables.blocks import Block, Reader
from cfmodel._tables.inputs import column_label, is_dask
from cfmodel.errors import DataError


@dataclass(frozen=True)
class UnitKey:
    """A frame's rows, by their unit and condition. A missing label has the number -1."""

    across: Across
    labels: pd.Index  # of the units, sorted
    units: Array
    conditions: Array
    order: Array  # of the rows, by unit

    @classmethod
    def of(cls, frame: pd.DataFrame, across: Across) -> UnitKey:
        units, labels = _numbered(frame, across.unit)
        conditions = _condition_numbers(frame, across)
        cells = np.where(conditions < 0, -1, units * len(across.labels) + conditions)
        order = np.argsort(cells, kind="stable")
        cells = cells[order]
        if len(twice := np.flatnonzero((cells[1:] == cells[:-1]) & (cells[1:] >= 0))):
            rows = order[cells == cells[twice[0]]]
            raise DataError(
                f"{spell(across.unit)} {labels[units[rows[:1]]].tolist()[0]!r} is more than once "
                f"in {spell(across.condition)} {across.labels[conditions[rows[0]]]!r}, in "
                f"{describe_rows(frame.index, rows)}. Give each unit one row in each condition: "
                "combine the repeats, or name a column that tells the units apart."
            )
        if len(frame) < 2**31:  # a table keeps its key, which this halves
            units, order = units.astype(np.int32), order.astype(np.int32)
        return cls(across, labels.rename(across.unit), units, conditions, order)

    def cut(self, size: int) -> list[Array]:
        """The rows of each block: about `size` of them, and all the rows of each of its units."""
        units = np.where(self.conditions < 0, -1, self.units)[self.order]
        starts = np.unique(np.searchsorted(units, units[::size]))
        return [self.order[start:stop] for start, stop in pairwise([*starts, len(units)])]

    def read(self, frame: pd.DataFrame, reader: Reader, order: Array) -> Block:
        """These rows of the frame, each carrying its whole unit as `Across` describes."""
        rows, kept = reader.evaluate(frame.iloc[order])
        positions = order[kept].astype(np.intp)
        unit, condition = self.units[positions], self.conditions[positions]
        rows = rows.with_extra(unit=unit.astype(float), condition=condition.astype(float))
        first, run = whole_units(rows)
        labels = self.labels[first.extra["unit"].astype(int)]
        x = _common_covariates(reader.design, rows, run, labels)

        def wide(values: Array, gap: float) -> Array:
            out = np.full((len(first), len(self.across.labels)), gap)
            out[run, condition] = values
            return out[run]

        extra = {"ys": wide(np.nan_to_num(rows.y), 0.0), "noises": wide(rows.noise, np.inf)}
        if rows.df is not None:
            extra["dfs"] = wide(rows.df, np.inf)
        extra["key"] = label_hash(labels)[run]
        return Block(Units(rows.y, rows.noise, x, {**rows.extra, **extra}), positions)


def with_conditions(design: Design, frame: Any, unit: str, condition: str) -> Design:
    """The design, reading these columns too."""
    own = [column_label(frame, name) for name in (unit, condition)]
    found = frame[own[1:]].drop_duplicates().compute() if is_dask(frame) else frame
    labels = _numbered(found, condition)[1].tolist()
    if len(labels) > MOST_CONDITIONS:
        raise DataError(
            f"{spell(condition)} has {len(labels):,} conditions, and the limit is "
            f"{MOST_CONDITIONS}. Check that unit= and across= are the right way round, or fit the "
            "conditions in groups."
        )
    columns = tuple(dict.fromkeys([*design.columns, *own]))
    return replace(design, columns=columns, across=Across(unit, condition, tuple(labels)))


def one_row_each(block: Block) -> Block:
    """A row for each unit, placed by its number. Its own y and noise mean nothing."""
    units = whole_units(block.units)[0]
    blank = Units(np.zeros(len(units)), np.ones(len(units)), units.x, units.extra)
    return Block(blank, units.extra["unit"].astype(int))


def rows_of_some_units(frame: pd.DataFrame, unit: str, share: float) -> Array:
    """The positions of all the rows of this share of the units."""
    return np.flatnonzero(label_hash(_column(frame, unit)) < share)


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    column = Cells(frame, [name]).columns[name]
    return standardise(column) if isinstance(column.dtype, pd.ArrowDtype) else column


def _numbered(frame: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(_column(frame, name), sort=True)
    except TypeError:
        raise DataError(
            f"{spell(name)} must hold labels that can be sorted, such as text."
        ) from None


def _condition_numbers(frame: pd.DataFrame, across: Across) -> Array:
    codes, found = _numbered(frame, across.condition)
    numbers = {label: number for number, label in enumerate(across.labels)}
    if unknown := [label for label in found.tolist() if label not in numbers]:
        raise DataError(
            f"{spell(across.condition)} holds {unknown[0]!r}, which the fit has not seen. Its "
            f"conditions are {across.listed}."
        )
    return np.array([*(numbers[label] for label in found.tolist()), -1], dtype=np.int8)[codes]


def _common_covariates(design: Design, rows: Units, run: Array, names: pd.Index) -> Array:
    """Each row's unit's. An exact row's own may be undefined, and then they are NaN."""
    assert design.across
    if rows.x.size == 0:
        return rows.x
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    low, high = np.fmin.reduceat(rows.x, starts), np.fmax.reduceat(rows.x, starts)
    varies = high - low > 1e-9 * np.maximum(np.abs(low), np.abs(high))
    if varies.any():
        unit, column = np.argwhere(varies)[0]
        term = next(term.name for term in design.terms if column in term.columns)
        name, condition = spell(design.across.unit), spell(design.across.condition)
        raise DataError(
            f"{term} varies within {name} {names[[unit]].tolist()[0]!r}, but with across= a "
            f"covariate describes the whole unit. Use its mean over each {name}, or leave it out. "
            f"{condition} itself needs no term, as the fit tells the conditions apart."
        )
    return low[run]
