"""Read a long table in blocks of whole units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.across import MOST_CONDITIONS, Across, whole_units
from cfmodel._base.units import Array, Units
from cfmodel._formula import Design
from cfmodel._formula.columns import Cells, describe_rows, standardise
from cfmodel._formula.syntax import spell
from cfmodel._tables.blocks import Block, Reader
from cfmodel.errors import DataError


class Grouped(NamedTuple):
    """A frame's rows, by their unit and condition. A missing label has the number -1."""

    names: pd.Index  # of the units, sorted
    units: Array
    conditions: Array
    order: Array  # of the rows, by unit


def column_of(frame: pd.DataFrame, name: str) -> pd.Series:
    column = Cells(frame, [name]).columns[name]
    return standardise(column) if isinstance(column.dtype, pd.ArrowDtype) else column


def keys_of(labels: pd.Index | pd.Series) -> Array:
    """Numbers in [0, 1) that look random, and depend on the labels alone."""
    return pd.util.hash_pandas_object(labels, index=False).to_numpy() / 2.0**64


def _numbered(frame: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(column_of(frame, name), sort=True)
    except TypeError:
        raise DataError(
            f"{spell(name)} must hold labels that can be sorted, such as text."
        ) from None


def condition_labels(frame: pd.DataFrame, name: str) -> tuple[Any, ...]:
    labels = _numbered(frame, name)[1].tolist()
    if len(labels) > MOST_CONDITIONS:
        raise DataError(
            f"{spell(name)} has {len(labels):,} conditions, and the limit is {MOST_CONDITIONS}. "
            "Check that unit= and across= are the right way round, or fit the conditions in groups."
        )
    return tuple(labels)


def group(frame: pd.DataFrame, across: Across) -> Grouped:
    units, names = _numbered(frame, across.unit)
    codes, found = _numbered(frame, across.condition)
    numbers = {label: number for number, label in enumerate(across.labels)}
    if unknown := [label for label in found.tolist() if label not in numbers]:
        raise DataError(
            f"{spell(across.condition)} holds {unknown[0]!r}, which the fit has not seen. Its "
            f"conditions are {across.listed}."
        )
    conditions = np.array([*(numbers[label] for label in found.tolist()), -1], dtype=np.int8)[codes]
    cells = np.where(conditions < 0, -1, units * len(numbers) + conditions)
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    if len(twice := np.flatnonzero((cells[1:] == cells[:-1]) & (cells[1:] >= 0))):
        rows = order[cells == cells[twice[0]]]
        raise DataError(
            f"{spell(across.unit)} {names[units[rows[:1]]].tolist()[0]!r} is more than once in "
            f"{spell(across.condition)} {across.labels[conditions[rows[0]]]!r}, in "
            f"{describe_rows(frame.index, rows)}. Give each unit one row in each condition: "
            "combine the repeats, or name a column that tells the units apart."
        )
    return Grouped(names.rename(across.unit), units, conditions, order)


@dataclass(frozen=True)
class LongReader(Reader):
    """Its blocks' positions are in the order of the units, and not of the frame."""

    @classmethod
    def like(cls, reader: Reader) -> LongReader:
        settings = {field.name: getattr(reader, field.name) for field in fields(reader)}
        # A fitted row too may ask for a condition that its unit lacks.
        return replace(cls(**settings), rows="new" if reader.rows == "fitted" else reader.rows)

    @property
    def across(self) -> Across:
        assert self.design.across
        return self.design.across

    @property
    def width(self) -> int:
        return self.design.width + 2 * len(self.across.labels)

    def evaluate(self, frame: pd.DataFrame) -> Block:
        grouped = group(frame, self.across)
        return self._block(frame, grouped, grouped.order)

    def blocks(self, frame: pd.DataFrame, grouped: Grouped | None = None) -> Iterator[Block]:
        grouped = grouped or group(frame, self.across)
        units = np.where(grouped.conditions < 0, -1, grouped.units)[grouped.order]
        starts = np.unique(np.searchsorted(units, units[:: self.block_rows]))
        for start, stop in pairwise([*starts, len(frame)]):
            if len((block := self._block(frame, grouped, grouped.order[start:stop])).units):
                yield block

    def _block(self, frame: pd.DataFrame, grouped: Grouped, order: Array) -> Block:
        rows, kept = super().evaluate(frame.iloc[order])
        positions = order[kept]
        unit, condition = grouped.units[positions], grouped.conditions[positions]
        rows = rows.with_extra(unit=unit.astype(float), condition=condition.astype(float))
        first, run = whole_units(rows)
        names = grouped.names[first.extra["unit"].astype(int)]
        x = _common_covariates(self.design, rows, run, names)

        def wide(values: Array, gap: float) -> Array:
            out = np.full((len(first), len(self.across.labels)), gap)
            out[run, condition] = values
            return out[run]

        extra = {"ys": wide(np.nan_to_num(rows.y), 0.0), "noises": wide(rows.noise, np.inf)}
        if rows.df is not None:
            extra["dfs"] = wide(rows.df, np.inf)
        extra["key"] = keys_of(names)[run]
        return Block(Units(rows.y, rows.noise, x, {**rows.extra, **extra}), positions)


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


def unit_block(block: Block) -> Block:
    """A row for each unit, placed by its number. Its own y and noise mean nothing."""
    units = whole_units(block.units)[0]
    blank = Units(np.zeros(len(units)), np.ones(len(units)), units.x, units.extra)
    return Block(blank, units.extra["unit"].astype(int))
