"""A table that fits in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.progress import progress
from cfmodel._base.units import Array, Units
from cfmodel._tables import sampling
from cfmodel._tables.base import Table
from cfmodel._tables.blocks import Block, BlockFunction, Reader, fill_frame
from cfmodel._tables.survey import Survey
from cfmodel._tables.svalues import attach_svalue
from cfmodel._tables.threads import map_in_order, one_blas_thread
from cfmodel.errors import CfModelError

T = TypeVar("T")

CACHED_NUMBERS = 40_000_000  # a larger x is evaluated afresh on each pass


class MemoryTable(Table):
    """A pandas frame that nobody else holds, checked on opening."""

    lazy = False

    def __init__(self, frame: pd.DataFrame, reader: Reader) -> None:
        super().__init__(frame, reader)
        with self._blocks("Checking") as blocks:
            self._survey = reader.survey(frame, blocks)
        self._survey.raise_faults(self.design)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def validate(self) -> Survey:
        return self._survey

    @property
    def index(self) -> pd.Index:
        return self.frame.index.copy()

    def with_svalue(self, frame: pd.DataFrame) -> pd.DataFrame:
        return attach_svalue(frame)

    def dropped_with_covariates(self) -> Array:
        """The positions of the dropped rows whose terms all have a value, so they have a prior."""
        found = [np.zeros(0, dtype=int)]
        if self.n_complete < self.n_rows:
            kept = self.collect(lambda units: np.zeros((len(units), 1)), ["kept"])
            dropped = np.flatnonzero(kept["kept"].isna())
            reader = replace(self._reader, rows="covariates", lenient=True)
            # A dropped row may hold anything, and must not spoil the others.
            with suppress(CfModelError):
                found += [dropped[b.positions] for b in reader.blocks(self.frame.iloc[dropped])]
        return np.concatenate(found)

    @cached_property
    def _cache(self) -> list[Block] | None:
        if len(self.frame) * self._reader.width > CACHED_NUMBERS:
            return None
        units, positions = self._reader.evaluate(self.frame)
        size = self._reader.block_rows
        slices = [slice(start, start + size) for start in range(0, len(units), size)]
        return [Block(units.take(rows), positions[rows]) for rows in slices]

    @contextmanager
    def _blocks(self, label: str) -> Iterator[Iterator[Block]]:
        cache = self._cache
        steps = -(-len(self.frame) // self._reader.block_rows) if cache is None else len(cache)

        def visit(advance: Callable[[], None]) -> Iterator[Block]:
            for block in self._reader.blocks(self.frame) if cache is None else cache:
                yield block
                advance()

        with one_blas_thread(), progress(steps, label) as advance:
            yield visit(advance)

    def _reduce(self, fn: Callable[[Units], T], merge: Callable[[T, T], T], label: str) -> T:
        with self._blocks(label) as blocks:
            return reduce(merge, map_in_order(fn, map(Block.with_covariates, blocks)))

    def _collect(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str
    ) -> pd.DataFrame:
        with self._blocks(label) as blocks:
            return fill_frame(fn, blocks, self.frame.index, columns, dtype, mapper=map_in_order)

    def _draw_tickets(self, hasher: sampling.Hasher, size: int, label: str) -> sampling.Tickets:
        with self._blocks(label) as blocks:
            hashes = np.concatenate([*map_in_order(hasher, map(Block.with_covariates, blocks))])
        return sampling.draw_tickets(*np.unique(hashes, return_counts=True), size)
