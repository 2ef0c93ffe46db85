"""The one table: map and reduce over blocks of rows, in memory or on Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.memory import needing_memory
from cfmodel._base.progress import progress
from cfmodel._base.units import Array, Sums, Units, add_sums, join_units
from cfmodel._tables import dask_tasks, sampling
from cfmodel._tables.blocks import ONE_BLOCK, Block, Reader, RowCounts, no_complete_rows
from cfmodel._tables.inputs import column_label, is_dask
from cfmodel._tables.long import UnitKey, one_row_each, rows_of_some_units
from cfmodel._tables.threads import map_in_order, one_blas_thread
from cfmodel.errors import CfModelError, DataError

T = TypeVar("T")

HASHES_PER_TASK = 5_000_000
_EXTRA = "cfmodel extra: "  # starts the name of an extra column, beside a Dask table's own

CACHED_NUMBERS = 40_000_000  # a larger x is evaluated afresh on each pass

# Takes a block's units and its place, (partition, block), and returns a row for each unit.
BlockFunction = Callable[[Units, tuple[int, int]], Array]


class Table:
    """The kept columns of a user's table, with the reader that turns its rows into units.

    A pandas frame is one `Partition` that nobody else holds, and it is checked on opening. A Dask
    frame is `lazy`, and each pass reads it again unless it was persisted. If the design has
    `across`, the unit is a key: all the rows of one unit come in one block.
    """

    def __init__(self, frame: Any, reader: Reader, source: Any = None) -> None:
        self.frame, self.reader, self.design = frame, reader, reader.design
        self.source = source  # the user's own table, whose other columns a question may name
        self.lazy = is_dask(frame)
        self._by_unit = False
        self._extra: Mapping[str, Any] = {}
        self._counts: RowCounts | None = None
        if not self.lazy:
            self.row_counts()

    def __getstate__(self) -> dict[str, Any]:
        cached = ("_in_memory", "_dask_partitions")
        state = {name: value for name, value in vars(self).items() if name not in cached}
        return state | {"source": None}

    # The rows

    def row_counts(self) -> RowCounts:
        """Count and check the rows, once."""
        if self._counts is None:
            rows = self._view(_by_unit=False)
            self._counts = rows.map_reduce(Partition.count_rows, RowCounts.merge, "Checking")
        self._counts.raise_faults(self.design)
        return self._counts

    @property
    def n_rows(self) -> int:
        return self.row_counts().n_rows if self.lazy else len(self._partition.index)

    @property
    def n_complete(self) -> int:
        return self.row_counts().n_complete

    @property
    def n_missing_response(self) -> int:
        """The rows that lack their response and nothing else, whether kept or dropped."""
        return self.row_counts().n_missing_response

    @property
    def censored(self) -> bool:
        """Whether a row that lacks only its response is kept, with y = NaN."""
        return self.reader.censored

    @property
    def index(self) -> pd.Index:
        if self.lazy:
            raise DataError(
                "A Dask table's row labels are not in memory. Call .compute() on it first."
            )
        return self._partition.index.copy()

    def by_unit(self) -> Table:
        """The same long table, with results for each unit and not for each row."""
        return self._view(_by_unit=True, _extra={})

    def with_extra(self, **columns: Any) -> Table:
        """The same table, whose units also carry these values in `Units.extra`.

        Each is an array with a value for each row, or for Dask a Series with the same partitions.
        """
        return self._view(_extra={**self._extra, **columns})

    def read(self, frame: pd.DataFrame) -> Block:
        """Some of the table's own rows as one block, with their positions in `frame`."""
        if self.design.across is None:
            return self.reader.evaluate(frame)
        key = UnitKey.of(frame, self.design.across)
        return key.read(frame, self.reader, key.order)

    def thinned(self, share: float, seed: int) -> tuple[pd.DataFrame, Array | None]:
        """A share of the rows, or of a long table's units; in memory, also their positions."""
        frame, across = self.frame, self.design.across
        if across:
            chosen = partial(rows_of_some_units, unit=across.unit, share=share)
            if self.lazy:
                parts = frame.map_partitions(lambda part: part.iloc[chosen(part)], meta=frame._meta)
                return parts.compute(), None
            return frame.iloc[positions := chosen(frame)], positions
        if self.lazy:
            sample = frame.sample(frac=share, random_state=seed % 2**32) if share < 1 else frame
            return sample.compute(), None
        if share >= 1:
            return frame, np.arange(len(frame))
        rng = np.random.default_rng(seed)
        positions = np.sort(rng.choice(len(frame), round(share * len(frame)), replace=False))
        return frame.iloc[positions], positions

    def dropped_with_covariates(self) -> Array:
        """The positions of the dropped rows whose terms all have a value, so they have a prior.

        A long table has none, as the prior would ignore what its unit's other rows say.
        """
        found = [np.zeros(0, dtype=int)]
        if not (self.lazy or self.design.across) and self.n_complete < self.n_rows:
            kept = self.collect(lambda units: np.zeros((len(units), 1)), ["kept"])
            dropped = np.flatnonzero(kept["kept"].isna())
            reader = replace(self.reader, rows="covariates", lenient=True)
            # A dropped row may hold anything, and must not spoil the others.
            with suppress(CfModelError):
                blocks = Partition.of(self.frame.iloc[dropped], reader).blocks()
                found += [dropped[block.positions] for block in blocks]
        return np.concatenate(found)

    # Reducing

    def map_reduce(
        self, fn: Callable[[Partition], T | None], merge: Callable[[T, T], T], label: str
    ) -> Any:
        """Merge `fn` of the partitions in their order. None stands for nothing to merge."""
        if not self.lazy:
            return fn(self._partition)
        return dask_tasks.map_reduce(self._dask_partitions[2], self._on_frame(fn), merge, label)

    def reduce(self, fn: Callable[[Units], T], merge: Callable[[T, T], T], label: str = "") -> T:
        """Merge `fn` of the blocks of rows that can inform a fit, in a fixed order."""
        if self.n_complete == 0:
            raise no_complete_rows(self.design.columns)
        return self.map_reduce(
            lambda part: part.reduce(lambda block: fn(block.with_covariates()), merge, label),
            merge,
            label,
        )

    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums:
        return self.reduce(fn, add_sums, label)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        """A uniform sample of `size` of the complete rows that `keep` marks.

        If there are no more than `size`, all come back in the input's order. Otherwise the sample
        and its order are the same for any row order, partitioning and units of measurement.
        """
        if self.n_complete == 0 or size == 0:
            return self.design.no_units
        label, count = "Sampling", self.n_complete
        if count > size:
            count, ends = self.reduce(partial(sampling.find_ends, keep), sampling.merge_ends, label)
        if count <= size:
            return join_units(self.reduce(lambda units: [units.take(keep(units))], add, label))
        hasher = sampling.Hasher.from_ends(ends, keep, seed)
        chosen = self._choose_rows(partial(_count_hashes, hasher, label), size, label)
        find = partial(sampling.find_rows, hasher, sampling.HashSet(chosen.hashes))
        found = self.reduce(find, sampling.merge_rows, label)
        return sampling.chosen_units(chosen, found, self.design.no_units)

    def _choose_rows(self, count: Callable[..., Any], size: int, label: str) -> sampling.ChosenRows:
        if not self.lazy:
            counts = count(self._partition)
            return sampling.choose(counts["hash"].to_numpy(), counts["n"].to_numpy(), size)
        # Equal rows in different partitions must be counted together, so their hashes meet first.
        (frame, _, parts), on_frame = self._dask_partitions, self._on_frame(count)
        parts = [dask_tasks.task(on_frame, part) for part in parts]
        counts = dask_tasks.assemble(parts, on_frame(frame._meta))
        if (groups := -(-self.n_complete // HASHES_PER_TASK)) == 1:
            counts = counts.repartition(npartitions=1)
        else:
            counts = counts.shuffle("hash", npartitions=groups, ignore_index=True)
        draw, merge = partial(_choose_from_counts, size), partial(sampling.smallest_keys, size)
        return dask_tasks.map_reduce(list(counts.to_delayed()), draw, merge, label)

    # Mapping

    def collect(
        self,
        fn: Callable[[Units], Array],
        columns: Sequence[Any],
        *,
        dtype: Any = float,
        label: str = "",
    ) -> Any:
        """A frame of `fn`'s (rows, columns) values, with the input's index and NaN where dropped.

        `dtype` must be able to hold NaN. The frame is lazy if the table is.
        """
        return self._collect(lambda units, _: fn(units), columns, dtype, label, numbered=False)

    def collect_seeded(
        self,
        fn: Callable[[Units, np.random.Generator], Array],
        columns: Sequence[Any],
        seed: int | None,
        *,
        label: str = "",
    ) -> Any:
        """Like `collect`, with an independent generator for each block."""
        # Drawn now, so that a lazy frame without a seed is the same each time it is computed.
        entropy = np.random.SeedSequence(seed).entropy

        def seeded(units: Units, place: tuple[int, int]) -> Array:
            sequence = np.random.SeedSequence(entropy, spawn_key=place)
            return fn(units, np.random.default_rng(sequence))

        return self._collect(seeded, columns, float, label, numbered=True)

    def _collect(
        self, fn: BlockFunction, columns: Sequence[Any], dtype: Any, label: str, numbered: bool
    ) -> Any:
        names = pd.Index(columns)

        def collect(partition: Partition, number: int = 0) -> pd.DataFrame:
            return partition.collect(fn, names, np.dtype(dtype), label, number)

        if not self.lazy:
            return collect(self._partition)
        fill = self._on_frame(collect, unchecked=True)
        # map_partitions lets Dask optimise, but its partition numbers change with a user's slice.
        if not (numbered or self.design.across):
            frame = self._with_extra_columns()
            return frame.map_partitions(fill, meta=fill(frame._meta))
        frame, origins, parts = self._dask_partitions
        if self.design.across and not self._by_unit:
            return dask_tasks.map_and_unshuffle(frame, origins, parts, fill)
        parts = [dask_tasks.task(fill, part, number) for number, part in enumerate(parts)]
        return dask_tasks.assemble(parts, fill(frame._meta), None if self._by_unit else frame)

    # The partitions

    def _view(self, **changes: Any) -> Table:
        view = copy(self)
        vars(view).update(changes)
        if not self.lazy:
            view._in_memory = self._in_memory
        elif "_extra" not in changes:
            view._dask_partitions = self._dask_partitions
        return view

    @cached_property
    def _in_memory(self) -> Partition:
        return Partition.of(self.frame, self.reader, cache=True)

    @property
    def _partition(self) -> Partition:
        return replace(self._in_memory, by_unit=self._by_unit, extra=self._extra)

    def _on_frame(self, fn: Callable[..., T], unchecked: bool = False) -> Callable[..., T]:
        """From a function of a `Partition` to a Dask task, which must not hold the table itself."""
        reader, names, by_unit = self.reader, tuple(self._extra), self._by_unit

        def on_frame(frame: pd.DataFrame, *arguments: Any) -> T:
            extra = {name: frame[_EXTRA + name].to_numpy() for name in names}
            rows = replace(Partition.of(frame, reader), by_unit=by_unit, extra=extra)
            return fn(replace(rows, on_dask=True, unchecked=unchecked), *arguments)

        return on_frame

    @cached_property
    def _dask_partitions(self) -> tuple[Any, list[Any], list[Any]]:
        """The frame, its partitions, and those again with each unit's rows brought together."""
        frame = self._with_extra_columns().optimize()
        origins = list(frame.to_delayed())
        if self.design.across is None:
            return frame, origins, origins
        unit = column_label(frame, self.design.across.unit)
        return frame, origins, dask_tasks.shuffled(frame, origins, unit)

    def _with_extra_columns(self) -> Any:
        if not self._extra:
            return self.frame
        join, columns = partial(_joined, tuple(self._extra)), self._extra.values()
        meta = join(self.frame._meta, *(column._meta for column in columns))
        return dask_tasks.map_aligned(join, self.frame, *columns, meta=meta)


def _joined(names: tuple[str, ...], frame: pd.DataFrame, *columns: pd.Series) -> pd.DataFrame:
    pairs = zip(names, columns, strict=True)
    return frame.assign(**{_EXTRA + name: column.to_numpy() for name, column in pairs})


def _count_hashes(hasher: sampling.Hasher, label: str, partition: Partition) -> pd.DataFrame:
    parts = partition.reduce(lambda block: [hasher(block.with_covariates())], add, label)
    hashes = np.concatenate(parts or [np.empty(0, np.uint64)])
    del parts
    hashes, counts = np.unique(hashes, return_counts=True)
    return pd.DataFrame({"hash": hashes, "n": counts}, copy=False)


def _choose_from_counts(size: int, counts: pd.DataFrame) -> sampling.ChosenRows:
    totals = counts.groupby("hash", sort=False)["n"].sum()
    return sampling.choose(totals.index.to_numpy(), totals.to_numpy(), size)


@dataclass(frozen=True)
class Partition:
    """The rows in memory at once, a pandas table or a Dask partition, read a block at a time."""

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

    def reduce(
        self, fn: Callable[[Block], T | None], merge: Callable[[T, T], T], label: str
    ) -> T | None:
        """Merge `fn` of the blocks in their order. None stands for nothing, here and from `fn`."""
        with self._reading(label) as blocks:
            results = (each for each in self._map(fn, blocks) if each is not None)
            first = next(results, None)
            return None if first is None else reduce(merge, results, first)

    def collect(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str, number: int = 0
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
