"""A table of Dask partitions, each read by the same block code as a table in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.units import Units
from cfmodel._tables import sampling, svalues
from cfmodel._tables.base import Table
from cfmodel._tables.blocks import ONE_BLOCK, Block, BlockFunction, Reader, fill_frame
from cfmodel._tables.dask_tasks import map_reduce, task, tree
from cfmodel._tables.survey import Survey
from cfmodel.errors import DataError

T = TypeVar("T")

HASHES_PER_TASK = 5_000_000


class DaskTable(Table):
    """A Dask frame. Nothing is cached, so each pass reads it again unless it was persisted."""

    lazy = True
    _survey: Survey | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_partitions"}

    def validate(self) -> Survey:
        if self._survey is None:
            survey = partial(_survey_partition, self._reader)
            self._survey = map_reduce(self._partitions, survey, Survey.merge, "Checking")
        self._survey.raise_faults(self.design)
        return self._survey

    @property
    def index(self) -> pd.Index:
        raise DataError("A Dask table's row labels are not in memory. Call .compute() on it first.")

    def with_svalue(self, frame: Any) -> Any:
        rates = frame[[name for name in svalues.RUNNING_MEANS if name in frame.columns]]
        tallies = [task(svalues.tally_partition, part) for part in rates.to_delayed()]
        meta = svalues.attach_svalue(frame._meta)
        whole = tree(tallies, svalues.merge_tallies)
        return frame.map_partitions(svalues.attach_svalue, whole, meta=meta)

    @cached_property
    def _partitions(self) -> list[Any]:
        return list(self.frame.to_delayed())

    def _reduce(self, fn: Callable[[Units], T], merge: Callable[[T, T], T], label: str) -> T:
        per_partition = partial(_reduce_partition, self._reader, fn, merge)
        return map_reduce(self._partitions, per_partition, merge, label)

    def _collect(self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str) -> Any:
        fill = _Collector(self._reader, fn, columns, dtype)
        return self.frame.map_partitions(fill, meta=fill(self.frame._meta))

    def _collect_numbered(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str
    ) -> Any:
        from dask.dataframe import from_delayed

        # Dask's own `partition_info` starts again at 0 when a user selects some partitions.
        frame = self.frame.optimize()
        fill = _Collector(self._reader, fn, columns, dtype)
        parts = [task(fill, part, number) for number, part in enumerate(frame.to_delayed())]
        divisions = frame.divisions if frame.known_divisions else None
        return from_delayed(parts, fill(frame._meta), divisions, verify_meta=False)

    def _draw_tickets(self, hasher: sampling.Hasher, size: int, label: str) -> sampling.Tickets:
        # Equal rows in different partitions must be counted together, so their hashes meet first.
        count = partial(_count_hashes, self._reader, hasher)
        counts = self.frame.map_partitions(count, meta=count(self.frame._meta))
        groups = -(-self.n_complete // HASHES_PER_TASK)
        if groups == 1:
            counts = counts.repartition(npartitions=1)
        else:
            counts = counts.shuffle("hash", npartitions=groups, ignore_index=True)
        draw, merge = partial(_draw_partition, size), partial(_merge_tickets, size)
        return map_reduce(list(counts.to_delayed()), draw, merge, label)


def _survey_partition(reader: Reader, partition: pd.DataFrame) -> Survey:
    return reader.survey(partition, reader.blocks(partition))


def _reduce_partition(
    reader: Reader, fn: Callable[[Units], T], merge: Callable[[T, T], T], partition: pd.DataFrame
) -> T | None:
    results = (fn(block.with_covariates()) for block in reader.blocks(partition))
    first = next(results, None)
    return None if first is None else reduce(merge, results, first)


class _Collector:
    """Fills one partition of a collected frame."""

    def __init__(self, reader: Reader, fn: BlockFunction, columns: pd.Index, dtype: np.dtype):
        self.reader, self.fn, self.columns, self.dtype = reader, fn, columns, dtype

    def __call__(self, partition: pd.DataFrame, number: int = 0) -> pd.DataFrame:
        blocks = self._checked_blocks(partition)
        return fill_frame(self.fn, blocks, partition.index, self.columns, self.dtype, number)

    def _checked_blocks(self, partition: pd.DataFrame) -> Iterator[Block]:
        # New data are read here for the first time.
        for block in self.reader.blocks(partition):
            survey = self.reader.check_block(block, partition.index)
            survey.raise_faults(self.reader.design, note=ONE_BLOCK)
            yield block


def _count_hashes(reader: Reader, hasher: sampling.Hasher, partition: pd.DataFrame) -> pd.DataFrame:
    parts = [hasher(block.with_covariates()) for block in reader.blocks(partition)]
    hashes, counts = np.unique(np.concatenate([np.empty(0, np.uint64), *parts]), return_counts=True)
    return pd.DataFrame({"hash": hashes, "count": counts})


def _draw_partition(size: int, counts: pd.DataFrame) -> sampling.Tickets:
    totals = counts.groupby("hash", sort=False)["count"].sum()
    return sampling.draw_tickets(totals.index.to_numpy(), totals.to_numpy(), size)


def _merge_tickets(size: int, left: sampling.Tickets, right: sampling.Tickets) -> sampling.Tickets:
    return sampling.best_tickets([left, right], size)
