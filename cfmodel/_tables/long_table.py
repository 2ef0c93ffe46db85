"""Long tables, in memory and on Dask, and their views with a row for each unit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import Across
from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._formula import Design
from cfmodel._formula.names import find_columns
from cfmodel._tables.base import Table
from cfmodel._tables.blocks import ONE_BLOCK, Block, BlockFunction, Reader, fill_frame
from cfmodel._tables.dask_table import DaskTable
from cfmodel._tables.dask_tasks import task
from cfmodel._tables.inputs import column_names, is_dask
from cfmodel._tables.long_reader import (
    Grouped,
    LongReader,
    column_of,
    condition_labels,
    group,
    keys_of,
    unit_block,
)
from cfmodel._tables.memory_table import MemoryTable
from cfmodel._tables.threads import map_in_order, one_blas_thread

_PARTITION, _ROW = "__partition__", "__row__"


def with_conditions(design: Design, frame: Any, unit: str, condition: str) -> Design:
    """The design, reading these columns too."""
    own = [_label(frame, name) for name in (unit, condition)]
    found = frame[own[1:]].drop_duplicates().compute() if is_dask(frame) else frame
    across = Across(unit, condition, condition_labels(found, condition))
    return replace(design, columns=tuple(dict.fromkeys([*design.columns, *own])), across=across)


def _label(frame: Any, name: str) -> Any:
    available = column_names(frame)
    return available[find_columns([name], available)[0]]


def long_table(frame: Any, reader: Reader) -> Table:
    return (LongDaskTable if is_dask(frame) else LongTable)(frame, LongReader.like(reader))


def by_unit(table: Table) -> Table:
    """The same data, with results for each unit and not for each row."""
    if isinstance(table, UnitTable | UnitDaskTable):
        return table
    view = object.__new__(UnitDaskTable if table.lazy else UnitTable)
    vars(view).update(vars(table))
    return view


def some_units(table: Table, share: float) -> tuple[pd.DataFrame, Array | None]:
    """All the rows of this share of the units, and where they lie in a table in memory."""
    assert table.design.across
    unit = table.design.across.unit

    def chosen(frame: pd.DataFrame) -> Array:
        return np.flatnonzero(keys_of(column_of(frame, unit)) < share)

    if table.lazy:
        parts = table.frame.map_partitions(lambda p: p.iloc[chosen(p)], meta=table.frame._meta)
        return parts.compute(), None
    return table.frame.iloc[origins := chosen(table.frame)], origins


class LongTable(MemoryTable):
    _reader: LongReader

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_grouped"}

    @cached_property
    def _grouped(self) -> Grouped:
        return group(self.frame, self._reader.across)

    def dropped_with_covariates(self) -> Array:
        return np.zeros(0, dtype=int)  # their cure is not the prior, which ignores the unit's data

    @contextmanager
    def _blocks(self, label: str) -> Iterator[Iterator[Block]]:
        def visit(advance: Callable[[], None]) -> Iterator[Block]:
            for block in self._reader.blocks(self.frame, self._grouped):
                yield self._viewed(block)
                advance()

        steps = -(-len(self.frame) // self._reader.block_rows)
        with one_blas_thread(), progress(steps, label) as advance:
            yield visit(advance)

    def _viewed(self, block: Block) -> Block:
        return block


class UnitTable(LongTable):
    @property
    def n_rows(self) -> int:
        return len(self._grouped.names)

    @property
    def index(self) -> pd.Index:
        return self._grouped.names.copy()

    def _viewed(self, block: Block) -> Block:
        return unit_block(block)

    def _collect(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str
    ) -> pd.DataFrame:
        with self._blocks(label) as blocks:
            return fill_frame(fn, blocks, self.index, columns, dtype, mapper=map_in_order)


class LongDaskTable(DaskTable):
    """Each pass first brings each unit's rows together, and results then go back to their rows."""

    _reader: LongReader

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in super().__getstate__().items() if k != "_origins"}

    @cached_property
    def _origins(self) -> list[Any]:
        return list(self.frame.to_delayed())

    @cached_property
    def _partitions(self) -> list[Any]:
        from dask.dataframe import from_delayed

        tagged = [task(_tagged, part, number) for number, part in enumerate(self._origins)]
        frame = from_delayed(tagged, _tagged(self.frame._meta, 0), verify_meta=False)
        return list(frame.shuffle(_label(self.frame, self._reader.across.unit)).to_delayed())

    def _collect(self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str) -> Any:
        from dask.dataframe import from_delayed

        fill = partial(_fill_rows, self._reader, fn, len(columns), dtype)
        parts = [task(fill, part, number) for number, part in enumerate(self._partitions)]
        count, empty = len(self._origins), fill(_tagged(self.frame._meta, 0), 0)
        found = from_delayed(parts, empty, verify_meta=False)
        returned = found.set_index(_PARTITION, divisions=list(range(count + 1))).to_delayed()
        restore = partial(_restored, columns)
        parts = [task(restore, *pair) for pair in zip(self._origins, returned, strict=True)]
        divisions = self.frame.divisions if self.frame.known_divisions else None
        return from_delayed(parts, restore(self.frame._meta, empty), divisions, verify_meta=False)

    _collect_numbered = _collect


class UnitDaskTable(LongDaskTable):
    def _collect(self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str) -> Any:
        from dask.dataframe import from_delayed

        fill = partial(_fill_units, self._reader, fn, columns, dtype)
        parts = [task(fill, part, number) for number, part in enumerate(self._partitions)]
        return from_delayed(parts, fill(self.frame._meta, 0), verify_meta=False)

    _collect_numbered = _collect


def _tagged(partition: pd.DataFrame, number: int) -> pd.DataFrame:
    rows = np.arange(len(partition))
    return partition.assign(**{_PARTITION: np.full_like(rows, number), _ROW: rows})


def _checked(reader: LongReader, part: pd.DataFrame, grouped: Grouped) -> Iterator[Block]:
    # New data are read here for the first time.
    for block in reader.blocks(part, grouped):
        reader.check_block(block, part.index).raise_faults(reader.design, note=ONE_BLOCK)
        yield block


def _fill_rows(
    reader: LongReader, fn: BlockFunction, width: int, dtype: Any, part: pd.DataFrame, number: int
) -> pd.DataFrame:
    blocks = _checked(reader, part, group(part, reader.across))
    names = pd.Index([str(column) for column in range(width)])
    values = fill_frame(fn, blocks, pd.RangeIndex(len(part)), names, dtype, number)
    return values.assign(**{name: part[name].to_numpy() for name in (_PARTITION, _ROW)})


def _restored(columns: pd.Index, origin: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    values = found.sort_values(_ROW).iloc[:, : len(columns)]
    return values.set_axis(origin.index).set_axis(columns, axis="columns")


def _fill_units(
    reader: LongReader, fn: BlockFunction, names: pd.Index, dtype: Any, part: Any, number: int
) -> pd.DataFrame:
    grouped = group(part, reader.across)
    blocks = map(unit_block, _checked(reader, part, grouped))
    return fill_frame(fn, blocks, grouped.names, names, dtype, number)
