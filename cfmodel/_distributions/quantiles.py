"""The quantiles of mixtures, which are most of the cost of a table of results.

Each root is approached with rough CDFs in single precision, and then finished, nearly always in
one step, with CDFs that put it within about 1e-7 sd. An upper quantile is the lower one of the
reflected mixture, so every root lies in a lower tail.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._numerics import normal_scores
from cfmodel._numerics.roots import invert_tail
from cfmodel._numerics.special import dot, log_gamma_remainder

UNDERFLOW = -660  # a log or a logit below this is at the foot of its bracket
_ROUGH_NEAR, _ROUGH_STEPS = 0.3, 6
_NEAR, _STEPS = 5e-3, 200
_SMOOTH_STEP, _FAR = 0.02, 6.0  # in a component's sds: a safe step within it, and where it ends
_TILE_NUMBERS = 80_000  # in one array of components by units, to stay in the cache
_ROOT_TWO_PI = float(np.sqrt(2 * np.pi))

Columns = list[Array]  # the last axis of each runs over the units


class Pass(Enum):
    ROUGH = "all in single precision"
    QUICK = "the CDF in double precision, and its derivatives in single"
    LOOSE = "as QUICK, but the last step may be long"
    EXACT = "SciPy's CDFs, for far tails"


class Curves(ABC):
    """The components' CDFs along an axis x, on which each unit's mixture lies near zero."""

    least_quick_tail: float

    @abstractmethod
    def search(self, units: Array, tail: Array, sign: Array) -> tuple[Array, Array, Array]:
        """A start for the root of sign · X, and bounds on it."""

    @abstractmethod
    def columns(self, kind: Pass) -> Columns:
        """What `terms` needs; the weights come first."""

    @abstractmethod
    def terms(self, kind: Pass, x: Array, sign: Array, columns: Columns) -> Sequence[Array]:
        """F, F', F'' and the longest safe step, for sign · X at x."""

    def solve(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        """The x with this much mass below it, or above it where `sign` is -1."""
        far = precise & (tail < self.least_quick_tail)
        with np.errstate(all="ignore"):  # single precision may overflow, which only costs steps
            x, low, high = self.search(units, tail, sign)
            rough = self._invert(Pass.ROUGH, units, *_singles(sign, tail, x, low, high))
            x = np.where(np.isfinite(rough) & (tail > 1e-9), rough, x)
            for kind, rows in ((Pass.QUICK if precise else Pass.LOOSE, ~far), (Pass.EXACT, far)):
                if rows.any():
                    own = slice(None) if rows.all() else rows
                    x[own] = self._invert(
                        kind, *(v[own] for v in (units, sign, tail, x, low, high))
                    )
        return sign * x

    def _invert(
        self, kind: Pass, units: Array, sign: Array, tail: Array, x: Array, low: Array, high: Array
    ) -> Array:
        evaluate = partial(self._evaluate, kind, self.columns(kind), units, sign)
        near = _ROUGH_NEAR if kind in (Pass.ROUGH, Pass.LOOSE) else _NEAR
        steps = _ROUGH_STEPS if kind is Pass.ROUGH else _STEPS
        return invert_tail(evaluate, tail, x, low, high, near, steps)

    def _evaluate(
        self, kind: Pass, columns: Columns, units: Array, sign: Array, x: Array, rows: Array
    ) -> Array:
        out, size = np.empty((4, len(x)), x.dtype), _TILE_NUMBERS // len(columns[0]) + 1
        units, sign = units[rows], sign[rows]
        # A tile that stays within one level's run of units can be sliced without a copy.
        runs = [0, *(np.flatnonzero(units[1:] <= units[:-1]) + 1), len(x)]
        if len(x) < size * (len(runs) - 1) / 4:
            runs = [0, len(x)]
        for begin, end in pairwise(runs):
            for first in range(begin, end, size):
                own = units[tile := slice(first, min(first + size, end))]
                if (own[1:] - own[:-1] == 1).all():
                    part = [column[..., own[0] : own[-1] + 1] for column in columns]
                else:
                    part = [column.take(own, axis=-1) for column in columns]
                terms = self.terms(kind, x[tile], sign[tile], part)
                for row, values in zip(out, terms, strict=True):
                    row[tile] = values
        return out


class NormalCurves(Curves):
    """x is the distance from the mixture's mean, in its sds."""

    least_quick_tail = 1e-4

    def __init__(self, weights: Array, offsets: Array, slopes: Array) -> None:
        self._columns = [weights, offsets, slopes]

    def search(self, units: Array, tail: Array, sign: Array) -> tuple[Array, Array, Array]:
        low, high = _cantelli(tail)
        return _normal_start(tail), low, high

    def columns(self, kind: Pass) -> Columns:
        weights, *others = self._columns
        return (
            _singles(np.maximum(weights, 1e-15), *others) if kind is Pass.ROUGH else self._columns
        )

    def terms(self, kind: Pass, x: Array, sign: Array, columns: Columns) -> Sequence[Array]:
        weights, offsets, slopes = columns
        z = offsets * -sign
        z += x
        z *= slopes
        if kind in (Pass.QUICK, Pass.LOOSE):
            masses, heights = normal_scores.normal_cdf(z)
        else:
            masses = special.ndtr(z) if kind is Pass.EXACT else normal_scores.rough_normal_cdf(z)
            heights = _exp_minus(0.5 * z * z + float(np.log(_ROOT_TWO_PI)))
        heights *= slopes
        heights *= weights
        density_slope = np.einsum("kn,kn,kn->n", heights, z, slopes)
        return dot(weights, masses), heights.sum(axis=0), -density_slope, _reach(kind, z, slopes)


class SkewCurves(Curves):
    """Gammas along log θ, or betas along logit θ, measured from the mixture's mean.

    `sides` holds the components' shapes and means, for θ and for a beta's 1 - θ too. `tails`
    gives components' exact lower or upper tails, from their shapes and θ over their means.
    """

    least_quick_tail = 4e-3

    def __init__(
        self,
        weights: Array,
        sides: list[tuple[Array, Array]],
        sd: Array,
        tails: Callable[[Columns, Columns, Array], Array],
    ) -> None:
        self._weights, self._sd, self._tails = weights, sd, tails
        self._shapes = [shapes for shapes, _ in sides]
        self._means = [dot(weights, means) for _, means in sides]
        self._ratios = [mean / side[1] for mean, side in zip(self._means, sides, strict=True)]
        self._single: tuple[Columns, Array, Array | None] | None = None

    def search(self, units: Array, tail: Array, sign: Array) -> tuple[Array, Array, Array]:
        # The coefficients of variation of θ, and of 1 - θ for a beta.
        up, down = ((self._sd / self._means[side])[units] for side in (0, -1))
        down *= len(self._shapes) - 1
        low, high = (
            sign * np.log(np.maximum(1 + up * end, 1e-290) / np.maximum(1 - down * end, 1e-290))
            for end in sign * _cantelli(tail)
        )
        up, down, z = np.minimum(up, 2), np.minimum(down, 2), _normal_start(tail)
        return (up + down) * (z - sign * (up - down) * (z * z + 2) / 6), low, high

    def columns(self, kind: Pass) -> Columns:
        main = [self._weights, self._means[0], self._means[-1], *self._shapes, *self._ratios]
        if kind is Pass.EXACT:
            return main + _shape_columns(self._weights, self._shapes)[0]
        if self._single is None:
            weights, *shapes = _singles(np.maximum(self._weights, 1e-15), *self._shapes)
            self._single = _shape_columns(weights, shapes)
        shared, d, e = self._single
        if kind is Pass.ROUGH:
            series = normal_scores.ROUGH.coefficients(d, e)
            return _singles(np.maximum(self._weights, 1e-15), *main[1:]) + shared + series
        return main + shared + normal_scores.FINE.coefficients(d, e)

    def terms(self, kind: Pass, x: Array, sign: Array, columns: Columns) -> Sequence[Array]:
        weights, mean, rest, *others = columns
        count = len(self._shapes)
        shapes, ratios = others[:count], others[count : 2 * count]
        peaks, curvature, slopes, *series = others[2 * count :]
        limit = 40 if kind is Pass.ROUGH else 680
        growth = np.exp(np.clip(sign * x, -limit, limit))
        if count == 1:
            ratios = [ratios[0] * growth]
            gap = ratios[0] - 1
        else:
            shrinkage = 1 / (rest + mean * growth)
            ratios = [ratios[0] * (growth * shrinkage), ratios[1] * shrinkage]
            gap = ratios[0] - ratios[1]
        w = _half_deviance(shapes[0], ratios[0])
        if count == 2:
            w += _half_deviance(shapes[1], ratios[1])
        heights = _exp_minus(w.astype(peaks.dtype))
        heights *= peaks
        w *= 2
        np.copysign(np.sqrt(w, out=w), gap, out=w)
        short = w.astype(peaks.dtype, copy=False)
        if kind is Pass.ROUGH:
            masses = normal_scores.rough_normal_cdf(sign * normal_scores.score(w, short, series))
        else:
            masses, hard = np.zeros(w.shape), weights > 0
            if kind in (Pass.QUICK, Pass.LOOSE):
                masses = normal_scores.normal_cdf(sign * normal_scores.score(w, short, series))[0]
                hard = np.minimum(shapes[0], shapes[-1]) < normal_scores.FINE.least_shape
                hard &= weights > 1e-10
            places = np.flatnonzero(hard)
            shapes, ratios = ([each.take(places) for each in part] for part in (shapes, ratios))
            masses.put(places, self._tails(shapes, ratios, sign[places % len(x)] < 0))
        density_slope = np.einsum(
            "kn,kn,kn->n", heights, gap.astype(peaks.dtype, copy=False), curvature
        )
        return (
            dot(weights, masses),
            heights.sum(axis=0),
            -sign * density_slope,
            _reach(kind, short, slopes),
        )


def _shape_columns(weights: Array, shapes: Columns) -> tuple[Columns, Array, Array | None]:
    """Each weighted density's peak, its log's curvature there, and w's slope; then d and e."""
    a, b = shapes[0], shapes[-1]
    if len(shapes) == 1:
        e, curvature, log_peak = None, a, -_remainder(a)
        d = 1 / (slope := np.sqrt(a))
    else:
        e, log_peak = 1 / (a + b), _remainder(a + b) - _remainder(a) - _remainder(b)
        slope = np.sqrt(curvature := a * e * b)
        d, e = (b - a) * e / slope, np.minimum(e, 1)
    peaks = weights * slope * np.exp(log_peak - float(np.log(_ROOT_TWO_PI)))
    return [peaks, curvature, np.maximum(slope, 1)], np.clip(d, -2, 2), e


def _remainder(x: Array) -> Array:
    """`log_gamma_remainder` within 1e-5, mostly by Stieltjes' continued fraction."""
    out, small = 1 / (12 * x + 0.4 / (x + 53 / 210 / x)), np.flatnonzero(x < 1.5)
    out.put(small, log_gamma_remainder(x.take(small)))
    return out


def _half_deviance(shapes: Array, ratios: Array) -> Array:
    out = ratios - 1
    out -= np.log(ratios)
    out *= shapes
    return np.abs(out, out=out)  # rounding can leave it just below zero


def _exp_minus(x: Array) -> Array:
    """exp(-x) in place, short of the denormal numbers, which are slow."""
    np.minimum(x, 45 if x.dtype == np.float32 else 690, out=x)
    return np.exp(np.negative(x, out=x), out=x)


def _reach(kind: Pass, z: Array, slopes: Array) -> Array:
    """The longest step that crosses no narrow component unseen. It overwrites z."""
    if kind is Pass.ROUGH:
        return np.array(np.inf)
    np.abs(z, out=z)
    z -= _FAR
    np.maximum(z, _ROUGH_NEAR if kind is Pass.LOOSE else _SMOOTH_STEP, out=z)
    z /= slopes
    return z.min(axis=0)


def _singles(*columns: Array) -> Columns:
    return [column.astype(np.float32) for column in columns]


def _normal_start(tail: Array) -> Array:
    """The normal quantile within 0.003 (Abramowitz and Stegun, 26.2.22)."""
    t = np.sqrt(-2 * np.log(tail))
    return (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t


def _cantelli(tail: Array) -> Array:
    """Bounds on a quantile, in sds from the mean, that hold for any distribution."""
    odds = np.sqrt(tail / (1 - tail))
    return np.array([-1 / odds, odds])
