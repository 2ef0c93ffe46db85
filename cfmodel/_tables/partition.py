"""The rows that are in memory at once: a whole pandas table, or one partition of a Dask table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.memory import needing_memory
from cfmodel._base.progress import progress
from cfmodel._base.units import Array, Units
from cfmodel._tables.blocks import ONE_BLOCK, Block, Reader, RowCounts
from cfmodel._tables.long import UnitKey, one_row_each
from cfmodel._tables.threads import map_in_order, one_blas_thread
from cfmodel.errors import DataError

T = TypeVar("T")

CACHED_NUMBERS = 40_000_000  # a larger x is evaluated afresh on each pass

# Takes a block's units and its place, (partition, block), and returns a row for each unit.
BlockFunction = Callable[[Units, tuple[int, int]], Array]


@dataclass(frozen=True)
class Partition:
    """A pandas frame, read a block at a time."""

    frame: pd.DataFrame
    reader: Reader
    key: UnitKey | None  # of a long table, whose blocks hold whole units
    cached: list[Block] | None = None
    on_dask: bool = False  # Dask then provides the threads and the progress bar
    unchecked: bool = False  # new data on Dask are checked as they are read
    by_unit: bool = False  # a result then has a row for each unit of a long table
    extra: Mapping[str, Array] = field(default_factory=dict)  # a value for each row of a result

    @classmethod
    def of(cls, frame: pd.DataFrame, reader: Reader, *, cache: bool = False) -> Partition:
        if across := reader.design.across:
            return cls(frame, reader, UnitKey.of(frame, across))
        if not cache or len(frame) * reader.width > CACHED_NUMBERS:
            return cls(frame, reader, None)
        (units, positions), size = reader.evaluate(frame), reader.block_rows
        slices = [slice(start, start + size) for start in range(0, len(units), size)]
        blocks = [Block(units.take(rows), positions[rows]) for rows in slices]
        return cls(frame, reader, None, blocks)

    @property
    def index(self) -> pd.Index:
        """The labels of a result's rows, to which the blocks' positions refer."""
        return self.key.labels if self.key and self.by_unit else self.frame.index

    def blocks(self) -> Iterator[Block]:
        """Those that have a complete row, in order."""
        for block in self._evaluated() if self.cached is None else self.cached:
            if len(block.units) == 0:
                continue
            if self.unchecked:
                counts = self.reader.check_block(block, self.frame.index)
                counts.raise_faults(self.reader.design, note=ONE_BLOCK)
            units, positions = one_row_each(block) if self.by_unit else block
            extra = {name: values[positions] for name, values in self.extra.items()}
            yield Block(units.with_extra(**extra) if extra else units, positions)

    def count_rows(self) -> RowCounts:
        reader, frame = self.reader, self.frame
        absent = reader.design.count_missing_responses(frame) if reader.has_response else 0
        with self._reading("Checking") as blocks:
            counts = (reader.check_block(block, frame.index) for block in blocks)
            return reduce(RowCounts.merge, counts, RowCounts(len(frame), 0, {}, absent))

    def reduce(self, fn: Callable[[Block], T], merge: Callable[[T, T], T], label: str) -> T | None:
        """Merge `fn` of the blocks in their order. None stands for nothing, here and from `fn`."""
        with self._reading(label) as blocks:
            results = (each for each in self._map(fn, blocks) if each is not None)
            first = next(results, None)
            return None if first is None else reduce(merge, results, first)

    def collect(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str, number: int
    ) -> pd.DataFrame:
        """A frame of `fn`'s values at the blocks' positions, and NaN elsewhere."""
        rows, width = len(self.index), len(columns)
        cure = "Ask for fewer rows or draws at a time, or use smaller Dask partitions."
        with needing_memory(rows * width, f"{width:,} columns for {rows:,} rows", cure):
            values = np.full((rows, width), np.nan, dtype=dtype, order="F")  # as pandas holds it

        def fill(numbered: tuple[int, Block]) -> None:
            place, block = numbered
            result, count = fn(block.units, (number, place)), len(block.units)
            if result.shape != (count, len(columns)):
                raise ValueError(f"Expected shape {(count, len(columns))}, not {result.shape}.")
            first, last = block.positions[[0, -1]]
            in_order = last - first < count and (np.diff(block.positions) == 1).all()
            values[slice(first, last + 1) if in_order else block.positions] = result

        with self._reading(label) as blocks:
            for _ in self._map(fill, enumerate(blocks)):
                pass
        return pd.DataFrame(values, index=self.index.copy(), columns=columns.copy(), copy=False)

    def _evaluated(self) -> Iterator[Block]:
        size = self.reader.block_rows
        if self.key:
            yield from (self.key.read(self.frame, self.reader, rows) for rows in self.key.cut(size))
            return
        for start in range(0, len(self.frame), size):
            try:
                units, positions = self.reader.evaluate(self.frame.iloc[start : start + size])
            except DataError as error:
                raise DataError(f"{error} {ONE_BLOCK}") from None
            yield Block(units, positions + start)

    def _map(self, fn: Callable[..., T], items: Iterable[object]) -> Iterator[T]:
        return map(fn, items) if self.on_dask else map_in_order(fn, items)

    @contextmanager
    def _reading(self, label: str) -> Iterator[Iterator[Block]]:
        if self.on_dask:
            yield self.blocks()
            return

        def counted(advance: Callable[[], None]) -> Iterator[Block]:
            for block in self.blocks():
                yield block
                advance()

        steps = len(self.cached or range(0, len(self.frame), self.reader.block_rows))
        with one_blas_thread(), progress(steps, label) as advance:
            yield counted(advance)
