"""What every table offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfmodel._base.units import Array, Sums, Units, add_sums, join_units
from cfmodel._tables import sampling
from cfmodel._tables.blocks import Block, BlockFunction, Reader, no_complete_rows
from cfmodel._tables.survey import Survey

T = TypeVar("T")


class Table(ABC):
    """The kept columns of a user's table, with the design that turns its rows into units."""

    lazy: bool

    def __init__(self, frame: Any, reader: Reader) -> None:
        self.frame = frame
        self.design = reader.design
        self._reader = reader

    @property
    def censored(self) -> bool:
        """Whether a row that lacks only its response is kept, with y = NaN."""
        return self._reader.censored

    @property
    def n_rows(self) -> int:
        return self.validate().n_rows

    @property
    def n_complete(self) -> int:
        return self.validate().n_complete

    @property
    def n_missing_response(self) -> int:
        """The rows that lack their response and nothing else, whether kept or dropped."""
        return self.validate().n_missing_response

    @abstractmethod
    def validate(self) -> Survey:
        """Count and check the rows, once."""

    @property
    @abstractmethod
    def index(self) -> pd.Index: ...

    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums:
        """Add up `fn` over the blocks of complete rows, in a fixed order."""
        if self.n_complete == 0:
            raise no_complete_rows(self.design.columns)
        return self._reduce(fn, add_sums, label)

    def collect(
        self,
        fn: Callable[..., Array],
        columns: Sequence[Any],
        *,
        beside: Array | None = None,
        dtype: Any = float,
        label: str = "",
    ) -> Any:
        """A frame of `fn`'s (rows, columns) values, with the input's index and NaN where dropped.

        `dtype` must be able to hold NaN. The frame is lazy if the table is. `beside` has a row for
        each row of a table in memory, and `fn` then gets its block's rows as a second argument.
        """
        if beside is not None and self.lazy:
            raise ValueError("A Dask table's rows cannot be paired with an array.")
        return self._collect(
            partial(_unseeded, fn, beside), pd.Index(columns), np.dtype(dtype), label
        )

    def collect_seeded(
        self,
        fn: Callable[[Units, np.random.Generator], Array],
        columns: Sequence[Any],
        seed: int | None,
        *,
        dtype: Any = float,
        label: str = "",
    ) -> Any:
        """Like `collect`, with an independent generator for each block."""
        # Drawn now, so that a lazy frame without a seed is the same each time it is computed.
        entropy = np.random.SeedSequence(seed).entropy
        seeded = partial(_seeded, fn, entropy)
        return self._collect_numbered(seeded, pd.Index(columns), np.dtype(dtype), label)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        """A uniform sample of `size` of the complete rows that `keep` marks.

        If there are no more than `size`, all come back in the input's order. Otherwise the sample
        and its order are the same for any row order, partitioning and units of measurement.
        """
        if self.n_complete == 0 or size == 0:
            return self.design.no_units
        label = "Sampling"
        count = self.n_complete
        if count > size:
            count, ends = self._reduce(partial(_count_and_ends, keep), _merge_counted_ends, label)
        if count <= size:
            return join_units(self._reduce(partial(_kept, keep), _concatenate, label))
        hasher = sampling.Hasher.from_ends(ends, keep, seed)
        tickets = self._draw_tickets(hasher, size, label)
        find = partial(sampling.find_holders, hasher, sampling.Winners(tickets.hashes))
        holders = self._reduce(find, sampling.merge_holders, label)
        return sampling.redeem(tickets, holders, self.design.no_units)

    @abstractmethod
    def with_svalue(self, frame: Any) -> Any:
        """`frame` with "svalue" after any "lfsr" column, and "qvalue" after any "lfdr"."""

    @abstractmethod
    def _reduce(self, fn: Callable[[Units], T], merge: Callable[[T, T], T], label: str) -> T:
        """Merge `fn` of every block, in the order of the rows. There is at least one block."""

    @abstractmethod
    def _collect(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str
    ) -> Any: ...

    def _collect_numbered(
        self, fn: BlockFunction, columns: pd.Index, dtype: np.dtype, label: str
    ) -> Any:
        """Like `_collect`, with a distinct and lasting place for each block."""
        return self._collect(fn, columns, dtype, label)

    @abstractmethod
    def _draw_tickets(self, hasher: sampling.Hasher, size: int, label: str) -> sampling.Tickets: ...


def _unseeded(
    fn: Callable[..., Array], beside: Array | None, block: Block, place: tuple[int, int]
) -> Array:
    return fn(block.units) if beside is None else fn(block.units, beside[block.positions])


def _seeded(fn: Callable[..., Array], entropy: Any, block: Block, place: tuple[int, int]) -> Array:
    return fn(block.units, np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=place)))


def _count_and_ends(keep: Callable[[Units], Array], units: Units) -> tuple[int, Array]:
    return int(np.count_nonzero(keep(units))), sampling.find_ends(keep, units)


def _merge_counted_ends(left: tuple[int, Array], right: tuple[int, Array]) -> tuple[int, Array]:
    return left[0] + right[0], sampling.merge_ends(left[1], right[1])


def _kept(keep: Callable[[Units], Array], units: Units) -> list[Units]:
    return [units.take(keep(units))]


def _concatenate(left: list[Units], right: list[Units]) -> list[Units]:
    return left + right
