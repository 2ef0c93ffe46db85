"""y = θ + s · t(df), for a variance s² that is an estimate (Lu and Stephens, 2016).

That is y ~ N(θ, s² / λ) with λ ~ Gamma(df / 2, rate df / 2). The integral over log λ is a sum on a
lattice. Wherever a far response moves the integrand's peak, the peak keeps its width, so one step
serves a row, and the lattice only has to be long enough.

A moderated variance is a mixture of two such laws, in `extra["variance_mixture"]`: for each, its
share, its s² over the row's, and its df.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import LogTails, MomentsAt
from cfmodel._families.latent import Cases, NormalMixtureLikelihood, collapsed
from cfmodel._numerics.special import log_gamma_remainder, normalise

_DEPTH = 13.0  # the lattice ends where the log integrand has fallen this far
_STEP = 1.4  # in widths of the peak; the sum is then within about 1e-4 of the integral
# Rows go in groups, by the length of their lattice.
_LENGTHS = np.array([1, 10, 12, 14, 17, 20, 24, 28, 32, 40, 48, 64, 96, 128, 512])
_NORMAL_FROM = 1e9  # degrees of freedom


class Student(NormalMixtureLikelihood):
    variant = "estimated variances"

    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        squares, widest = np.square(units.y - location).max(axis=0), spread.max(axis=0)
        first, *second = (_Lattice.of(*each, squares, widest, moments) for each in _laws(units))
        needed = first.needed + sum(each.needed for each in second)
        lengths = _LENGTHS if not second else np.r_[_LENGTHS, 1024]
        groups = np.minimum(np.searchsorted(lengths, needed), len(lengths) - 1)
        for group in np.unique(groups):
            rows, places = np.flatnonzero(groups == group), np.arange(lengths[group])[:, None, None]
            nodes = first.nodes(rows, places)
            for each in second:  # it follows the first, and takes the padding
                beyond = places - first.needed[rows]
                nodes = np.where(beyond < 0, nodes, each.nodes(rows, np.maximum(beyond, 0)))
            yield Cases(rows, units.y[rows], *nodes)

    def effective_noise(self, units: Units) -> Array:
        """It gives Fisher's information at both ends, of no spread and of much."""
        return units.noise * (1 + 2 / (_freedom(units) + 1))

    def log_tails(self, units: Units, location: Array, spread: Array) -> LogTails:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            weights = special.log_softmax(cases.log_weight, axis=0)
            tails = self.plain.log_tails(cases.units, location, spread)
            return tuple(normalise(weights + tail)[1] for tail in tails)

        below, above = collapsed(self, units, location, spread, collapse, 2)
        return below, above

    def unshrunk(self, units: Units) -> Distribution:
        return _ScaledT(units.y, units.noise, _freedom(units))

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """The posterior variance over the sampling variance, which is finite only above 2 df."""
        share = np.maximum(1 - 2 / _freedom(units), 0)
        return share * moments(units).variance / units.noise, 1.0 * (share > 0)


class _Lattice(NamedTuple):
    """Each row's points for log λ, from `top` steps downward."""

    log_share: Array
    noise: Array
    half: Array  # of the degrees of freedom
    step: Array
    top: Array
    depth: Array
    needed: Array

    @classmethod
    def of(
        cls, share: Array, noise: Array, df: Array, squares: Array, widest: Array, moments: bool
    ) -> _Lattice:
        half = df / 2

        def peak(variance: Array) -> Array:
            """-log λ at which the noise could account for this much variance."""
            return np.log1p(variance / (df * noise))

        # Beyond every peak the integrand falls as λ^(half + 1/2). Under a wide component it falls
        # as λ^half until the noise is wider still, and a variance's integrand by 1 / λ less.
        beyond = _fall(half + 0.5)
        under_wide = _fall(np.maximum(half - moments, 1e-3))
        depth = np.maximum(peak(squares) + beyond, under_wide)
        depth = np.minimum(depth, peak(squares + widest) + beyond)
        drop = _DEPTH / (half + 0.5)
        height = np.log1p(1 / df) + np.log1p(drop + np.sqrt(2 * drop))
        step = _STEP / np.sqrt(half + 2.1)
        # Only a nearly normal row needs a longer lattice, and a coarse one leaves it so.
        step *= np.maximum(np.ceil((height + depth) / step / (_LENGTHS[-1] - 2)), 1)
        top = np.floor(height / step) * (df < _NORMAL_FROM)
        needed = np.where(df < _NORMAL_FROM, top + np.ceil(depth / step) + 1, 1)
        return cls(np.log(share + 1e-300), noise, half, step, top, depth, needed)

    def nodes(self, rows: Array, places: Array) -> Array:
        """The variances and their log weights."""
        log_share, noise, half, step, top, depth, needed = (field[rows] for field in self)
        u = np.maximum((top - places) * step, -depth - 40)  # the padding must not overflow
        cell = np.log(step) + 0.5 * np.log(half / (2 * np.pi)) - log_gamma_remainder(half)
        log_weight = np.minimum(cell, 0) + half * (u - np.expm1(u))
        if (normal := needed == 1).any():
            log_weight = np.where(normal, -1e4 * places, log_weight)
        return np.array([noise * np.exp(-u), log_weight + log_share])


def _laws(units: Units) -> list[tuple[Array, Array, Array]]:
    """The share, variance and degrees of freedom of each chi-square."""
    if (both := units.extra.get("variance_mixture")) is None:
        return [(np.ones(len(units)), units.noise, _freedom(units))]
    return [
        (share, ratio * units.noise, _usable(df)) for share, ratio, df in both.transpose(1, 2, 0)
    ]


def _freedom(units: Units) -> Array:
    return _usable(np.full(len(units), np.inf) if units.df is None else units.df)


def _usable(df: Array) -> Array:
    return np.where(df > 0, np.minimum(df, 1e15), 1e15)  # a row without information may have none


def _fall(shape: Array) -> Array:
    """How far below its peak u^shape · exp(-u) has fallen by `_DEPTH`, in log u."""
    drop = _DEPTH / shape
    return drop + np.minimum(np.sqrt(2 * drop), 1)


class _ScaledT(Distribution):
    """The classical t interval. `variance` is the squared standard error, as a table states it."""

    def __init__(self, mean: Array, variance: Array, df: Array) -> None:
        self.mean, self.variance, self.df = mean, variance, df

    def cdf(self, at: Array) -> Array:
        return special.stdtr(self.df, (at - self.mean) / np.sqrt(self.variance))

    def sf(self, at: Array) -> Array:
        return special.stdtr(self.df, (self.mean - at) / np.sqrt(self.variance))

    def quantile(self, level: Array, precise: bool = True) -> Array:
        return self.mean + np.sqrt(self.variance) * special.stdtrit(self.df, level)


STUDENT = Student()
