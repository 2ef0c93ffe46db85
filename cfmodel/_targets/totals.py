"""Weighted sums of rows, T = Σ wᵢ θᵢ. A total reaches its interval in three steps.

1. One pass adds up the moments (`moments.py`). The mean is Σ wᵢ E θᵢ. The variance is the sum of
   the rows' own variances, plus the variance of Σ wᵢ × (row i's shared error).
2. A second pass picks out the *dominant* rows, which could change the total's shape: all the rows
   of a small total, and any row with a large share of its variance. The others make a *remainder*
   for each sign of weight, of which only the moments and a few sample rows are kept.
3. When a quantile is first asked for, the dominant rows and the remainders (`remainders.py`)
   become summands, and `_distributions/sums.py` integrates over them to tabulate the sum.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.units import Array, Units, join_units
from cfmodel._distributions.base import Distribution, Patchwork, Point, Scaled
from cfmodel._distributions.sums import (
    SUM_SCORES,
    SUMMAND_SCORES,
    Summands,
    Tabulated,
    shapes_of_sums,
)
from cfmodel._methods.fit import Fit
from cfmodel._numerics.hashing import smooth_hash
from cfmodel._tables.blocks import BLOCK_ROWS
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order, one_blas_thread
from cfmodel._targets.base import Query, TargetBlock, Targets
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.grouping import Assignment, Batch, Grouping
from cfmodel._targets.moments import (
    EXACT,
    NEGLIGIBLE,
    UNCERTAIN,
    BlockOf,
    RowMoments,
    SummedMoments,
    mean_and_variance,
)
from cfmodel._targets.remainders import Remainders, TailSample, remainder_summands
from cfmodel._targets.shared_error import SharedError
from cfmodel.errors import OptionError

_SMALL_TOTAL = 32  # rows, all of which are dominant
_LARGE_SHARE = 1 / 64  # of a total's variance, which makes a row dominant
_TAIL_SAMPLE = 12  # rows of each remainder
_SUMMANDS_AT_ONCE = 2 * CHUNK_ROWS


class Totals(Targets):
    is_sum = True

    def __init__(self, fit: Fit, block_of: BlockOf, grouping: Grouping) -> None:
        """`block_of` makes a block of targets from some of the table's rows."""
        self.fit, self.grouping, self._block_of = fit, grouping, block_of
        self.columns, size = NamedColumns(pd.DataFrame(index=self.index)), len(grouping.labels)
        # Step 1: the moments.
        add_up = partial(SummedMoments.of, fit, block_of, size)
        self._sums = sums = grouping.total(add_up, "Adding up") or SummedMoments.zeros(size)
        self._shared = sums.shared_error(fit.rule.level_error)
        self._count, self._mean = sums.rows[UNCERTAIN].sum(axis=0), sums.mean.sum(axis=0)
        self._variance = sums.own.sum(axis=0) + self._shared.variance
        # Step 2: the dominant rows, and the moments of the rest.
        self._dominant, self._tail_sample = self._pick_rows()
        self._rest = sums
        for rows in self._dominant.batches():
            self._rest -= add_up(rows)
        self._rest_shared = self._shared_variance_of_rest()
        # Step 3 fills these in.
        self._shapes, self._shaped = np.empty((size, 1 + len(SUM_SCORES))), np.zeros(size, bool)

    @property
    def description(self) -> str:
        return f"{len(self._mean):,} weighted sum{'s' * (len(self._mean) > 1)} of the units"

    @property
    def index(self) -> pd.Index:
        return self.grouping.labels.copy()

    @one_blas_thread()
    def answer(self, query: Query) -> Any:
        fn, names, extra, seed, _ = query
        size = len(self._mean)
        values = {name: np.broadcast_to(value, size) for name, value in extra.items()}

        blocks = [each for _, each in TotalBlock(self, np.arange(size), values).chunks(BLOCK_ROWS)]

        def on_block(number: int) -> Array:
            if seed is None:
                return fn(blocks[number])
            stream = np.random.SeedSequence(seed, spawn_key=(0, number))
            return fn(blocks[number], np.random.default_rng(stream))

        found = np.vstack([*map_in_order(on_block, range(len(blocks)))])
        return pd.DataFrame(found, index=self.index, columns=pd.Index(names), copy=False)

    def summed(self, assignment: Assignment) -> Totals:
        """A total of totals is a total of the rows."""
        assignment = self.grouping.assignment.regrouped(assignment)
        return Totals(self.fit, self._block_of, replace(self.grouping, assignment=assignment))

    @property
    def variances(self) -> tuple[Array, Array]:
        """Each total's, and the part of it that comes from the error in the prior."""
        return self._variance, self._shared.variance

    @cached_property
    def shared_error(self) -> SharedError:
        return self._shared.compacted(self.fit.rule.level_error)

    @cached_property
    def nulls(self) -> Array:
        """Σ wᵢ × (row i's null)."""
        return self._sums.null.sum(axis=0)

    @property
    def bounds(self) -> Array:
        link, weights = self.fit.family.link, self._sums.weight[UNCERTAIN]
        ends = np.array([[link.lowest, link.highest], [link.highest, link.lowest]])[..., None]
        reach = np.multiply(ends, weights, out=np.zeros((2, *weights.shape)), where=weights != 0)
        return self._sums.mean[EXACT] + reach.sum(axis=1)

    def mgfs(self, points: Array, names: Sequence[Any], subject: str) -> Any:
        raise OptionError(f"A sum has no score, and so no {subject}(). Use its sample().")

    def marginals(self, numbers: Array) -> Distribution:
        """A total is a point, a multiple of one row, or a tabulated sum of several."""
        count, null = self._count[numbers], self.nulls[numbers]
        # The value if every uncertain row is null. Exact rows at the null must not blur it.
        offset = (self._sums.mean[EXACT] - self._sums.null[EXACT])[numbers]
        origin = null + np.where(np.abs(offset) > 1e-12 * np.abs(null), offset, 0)
        exact, one, several = count == 0, count == 1, count > 1
        parts: list[tuple[Array, Distribution]] = [(exact, Point(origin[exact]))]
        if one.any():
            rows = self._dominant.take(np.searchsorted(self._dominant.codes, numbers[one]))
            block = self._block_of(rows.units)
            parts.append((one, Scaled(block.marginals(), block.nulls(), rows.weights, origin[one])))
        if len(some := numbers[several]):
            moments, bounds = (self._mean[some], self._variance[some]), self.bounds[:, some]
            shapes = partial(self._shapes_of, some)
            parts.append((several, Tabulated(*moments, origin[several], bounds, shapes)))
        return Patchwork(parts)

    # Step 2

    def _pick_rows(self) -> tuple[_WeightedRows, _WeightedRows]:
        """The dominant rows, and the tail sample of the others."""
        sums = self._sums
        least = _LARGE_SHARE * np.maximum(self._variance, sums.variance.sum(axis=0))
        least[self._count <= _SMALL_TOTAL] = 0
        least[sums.largest_weighted <= least] = np.inf
        pick = partial(_Picked.of, self.fit, self._block_of, least, sums.largest)
        if picked := self.grouping.total(pick, "Adding up"):
            return _WeightedRows.joined(picked.dominant), picked.tail_sample
        none = _WeightedRows(self.grouping.table.design.no_units, np.zeros(0, np.intp), np.zeros(0))
        return none, none

    def _shared_variance_of_rest(self) -> Array:
        """Of each remainder; shape (signs, totals)."""
        count, size = self._rest.rows[UNCERTAIN], len(self._count)
        variance, cells = np.zeros(count.shape), np.flatnonzero(count)
        whole = count.flat[cells] == self._count[cells % size]  # its variance is known already
        variance.flat[cells[whole]] = self._shared.variance[cells[whole] % size]
        part = self._rest.shared_error(self.fit.rule.level_error, cells[~whole])
        variance.flat[cells[~whole]] = part.variance
        return variance

    # Step 3

    def _shapes_of(self, numbers: Array) -> Array:
        new = np.unique(numbers[~self._shaped[numbers]])
        dominant = (self._count - self._rest.rows[UNCERTAIN].sum(axis=0))[new]
        batches = np.cumsum(dominant + _TAIL_SAMPLE) // _SUMMANDS_AT_ONCE
        for batch in np.unique(batches):
            some = new[batches == batch]
            parts = [*self._remainder_summands(some), *self._dominant_summands(some)]
            summands = Summands(*map(np.concatenate, zip(*parts, strict=True)))
            self._shapes[some] = shapes_of_sums(summands, self._variance[some])
            self._shaped[some] = True
        return self._shapes[numbers]

    def _dominant_summands(self, numbers: Array) -> list[Summands]:
        rows = self._dominant.take(np.isin(self._dominant.codes, numbers))
        if len(rows.codes) == 0:
            return []
        weights, block = rows.weights, self._block_of(rows.units)
        row, null = RowMoments.of(self.fit, block), block.nulls()
        values = row.marginals.quantiles(special.ndtr(SUMMAND_SCORES), precise=False) - null
        values, atom = values.T, np.zeros((len(weights), 2))
        if (mass := row.marginals.atom(null)).any():
            tails = np.clip(np.transpose(row.marginals.tails(null)) - mass[:, None], 0, 1)
            atom = np.where((mass > 0)[:, None], special.ndtri(tails) * [1, -1], 0)
        falling = weights < 0
        values[falling], atom[falling] = values[falling, ::-1], -atom[falling, ::-1]
        shared = row.shared.variance * row.rescaling**2
        variance, shared = weights**2 * row.variance, weights**2 * shared
        total = np.searchsorted(numbers, rows.codes)
        return [Summands(total, values * weights[:, None], variance, shared, atom)]

    def _remainder_summands(self, numbers: Array) -> list[Summands]:
        total, sign = np.nonzero(self._rest.rows[UNCERTAIN, numbers].T)
        cell, sums = (sign, numbers[total]), self._rest
        moments = (each[cell] for each in (sums.rows, sums.weight, sums.null, sums.mean, sums.own))
        rest = Remainders._make([total, *moments, self._rest_shared[cell], self._variance[cell[1]]])
        keys, sample = 2 * numbers[total] + sign, None
        rows = self._tail_sample.take(np.isin(self._tail_sample.remainders, keys))
        if len(rows.codes):
            block, places = self._block_of(rows.units), np.searchsorted(keys, rows.remainders)
            marginals = block.marginals()
            mean, variance = mean_and_variance(self.fit, marginals)
            sample = TailSample(places, rows.weights, block.nulls(), marginals, mean, variance)
        return remainder_summands(self.fit.family.link, rest, sample)


@dataclass(frozen=True)
class TotalBlock(TargetBlock):
    totals: Totals
    numbers: Array
    every_extra: Mapping[str, Array]  # with a value for each of all the totals

    def __len__(self) -> int:
        return len(self.numbers)

    def take(self, rows: Array | slice) -> TotalBlock:
        return replace(self, numbers=self.numbers[rows])

    @property
    def extra(self) -> Mapping[str, Array]:
        return {name: values[self.numbers] for name, values in self.every_extra.items()}

    def marginals(self) -> Distribution:
        return self.totals.marginals(self.numbers)

    def joint(self) -> tuple[Distribution, SharedError]:
        return self.marginals(), self.totals.shared_error.take(self.numbers)

    def nulls(self) -> Array:
        return self.totals.nulls[self.numbers]


@dataclass(frozen=True)
class _WeightedRows:
    units: Units
    codes: Array  # the number of each one's total
    weights: Array

    @classmethod
    def joined(cls, parts: list[_WeightedRows]) -> _WeightedRows:
        """In the order of their totals."""
        codes = np.concatenate([part.codes for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        rows = cls(join_units([part.units for part in parts]), codes, weights)
        return rows.take(np.argsort(codes, kind="stable"))

    def take(self, rows: Array | slice) -> _WeightedRows:
        return _WeightedRows(self.units.take(rows), self.codes[rows], self.weights[rows])

    def batches(self, size: int = 16 * CHUNK_ROWS) -> Iterator[Batch]:
        for first in range(0, len(self.codes), size):
            rows = self.take(slice(first, first + size))
            yield Batch(rows.units, rows.codes, rows.weights, pd.RangeIndex(size))

    @property
    def remainders(self) -> Array:
        """A number for each total and sign of weight."""
        return 2 * self.codes + (self.weights < 0)

    def sampled(self) -> _WeightedRows:
        """A few of each remainder, by a hash of their values, so that order cannot matter."""
        units, keys = self.units, self.remainders
        hashes = smooth_hash(np.column_stack([units.y, units.noise, units.x, self.weights]))
        order = np.argsort(keys + hashes / 2)
        keys = keys[order]
        return self.take(order[np.arange(len(keys)) - np.searchsorted(keys, keys) < _TAIL_SAMPLE])


@dataclass(frozen=True)
class _Picked:
    """What the second pass keeps of some batches. Two add up to one."""

    dominant: list[_WeightedRows]
    tail_sample: _WeightedRows

    @classmethod
    def of(cls, fit: Fit, block_of: BlockOf, least: Array, largest: Array, batch: Batch) -> _Picked:
        """A row is dominant if its weighted variance exceeds its total's `least`.

        `largest` bounds a row's variance in each total, which spares most rows their posterior.
        """
        rows, least, squares = _WeightedRows(*batch[:3]), least[batch.codes], batch.weights**2
        dominant = 2 * squares * largest[batch.codes] > least
        if dominant.any():
            chunks = block_of(batch.units.take(dominant)).chunks()
            variance = np.concatenate([mean_and_variance(fit, c.marginals())[1] for _, c in chunks])
            bar = np.maximum(least[dominant], NEGLIGIBLE)
            dominant[dominant] = squares[dominant] * variance > bar
        return cls([rows.take(dominant)], rows.take(~dominant & (least > 0)).sampled())

    def __add__(self, other: _Picked) -> _Picked:
        sample = _WeightedRows.joined([self.tail_sample, other.tail_sample]).sampled()
        return _Picked(self.dominant + other.dominant, sample)
