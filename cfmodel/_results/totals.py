"""Weighted sums of units.

A total's mean and variance come from sums over its rows. For its shape, the few units that could
bend it are kept whole. The others make a remainder for each sign of weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from cfmodel._base.shared import LevelError
from cfmodel._base.units import Array, Units, join_units
from cfmodel._distributions.base import Distribution, Patchwork, Point, Reciprocal
from cfmodel._distributions.copula import integrated_moments
from cfmodel._distributions.sums import (
    SUM_SCORES,
    TERM_SCORES,
    Scaled,
    Tabulated,
    Terms,
    shapes_of_sums,
)
from cfmodel._methods.fit import Fit
from cfmodel._methods.joint import Rows, Shared, cannot_answer, level_matrix, level_variances
from cfmodel._numerics.hashing import smooth_hash
from cfmodel._results.grouping import Batch, Grouping, require_estimates
from cfmodel._results.remainders import Remainders, Witnesses, remainder_terms
from cfmodel._tables import Table, open_table
from cfmodel._tables.training import CHUNK_ROWS
from cfmodel.errors import DataError

_SMALL_GROUP = 32  # all of its units are kept whole
_LARGE_SHARE = 1 / 64  # and so is any unit with this share of its total's variance
_WITNESSES = 12  # of each remainder
_MOST_FACTORS = 2**30
_MEMBERS_AT_ONCE = 2 * CHUNK_ROWS
_NEGLIGIBLE, _LARGEST = 1e-280, 1e140  # a weighted variance that counts as none; a weighted value


class _Sums(NamedTuple):
    """Of the uncertain units, for each total and sign of weight. A last row has the exact ones."""

    units: Array  # (3, totals), as are the next four
    weight: Array
    mean: Array
    variance: Array  # as if the units were independent
    own: Array  # its part that no other unit shares
    largest: Array  # (2, totals): the greatest variance of one unit, with its weight and without
    common: Any  # sparse, with a row for each sign and total
    levels: Any

    def __add__(self, other: Any) -> _Sums:
        added = _Sums(*(a + b for a, b in zip(self, other, strict=True)))
        return added._replace(largest=np.maximum(self.largest, other.largest))

    def __sub__(self, other: _Sums) -> _Sums:
        return _Sums(*(a - b for a, b in zip(self, other, strict=True)))


class _Members(NamedTuple):
    units: Units
    codes: Array
    weights: Array

    def take(self, rows: Array | slice) -> _Members:
        return _Members(self.units.take(rows), self.codes[rows], self.weights[rows])


def _join(parts: list[_Members]) -> _Members:
    """In the order of their totals."""
    units, codes, weights = zip(*parts, strict=True)
    joined = _Members(join_units(list(units)), np.concatenate(codes), np.concatenate(weights))
    return joined.take(np.argsort(joined.codes, kind="stable"))


@dataclass(frozen=True)
class _Chosen:
    whole: list[_Members]
    witnesses: _Members

    def __add__(self, other: _Chosen) -> _Chosen:
        witnesses = _witnesses(_join([self.witnesses, other.witnesses]))
        return _Chosen(self.whole + other.whole, witnesses)


class Totals:
    """A `Source` whose units are the totals' numbers, as `table` holds them."""

    def __init__(self, fit: Fit, grouping: Grouping) -> None:
        self.grouping, self._fit, size = grouping, fit, len(grouping.labels)
        self._null = fit.rule.null or 0.0
        sums = grouping.total(partial(_add_up, fit, size), "Adding up") or _nothing(size)
        signs = [slice(size), slice(size, 2 * size)]
        common, levels = (m[signs[0]] + m[signs[1]] for m in (sums.common, sums.levels))
        self._shared = self._with_variance(common, levels)
        self._count, self._mean = sums.units[:2].sum(axis=0), sums.mean.sum(axis=0)
        self._variance = sums.own.sum(axis=0) + self._shared.variance
        self._weights, self._exact = sums.weight, sums.mean[2]
        self._members, self._witnesses = self._choose_units(sums)
        self._rest = sums
        if len(self._members.codes):
            self._rest -= _add_up_members(fit, size, self._members)
        self._rest_shared = self._variance_of_rest()
        self._shapes, self._shaped = np.empty((size, 1 + len(SUM_SCORES))), np.zeros(size, bool)

    @property
    def table(self) -> Table:
        labels = self.grouping.labels
        frame = pd.DataFrame({"number": np.arange(len(labels), dtype=float)}, index=labels)
        settings: Any = {"noise_name": "noise", "noise_default": 1, "missing": "raise"}
        return open_table(frame, "number ~ 1", check=_no_problems, context=None, **settings)

    @property
    def level_error(self) -> LevelError | None:
        return self._fit.rule.level_error

    @property
    def variances(self) -> tuple[Array, Array]:
        """Each total's, and the part of it that comes from the error in the prior."""
        return self._variance, self._shared.variance

    @property
    def bounds(self) -> Array:
        """The least and the greatest value that each total can have."""
        link, weights = self._fit.family.link, self._weights[:2]
        ends = np.array([[link.lowest, link.highest], [link.highest, link.lowest]])[..., None]
        reach = np.multiply(ends, weights, out=np.zeros((2, *weights.shape)), where=weights != 0)
        return self._exact + reach.sum(axis=1)

    def shared(self, units: Units) -> Shared:
        return self._shared.take(units.y.astype(np.intp))

    def origin(self, units: Units) -> Array:
        return self._null * self._weights[:, units.y.astype(np.intp)].sum(axis=0)

    def distribution(self, units: Units) -> Distribution:
        numbers = units.y.astype(np.intp)
        count, origin = self._count[numbers], self.origin(units)
        # Where every uncertain unit is null. Exact units at the null must not blur that point.
        offset = self._exact[numbers] - self._null * self._weights[2, numbers]
        origin = origin + np.where(np.abs(offset) > 1e-12 * np.abs(origin), offset, 0)
        exact, one, several = count == 0, count == 1, count > 1
        parts: list[tuple[Array, Distribution]] = [(exact, Point(origin[exact]))]
        if one.any():
            rows = np.searchsorted(self._members.codes, numbers[one])
            inner = self._fit.distribution(self._members.units.take(rows))
            parts.append((one, Scaled(inner, self._null, self._members.weights[rows], origin[one])))
        if len(some := numbers[several]):
            moments, bounds = (self._mean[some], self._variance[some]), self.bounds[:, some]
            shapes = partial(self._shapes_of, some)
            parts.append((several, Tabulated(*moments, origin[several], bounds, shapes)))
        return Patchwork(parts)

    def _with_variance(self, common: Any, levels: Any) -> Shared:
        dense = common[:, : common.indices.max(initial=-1) + 1].toarray()
        variance = np.einsum("nf,nf->n", dense, dense) + level_variances(levels, self.level_error)
        return Shared(dense, levels, variance)

    def _choose_units(self, sums: _Sums) -> tuple[_Members, _Members]:
        """Those that are kept whole, and the witnesses of the others."""
        least = _LARGE_SHARE * np.maximum(self._variance, sums.variance.sum(axis=0))
        least[self._count <= _SMALL_GROUP] = 0
        least[sums.largest[0] <= least] = np.inf
        none = _Members(self.grouping.table.design.no_units, np.zeros(0, np.intp), np.zeros(0))
        choose = partial(_choose, self._fit, least, sums.largest[1])
        chosen = self.grouping.total(choose, "Adding up") or _Chosen([none], none)
        return _join(chosen.whole), chosen.witnesses

    def _variance_of_rest(self) -> Array:
        """The shared variance of the units that are not kept, for each sign and total."""
        rest, variance = self._rest, np.zeros(self._rest.units[:2].shape)
        rows = np.flatnonzero(rest.units[:2])
        whole = rest.units[:2].flat[rows] == self._count[rows % len(self._count)]
        variance.flat[rows[whole]] = self._shared.variance[rows[whole] % len(self._count)]
        rows = rows[~whole]
        variance.flat[rows] = self._with_variance(rest.common[rows], rest.levels[rows]).variance
        return variance

    def _shapes_of(self, numbers: Array) -> Array:
        new = np.unique(numbers[~self._shaped[numbers]])
        kept = (self._count - self._rest.units[:2].sum(axis=0))[new]
        batches = np.cumsum(kept + _WITNESSES) // _MEMBERS_AT_ONCE
        for batch in np.unique(batches):
            some = new[batches == batch]
            parts = [*self._rest_terms(some), *self._member_terms(some)]
            terms = Terms(*map(np.concatenate, zip(*parts, strict=True)))
            self._shapes[some] = shapes_of_sums(terms, self._variance[some])
            self._shaped[some] = True
        return self._shapes[numbers]

    def _member_terms(self, numbers: Array) -> list[Terms]:
        units, codes, weights = self._members
        if len(rows := np.flatnonzero(np.isin(codes, numbers))) == 0:
            return []
        weights, posterior = weights[rows], _described(self._fit, units.take(rows))
        distribution, null = posterior.distribution, np.full(len(rows), self._null)
        values = distribution.quantiles(special.ndtr(TERM_SCORES), precise=False).T - self._null
        atom = np.zeros((len(rows), 2))
        if (mass := distribution.atom(null)).any():
            tails = np.clip(np.transpose(distribution.tails(null)) - mass[:, None], 0, 1)
            atom = special.ndtri(tails) * [1, -1] * (mass > 0)[:, None]
        falling = weights < 0
        values[falling], atom[falling] = values[falling, ::-1], -atom[falling, ::-1]
        shared = posterior.shared.variance * posterior.stretch**2
        variance, shared = weights**2 * posterior.variance, weights**2 * shared
        owner = np.searchsorted(numbers, codes[rows])
        return [Terms(owner, values * weights[:, None], variance, shared, atom)]

    def _rest_terms(self, numbers: Array) -> list[Terms]:
        owner, sign = np.nonzero(self._rest.units[:2, numbers].T)
        at, sums = (sign, numbers[owner]), self._rest
        totals = (each[at] for each in (sums.units, sums.weight, sums.mean, sums.own))
        rest = Remainders._make([owner, *totals, self._rest_shared[at], self._variance[at[1]]])
        keys, seen = 2 * at[1] + sign, None
        chosen = self._witnesses.take(np.isin(_keys(self._witnesses), keys))
        if len(chosen.codes):
            distribution = self._fit.distribution(chosen.units)
            places = np.searchsorted(keys, _keys(chosen))
            seen = Witnesses(
                places, chosen.weights, distribution, *_moments(self._fit, distribution)
            )
        return remainder_terms(self._fit.family.link, self._null, rest, seen)


def _no_problems(units: Units) -> list[Any]:
    return []


@dataclass(frozen=True)
class _Described:
    distribution: Distribution
    mean: Array
    variance: Array
    shared: Shared
    stretch: Array  # from the loadings of the reported estimate to those of the mean


def _moments(fit: Fit, distribution: Distribution) -> tuple[Array, Array]:
    """A variance is reported as 1 / E[1 / θ], which is too small to be added up."""
    if isinstance(fit.family.report(Point(np.ones(1))), Reciprocal):
        exact = distribution.variance == 0
        mean, variance = integrated_moments(distribution)
        return np.where(exact, distribution.mean, mean), np.where(exact, 0, variance)
    return distribution.mean, distribution.variance


def _described(fit: Fit, units: Units) -> _Described:
    if (shared := Rows(fit).shared(units)) is None:
        raise cannot_answer(fit, "totals and averages")
    distribution = fit.distribution(units)
    mean, variance = _moments(fit, distribution)
    # Shared error keeps its share of the variance, which is at most the whole.
    reported = np.maximum(distribution.variance, shared.variance)
    stretch = np.sqrt(np.divide(variance, reported, out=np.zeros(len(units)), where=reported > 0))
    return _Described(distribution, mean, variance, shared, stretch)


def _add_up(fit: Fit, size: int, batch: Batch) -> _Sums:
    starts = range(0, len(batch.units), CHUNK_ROWS)
    parts = [_described(fit, chunk) for chunk in batch.units.blocks(CHUNK_ROWS)]
    mean, variance, stretch, shared = np.hstack(
        [[each.mean, each.variance, each.stretch, each.shared.variance] for each in parts]
    )
    require_estimates(batch.names, ~np.isfinite(mean + variance))
    if np.abs(batch.weights * (1 + np.abs(mean) + np.sqrt(variance))).max() > _LARGEST:
        raise DataError("The weights are too large to compute with. Divide them by a constant.")
    weights, squares, scales = batch.weights, batch.weights**2, batch.weights * stretch
    keys = batch.codes + size * np.where(squares * variance > _NEGLIGIBLE, weights < 0, 2)
    own = np.maximum(squares * variance - scales**2 * shared, 0)
    columns = np.ones(len(keys)), weights, weights * mean, squares * variance, own
    largest = np.zeros((2, size))
    np.maximum.at(largest[0], batch.codes, squares * variance)
    np.maximum.at(largest[1], batch.codes, variance)
    present, places = np.unique(keys, return_inverse=True)
    common = np.zeros((len(present), max(each.shared.common.shape[1] for each in parts)))
    entries = []
    for start, each in zip(starts, parts, strict=True):
        rows, (loadings, levels, _) = slice(start, start + CHUNK_ROWS), each.shared
        by_key = scales[rows], places[rows], np.arange(len(loadings) + 1)
        adder = sparse.csc_array(by_key, shape=(len(present), len(loadings)))
        common[:, : loadings.shape[1]] += adder @ loadings
        levels = levels.tocoo()
        entries.append((keys[rows][levels.row], levels.col, scales[rows][levels.row] * levels.data))
    row, column = np.nonzero(common)
    fields = (
        *(np.bincount(keys, each, 3 * size).reshape(3, size) for each in columns),
        largest,
        sparse.csr_array((common[row, column], (present[row], column)), (3 * size, _MOST_FACTORS)),
        level_matrix(3 * size, *map(np.concatenate, zip(*entries, strict=True))),
    )
    return _Sums._make(fields)


def _nothing(size: int) -> _Sums:
    common = sparse.csr_array((3 * size, _MOST_FACTORS))
    return _Sums._make(
        [*np.zeros((5, 3, size)), np.zeros((2, size)), common, level_matrix(3 * size)]
    )


def _add_up_members(fit: Fit, size: int, members: _Members) -> _Sums:
    total, step = _nothing(size), 16 * CHUNK_ROWS
    for first in range(0, len(members.codes), step):
        rows = slice(first, first + step)
        units, names = members.units.take(rows), pd.RangeIndex(step)
        total += _add_up(fit, size, Batch(units, members.codes[rows], members.weights[rows], names))
    return total


def _choose(fit: Fit, least: Array, largest: Array, batch: Batch) -> _Chosen:
    """A unit is kept whole if its weighted variance exceeds its total's `least`."""
    every, least = _Members(*batch[:3]), least[batch.codes]
    whole = 2 * batch.weights**2 * largest[batch.codes] > least
    if whole.any():
        chunks = batch.units.take(whole).blocks(CHUNK_ROWS)
        variance = np.concatenate([_moments(fit, fit.distribution(chunk))[1] for chunk in chunks])
        whole[whole] = batch.weights[whole] ** 2 * variance > np.maximum(least[whole], _NEGLIGIBLE)
    return _Chosen([every.take(whole)], _witnesses(every.take(~whole & (least > 0))))


def _keys(members: _Members) -> Array:
    return 2 * members.codes + (members.weights < 0)


def _witnesses(members: _Members) -> _Members:
    """A few for each total and sign, by a hash of their values, so that order cannot matter."""
    units, keys = members.units, _keys(members)
    hashes = smooth_hash(np.column_stack([units.y, units.noise, units.x, members.weights]))
    order = np.argsort(keys + hashes / 2)
    keys = keys[order]
    return members.take(order[np.arange(len(keys)) - np.searchsorted(keys, keys) < _WITNESSES])
