"""A uniform sample that depends on the rows' values alone.

Each row is hashed after scaling and rounding, so its hash survives a change of units. The c rows
that share a hash are known as (hash, 0), ..., (hash, c - 1). Each such pair has a random key,
and those with the smallest keys are chosen. A last pass finds their rows. Each step merges across
blocks, so partitions do not matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._numerics.hashing import GOLDEN, scramble, seeded_hash

END_VALUES = 256  # fewer outliers than this at either end leave a column's scaling alone
DROPPED_BITS = 32  # of 52: six digits remain, far above rounding error
# Keeps the origin off zero, where floats are too finely spaced to absorb rounding error, and
# simple fractions off the edges between rounded values.
OFFSET = 0.1 / np.pi
KEY_BATCH = 1 << 18
_SIEVE_BITS = 22  # passes about one row in eighty to the exact search

Keep = Callable[[Units], Array]


def _kept_columns(keep: Keep, units: Units) -> Array:
    """(columns, rows): every number that a row holds."""
    flat = [array.reshape(len(units), math.prod(array.shape[1:])).T for array in units.arrays]
    columns = np.concatenate(flat, out=np.empty((sum(map(len, flat)), len(units))))
    kept = keep(units)
    return columns if kept.all() else columns.compress(kept, axis=1)


def _smallest(values: Array) -> Array:
    if values.shape[-1] <= END_VALUES:
        return values
    return np.partition(values, END_VALUES, axis=-1)[..., :END_VALUES].copy()


def find_ends(keep: Keep, units: Units) -> tuple[int, Array]:
    """The number of kept rows, and the least finite values of each column and of its negative.

    The shape is (2, columns, at most END_VALUES).
    """
    columns = _kept_columns(keep, units)
    both = np.stack([columns, -columns])
    both[~np.isfinite(both)] = np.inf
    return columns.shape[1], _smallest(both)


def merge_ends(left: tuple[int, Array], right: tuple[int, Array]) -> tuple[int, Array]:
    return left[0] + right[0], _smallest(np.concatenate([left[1], right[1]], axis=-1))


def _origin_and_spread(lows: Array, highs: Array) -> tuple[float, float]:
    lows, highs = np.sort(lows[np.isfinite(lows)]), np.sort(highs[np.isfinite(highs)])[::-1]
    if len(lows) == 0:
        return 0.0, np.inf
    inner = len(lows) - 1 if len(lows) == END_VALUES else len(lows) // 4
    origin = float(lows[inner])
    for spread in (float(highs[inner]) - origin, float(highs[0]) - float(lows[0])):
        if abs(spread) > 1e-13 * abs(origin):
            return origin, abs(spread)
    return origin, np.inf  # constant but for rounding


@dataclass(frozen=True)
class Hasher:
    """Hashes the kept rows of a block."""

    keep: Keep
    origin: Array  # (columns, 1)
    spread: Array  # (columns, 1)
    seed: int

    @classmethod
    def from_ends(cls, ends: Array, keep: Keep, seed: int) -> Hasher:
        pairs = zip(ends[0], -ends[1], strict=True)
        scaling = np.array([_origin_and_spread(lows, highs) for lows, highs in pairs])
        return cls(keep, scaling[:, :1], scaling[:, 1:], seed)

    def __call__(self, units: Units) -> Array:
        return self.hash_columns(_kept_columns(self.keep, units))

    def hash_columns(self, columns: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = columns - self.origin
            scaled /= self.spread
            scaled += OFFSET
        scaled[np.isnan(scaled)] = np.inf  # NaN's bits vary by platform
        # Dropping bits keeps significant digits, so values far out stay distinct too.
        bits = scaled.view(np.uint64)
        bits >>= np.uint64(DROPPED_BITS)
        return seeded_hash(bits, self.seed)


class ChosenRows(NamedTuple):
    keys: Array
    hashes: Array
    occurrences: Array


def smallest_keys(size: int, *parts: ChosenRows) -> ChosenRows:
    """The `size` rows with the smallest keys, in order of key."""
    keys, hashes, occurrences = (np.concatenate(field) for field in zip(*parts, strict=True))
    best = np.argsort(keys)[:size]
    return ChosenRows(keys[best], hashes[best], occurrences[best])


def choose(hashes: Array, counts: Array, size: int) -> ChosenRows:
    """Choose `size` rows, from distinct `hashes`, each shared by `counts` rows."""
    best = ChosenRows(hashes[:0], hashes[:0], counts[:0])
    for batch, occurrences in _occurrence_batches(hashes, counts):
        keys = scramble(batch + occurrences.astype(np.uint64) * GOLDEN)
        alive = keys < best.keys[-1] if len(best.keys) == size else slice(None)
        best = smallest_keys(size, best, ChosenRows(keys[alive], batch[alive], occurrences[alive]))
    return best


def _occurrence_batches(hashes: Array, counts: Array) -> Iterator[tuple[Array, Array]]:
    """Every (hash, occurrence). The first occurrences, most often nearly all, need no search."""
    for start in range(0, len(hashes), KEY_BATCH):
        batch = hashes[start : start + KEY_BATCH]
        yield batch, np.zeros(len(batch), counts.dtype)
    hashes, counts = hashes[counts > 1], counts[counts > 1]
    ends, total = np.cumsum(counts - 1), int(counts.sum()) - len(counts)
    for start in range(0, total, KEY_BATCH):
        serials = np.arange(start, min(start + KEY_BATCH, total))
        places = np.searchsorted(ends, serials, side="right")
        yield hashes[places], serials - ends[places] + counts[places]


class DistinctRows(NamedTuple):
    """Distinct rows whose hashes were chosen, and how often each occurs."""

    columns: Array
    hashes: Array
    counts: Array


def _distinct(found: DistinctRows) -> DistinctRows:
    exact = seeded_hash(found.columns.view(np.uint64), 0)
    group = np.unique(exact, return_inverse=True)[1]
    counts = np.bincount(group, found.counts).astype(np.int64)
    rows = np.empty(len(counts), np.intp)
    rows[group] = np.arange(len(group))  # any row of a group will do
    return DistinctRows(found.columns.take(rows, axis=1), found.hashes[rows], counts)


def quick_lexsort(*keys: Array) -> Array:
    """`np.lexsort` for a last key without NaN. The other keys are read only where that one ties."""
    order = np.argsort(keys[-1])
    ordered = keys[-1][order]
    same = ordered[1:] == ordered[:-1]
    tied = np.r_[same, False] | np.r_[False, same]
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([key[rows] for key in keys])]
    return order


def _search(ordered: Array, values: Array) -> Array:
    """`np.searchsorted`, which is several times faster if the values too are in order."""
    order = np.argsort(values)
    places = np.empty_like(order)
    places[order] = np.searchsorted(ordered, values[order])
    return places


class HashSet:
    """A set of hashes that threads may share, unlike a pandas Index."""

    def __init__(self, hashes: Array) -> None:
        self.hashes = np.sort(hashes)
        self.sieve = np.zeros(1 << _SIEVE_BITS, dtype=bool)
        self.sieve[self.hashes >> np.uint64(64 - _SIEVE_BITS)] = True

    def among(self, hashes: Array) -> Array:
        """The positions of its members in `hashes`."""
        rows = np.flatnonzero(self.sieve[(hashes >> np.uint64(64 - _SIEVE_BITS)).view(np.int64)])
        places = _search(self.hashes, hashes[rows])
        return rows[self.hashes.take(places, mode="clip") == hashes[rows]]


def find_rows(hasher: Hasher, wanted: HashSet, units: Units) -> list[DistinctRows]:
    columns = _kept_columns(hasher.keep, units)
    hashes = hasher.hash_columns(columns)
    rows = wanted.among(hashes)
    return [_distinct(DistinctRows(columns.take(rows, axis=1), hashes[rows], np.ones(len(rows))))]


def _join(parts: list[DistinctRows]) -> DistinctRows:
    fields = zip(*parts, strict=True)
    return _distinct(DistinctRows(*(np.concatenate(field, axis=-1) for field in fields)))


def merge_rows(left: list[DistinctRows], right: list[DistinctRows]) -> list[DistinctRows]:
    """Join the parts only when they have doubled, which keeps the work linear."""
    parts = left + right
    sizes = [len(part.hashes) for part in parts]
    return [_join(parts)] if sum(sizes) >= 2 * sizes[0] else parts


def chosen_units(chosen: ChosenRows, parts: list[DistinctRows], like: Units) -> Units:
    """Rows that share a hash are numbered in order of value."""
    found = _join(parts)
    order = quick_lexsort(*found.columns, found.hashes)
    hashes, counts = found.hashes[order], found.counts[order]
    ends = np.cumsum(counts)
    serials = (ends - counts)[_search(hashes, chosen.hashes)] + chosen.occurrences
    columns = found.columns.take(order[_search(ends - 1, serials)], axis=1)
    shapes = [array.shape[1:] for array in like.arrays]
    pieces = np.split(columns, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return like.with_arrays(
        np.ascontiguousarray(piece.T).reshape(len(serials), *shape)
        for piece, shape in zip(pieces, shapes, strict=True)
    )
