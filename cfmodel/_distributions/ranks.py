"""The ranks of independent units by quadrature, and of dependent ones by draws.

Given θᵢ = t, unit i's rank is 1 + N, where N counts the other units above t. N is a sum of
independent indicators, so its first three cumulants are sums over the units, and one table of them
along t serves every unit once its own term is taken out. N is then taken to be the shifted
binomial with those cumulants (Peköz, Röllin, Čekanavičius and Shwartz, 2009), and t is integrated
out. In a small table, N's distribution is computed exactly.

Each unit enters by some of its quantiles, the *knots*. They are moved to a common axis, the pooled
distribution's CDF, along which a unit's own CDF is smooth even where the posteriors share a spike.
A point mass becomes an interval of that axis, which breaks ties at random.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.copula import interpolate

_REACH = 5.5  # of the knots, as a normal score: a million units' far tails decide who is first
_PIECES = 48  # the least number of straight pieces in a unit's CDF
_CELLS_PER_UNIT, _LEAST_CELLS = 8, 2**18
_SMALL_TABLE, _SMALL_TABLE_CELLS = 150, 2048
_CHUNK_NUMBERS = 2**17
_DRAWN_NUMBERS, _LEAST_DRAWS, _MOST_DRAWS, _BATCH_NUMBERS = 40_000_000, 1000, 20_000, 2**22

_Draw = Callable[[int, int], Array]  # from a batch's number and its width, to shape (units, width)


def _scores(count: int) -> Array:
    """Normal scores, closest where the mass is."""
    return _REACH * np.sinh(np.linspace(-2, 2, count)) / np.sinh(2)


def _regridded(at_knots: Array, scores: Array) -> Array:
    """Each row of values at the knots, interpolated to other normal scores."""
    count = at_knots.shape[1]
    return at_knots @ np.array([np.interp(scores, _scores(count), each) for each in np.eye(count)])


class Knots(NamedTuple):
    """Quantiles of some units; shape (units, knots)."""

    values: Array
    depths: Array  # how far through a point mass each level lies, from 0 to 1

    @classmethod
    def empty(cls, units: int, count: int) -> Knots:
        return cls(np.empty((units, count)), np.empty((units, count), np.float32))


def find_knots(distribution: Distribution, count: int) -> Knots:
    levels = special.ndtr(_scores(count))
    values = np.sort(distribution.quantiles(levels, precise=False), axis=0)
    depths = np.full(values.shape, 0.5, dtype=np.float32)
    atoms, units = np.array([*map(distribution.atom, values)]), np.arange(values.shape[1])
    while (left := atoms > 0).any():  # once for each point mass that a unit has
        place = values[left.argmax(axis=0), units]
        there, above = left & (values == place), distribution.cdf(place) - levels[:, None]
        depths[there], atoms[there] = 1 - above[there] / atoms[there], 0
    return Knots(np.clip(values, -1e300, 1e300).T, np.clip(depths, 0, 1).T)


class _Pieces(NamedTuple):
    """The straight pieces of some units' CDFs. Each covers the cells from `start` up to `stop`."""

    rows: slice
    levels: Array  # (pieces + 1,): the CDF at their ends
    start: Array  # (units, pieces)
    stop: Array


class Ranking:
    """Units in groups, each with its own number of knots. Results follow the groups' order.

    The first group is treated in full. The others must lie far from the first and the last rank.
    The knots are overwritten.
    """

    def __init__(self, groups: list[Knots]) -> None:
        self.size = sum(len(group.values) for group in groups)
        self._cells = max(_CELLS_PER_UNIT * self.size, _LEAST_CELLS)
        self._groups = _to_pooled_scores(groups)
        self._cumulants = self._tabulate()

    def ranks(self, tail: float) -> Array:
        """The expected rank, and its `tail` and 1 - `tail` quantiles; shape (3, units)."""
        out = np.empty((3, self.size))
        mean = self._cumulants[0]
        totals = np.cumsum(mean[::-1])[::-1] - mean / 2  # its integral from each edge to the top
        for pieces in self._pieces():
            _, levels, start, stop = pieces
            # BLAS would round equal rows differently, by their place in the matrix.
            above = ((totals[start] - totals[stop]) / (stop - start) * np.diff(levels)).sum(axis=1)
            out[0, pieces.rows] = above + 0.5  # one for the first rank, less the unit's own half
            if self.size <= _SMALL_TABLE:
                limits = [np.searchsorted(cdf, [tail, 1 - tail]) for cdf in self._rank_cdfs(pieces)]
                out[1:] = 1 + np.transpose(limits)
            elif pieces.rows.start < len(self._groups[0]):
                out[1:, pieces.rows] = self._limits(pieces, tail)
            else:
                out[1:, pieces.rows] = self._normal_limits(pieces, tail)
        return np.clip(out, 1, self.size)

    def prob_top(self, k: int) -> Array:
        out, (mean, variance, _) = np.empty(self.size), self._cumulants
        doubtful = np.flatnonzero(np.square(mean - k) < 64 * np.abs(variance) + 64)[[0, -1]]
        for pieces in self._pieces():
            if self.size <= _SMALL_TABLE:
                out[:] = [cdf[k - 1] for cdf in self._rank_cdfs(pieces)]
            else:
                chances = (pieces.start > doubtful[1]).astype(float)
                near = np.nonzero((pieces.stop >= doubtful[0]) & (pieces.start <= doubtful[1]))
                chances[near] = _count_cdf(k - 1, *self._others(pieces, *near))
                out[pieces.rows] = (chances * np.diff(pieces.levels)).sum(axis=1)
        # The chances add up to k. One shift of the log odds takes out what the approximation adds.
        log_odds = special.logit(np.clip(out, 0, 1))

        def excess(shift: float) -> float:
            return special.expit(log_odds + shift).sum() - k

        shift = optimize.brentq(excess, -1, 1) if excess(-1) < 0 < excess(1) else 0.0
        return special.expit(log_odds + shift)

    def _pieces(self) -> Iterator[_Pieces]:
        done = 0
        for scores in self._groups:
            knots = scores.shape[1]
            finer = _scores((knots - 1) * -(-_PIECES // (knots - 1)) + 1)
            interpolation = _regridded(np.eye(knots), finer)
            levels = np.r_[0, special.ndtr(finer[1:-1]), 1]
            for first in range(0, len(scores), step := _CHUNK_NUMBERS // len(finer)):
                pooled = special.ndtr(scores[first : first + step] @ interpolation)
                # The arcsine gives each cell the same share of N's standard deviation.
                ends = np.rint(np.arcsin(np.sqrt(pooled)) * (2 / np.pi * self._cells)).astype(int)
                start = np.minimum(ends[:, :-1], ends[:, -1:] - 1).clip(0)
                rows = slice(done, done := done + len(ends))
                yield _Pieces(rows, levels, start, np.maximum(ends[:, 1:], start + 1))

    def _tabulate(self) -> Array:
        """The cumulants of the number of all units above each edge between cells."""
        table = np.zeros((3, self._cells + 2))
        for _, levels, start, stop in self._pieces():
            inverse_widths = 1 / (stop - start)
            for row, rises in zip(table, np.diff(_own_cumulants(1 - levels)), strict=True):
                slopes = (rises * inverse_widths).ravel()
                np.add.at(row, start.ravel(), slopes)
                np.subtract.at(row, stop.ravel(), slopes)
        for row in table:  # from the top, where the counts are small and must keep their digits
            slopes = np.cumsum(row[:0:-1])
            row[-2::-1] = np.cumsum(slopes)
        return table

    def _others(self, pieces: _Pieces, unit: Array, piece: Array) -> tuple[Array, Array, Array]:
        """The cumulants of N within these pieces of these units."""
        own = _own_cumulants(1 - pieces.levels)
        low, high = (
            self._cumulants.take(cells[unit, piece], axis=1) - own.take(piece + end, axis=1)
            for end, cells in enumerate((pieces.start, pieces.stop))
        )
        mean, variance, third = (low + high) / 2
        drift = np.abs(high[0] - low[0])
        return mean, variance + np.square(np.maximum(drift - 1, 0)) / 12, third

    def _rank_cdfs(self, pieces: _Pieces) -> Iterator[Array]:
        """Each unit's exact CDF of N, from its characteristic function. `pieces` holds them all."""
        edges = np.linspace(0, self._cells, _SMALL_TABLE_CELLS + 1)
        ends = np.column_stack([pieces.start, pieces.stop[:, -1]])
        below = np.array([np.interp(edges, own, pieces.levels) for own in ends])
        above = 1 - (below[:, 1:] + below[:, :-1]) / 2
        length = self.size | 1  # an odd length keeps every factor away from zero
        turn = np.expm1(-2j * np.pi * np.arange(length // 2 + 1) / length)[:, None]
        product = reduce(np.multiply, (1 + chance * turn for chance in above))
        for chance, masses in zip(above, np.diff(below), strict=True):
            yield np.cumsum(np.fft.irfft(product / (1 + chance * turn) @ masses, length))

    def _limits(self, pieces: _Pieces, tail: float) -> Array:
        cumulants = self._others(pieces, *np.indices(pieces.start.shape))
        masses = np.diff(pieces.levels)
        limits = []
        for level in (tail, 1 - tail):
            low, high = (np.full(len(pieces.start), end) for end in (-1, self.size - 1))
            while (high - low > 1).any():
                middle = (low + high + 1) // 2
                enough = _count_cdf(middle[:, None], *cumulants) @ masses >= level
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            limits.append(high + 1)
        return np.array(limits)

    def _normal_limits(self, pieces: _Pieces, tail: float) -> Array:
        """The rank at the unit's own quantile, moved out for the others' chance in quadrature."""
        levels = np.array([1 - tail, 0.5, tail])
        place = np.interp(levels, pieces.levels, np.arange(len(pieces.levels)))
        piece = np.minimum(place.astype(int), len(pieces.levels) - 2)
        start, stop = pieces.start[:, piece], pieces.stop[:, piece]
        cells = np.rint(start + (place - piece) * (stop - start)).astype(int)
        mean, variance, _ = (
            self._cumulants.take(cells, axis=1) - _own_cumulants(1 - levels)[:, None]
        )
        own = np.abs(mean - mean[:, 1:2])
        margin = np.sqrt(own**2 + special.ndtri(tail) ** 2 * np.maximum(variance, 0)) - own
        return np.rint(1 + mean + margin * [-1, 0, 1]).T[::2]


def in_pooled_order(groups: list[Knots], draw_scores: _Draw) -> _Draw:
    """From draws of the units' normal scores, to values that have the order of the units' own."""
    pooled = _to_pooled_scores(groups)
    grids = [np.linspace(-_REACH, _REACH, 2 * scores.shape[1] + 1) for scores in pooled]
    tables = list(map(_regridded, pooled, grids))

    def draw(batch: int, width: int) -> Array:
        parts = np.split(draw_scores(batch, width), np.cumsum([*map(len, tables)])[:-1])
        return np.vstack([*map(interpolate, tables, grids, parts)])

    return draw


class DrawnRanking:
    """Like `Ranking`, for dependent units, from batches of joint draws."""

    def __init__(self, size: int, draw: _Draw, drawn_rows: int = 0) -> None:
        """`drawn_rows` counts the rows that `draw` must draw, if those are more than it gives."""
        self.size, self._draw = size, draw
        self._draws = int(np.clip(_DRAWN_NUMBERS // size, _LEAST_DRAWS, _MOST_DRAWS))
        self._width = _BATCH_NUMBERS // max(size, drawn_rows) + 1

    def ranks(self, tail: float) -> Array:
        kept, total = int(np.ceil(tail * self._draws)), np.zeros(self.size)
        ends = np.empty((2, self.size, 0), np.int32)  # the least ranks, and the greatest negated
        for values in self._batches():
            ranks = np.empty(values.shape, np.int32)
            np.put_along_axis(ranks, np.argsort(values), np.arange(self.size, 0, -1), axis=1)
            total += ranks.sum(axis=0)
            ends = np.concatenate([ends, [ranks.T, -ranks.T]], axis=2)
            if ends.shape[2] > kept:
                ends = np.partition(ends, kept - 1)[..., :kept]
        return np.array([total / self._draws, ends[0].max(axis=1), -ends[1].max(axis=1)])

    def prob_top(self, k: int) -> Array:
        places = (np.argpartition(values, -k)[:, -k:].ravel() for values in self._batches())
        return reduce(np.add, (np.bincount(top, None, self.size) for top in places)) / self._draws

    def _batches(self) -> Iterator[Array]:
        """Of shape (draws, units)."""
        for number, first in enumerate(range(0, self._draws, self._width)):
            yield np.ascontiguousarray(self._draw(number, min(self._width, self._draws - first)).T)


def _own_cumulants(chance: Array) -> Array:
    variance = chance * (1 - chance)
    return np.array([chance, variance, variance * (1 - 2 * chance)])


def _to_pooled_scores(groups: list[Knots]) -> list[Array]:
    """Overwrite each knot with the normal score of the pooled CDF there."""
    points, masses = [], []
    for values, _ in groups:
        # One point between each two knots. Its place varies from unit to unit, or similar units
        # would pile their points up.
        offsets = (0.5 + np.arange(len(values))[:, None] * (np.sqrt(5) - 1) / 2) % 1
        points.append((values[:, :-1] + offsets * np.diff(values)).ravel())
        levels = np.r_[0, special.ndtr(_scores(values.shape[1])[1:-1]), 1]
        masses.append(np.tile(np.diff(levels).astype(np.float32), len(values)))
    point, mass = np.concatenate(points), np.concatenate(masses)
    del points, masses
    order = np.argsort(point)
    point, below = point[order], np.zeros(len(order) + 1)
    np.cumsum(mass[order], dtype=float, out=below[1:])
    del order, mass
    below /= below[-1]
    least = special.ndtr(-_REACH) / sum(len(group.values) for group in groups)
    for values, depths in groups:
        for first in range(0, len(values), step := _CHUNK_NUMBERS // values.shape[1]):
            value, depth = values[first : first + step].T, depths[first : first + step].T
            left = np.searchsorted(point, value)
            tied = point[np.minimum(left, len(point) - 1)] == value
            level = below[left]
            through = below[np.searchsorted(point, value[tied], side="right")]
            level[tied] += depth[tied] * (through - level[tied])
            value[:] = special.ndtri(np.clip(level, least, 1 - max(least, 1e-15)))
    return [group.values for group in groups]


def _count_cdf(count: Array | int, mean: Array, variance: Array, third: Array) -> Array:
    """P(N ≤ count), for the shifted binomial with these cumulants."""
    gap = count + 0.5 - mean
    out = (gap > 0).astype(float)
    near = (gap**2 < 50 * variance + 16) & (variance > 1e-9)
    gap, variance = gap[near], variance[near]
    p = np.clip((1 - third[near] / variance) / 2, 1e-4, 1 - 1e-4)
    successes, failures = variance / (1 - p) + gap + 0.5, variance / p - gap + 0.5
    inside = special.betainc(np.maximum(failures, 1e-12), np.maximum(successes, 1e-12), 1 - p)
    out[near] = np.where(successes <= 0, 0, np.where(failures <= 0, 1, inside))
    return out
