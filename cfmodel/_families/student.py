"""y = θ + s · t(df), for a variance s² that is an estimate (Lu and Stephens, 2016).

That is y ~ N(θ, s² / λ) with λ ~ Gamma(df / 2, rate df / 2). The integral over log λ is a sum on a
lattice. Wherever a far response moves the integrand's peak, the peak keeps its width, so one step
serves a row, and the lattice only has to be long enough.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import MomentsAt, Slopes, Tails
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._families.gaussian import Gaussian
from cfmodel._families.latent import Cases, Latent, average
from cfmodel._numerics.special import log_gamma_remainder, normalise

_DEPTH = 13.0  # the lattice ends where the log integrand has fallen this far
_STEP = 1.4  # in widths of the peak; the sum is then within about 1e-4 of the integral
_LENGTHS = np.array([1, 10, 12, 14, 17, 20, 24, 32, 48, 64, 128, 512])  # rows go in such groups
_NORMAL_FROM = 1e9  # degrees of freedom


class Student(Latent, Gaussian):
    methods = ("anchored", "mle")
    variant = "estimated variances"
    plain = GAUSSIAN

    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        df = _freedom(units)
        half, squares = df / 2, np.square(units.y - location).max(axis=0)

        def peak(variance: Array) -> Array:
            """-log λ at which the noise could account for this much variance."""
            return np.log1p(variance / (df * units.noise))

        # Beyond every peak the integrand falls as λ^(half + 1/2). Under a wide component it falls
        # as λ^half until the noise is wider still, and a variance's integrand by 1 / λ less.
        beyond = _fall(half + 0.5)
        under_wide = _fall(np.maximum(half - moments, 1e-3))
        depth = np.maximum(peak(squares) + beyond, under_wide)
        depth = np.minimum(depth, peak(squares + spread.max(axis=0)) + beyond)
        drop = _DEPTH / (half + 0.5)
        height = np.log1p(1 / df) + np.log1p(drop + np.sqrt(2 * drop))
        step = _STEP / np.sqrt(half + 2.1)
        # Only a nearly normal row needs a longer lattice, and a coarse one leaves it so.
        step *= np.maximum(np.ceil((height + depth) / step / (_LENGTHS[-1] - 2)), 1)
        top = np.floor(height / step)
        needed = np.where(df < _NORMAL_FROM, top + np.ceil(depth / step) + 1, 1)
        groups = np.minimum(np.searchsorted(_LENGTHS, needed), len(_LENGTHS) - 1)
        cell = np.log(step) + 0.5 * np.log(half / (2 * np.pi)) - log_gamma_remainder(half)
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            u, log_weight = np.zeros((2, 1, 1, len(rows)))
            if group:
                u = (top[rows] - np.arange(_LENGTHS[group])[:, None, None]) * step[rows]
                u = np.maximum(u, -depth[rows] - 40)  # the padding must not overflow
                log_weight = np.minimum(cell[rows], 0) + half[rows] * (u - np.expm1(u))
            yield Cases(rows, units.y[rows], units.noise[rows] * np.exp(-u), log_weight)

    def slopes(self, units: Units, location: Array, spread: Array) -> Slopes:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            # The plain family's sums, rearranged: a fit spends nearly all its time here.
            residual = (cases.y - location)[0]
            precision = np.reciprocal(spread + cases.noise)
            exponent = precision * (-0.5 * residual**2)
            terms = exponent + cases.log_weight
            top = terms.max(axis=0)
            terms -= top
            terms = np.exp(np.maximum(terms, -300, out=terms), out=terms)
            terms *= np.sqrt(precision)
            total = terms.sum(axis=0)
            terms /= total
            terms *= precision
            first = terms.sum(axis=0)
            by_spread = -spread[0] * (average(terms, exponent) + 0.5 * first)
            return top + np.log(total), residual * first, by_spread

        loglik, slope, by_spread = self.collapsed(units, location, spread, collapse, 3)
        # Fisher's information is this at both ends, of no spread and of much.
        information = 1 / (spread + units.noise * (1 + 2 / (_freedom(units) + 1)))
        information = np.broadcast_to(information, slope.shape)
        return Slopes(loglik, slope, by_spread, information, spread * information)

    def log_tails(self, units: Units, location: Array, spread: Array) -> Tails:
        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            weights = special.log_softmax(cases.log_weight, axis=0)
            tails = self.plain.log_tails(cases.units, location, spread)
            return tuple(normalise(weights + tail)[1] for tail in tails)

        below, above = self.collapsed(units, location, spread, collapse, 2)
        return below, above

    def unshrunk(self, units: Units) -> Distribution:
        return _ScaledT(units.y, units.noise, _freedom(units))

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """The posterior variance over the sampling variance, which is finite only above 2 df."""
        share = np.maximum(1 - 2 / _freedom(units), 0)
        return share * moments(units).variance / units.noise, 1.0 * (share > 0)


def _freedom(units: Units) -> Array:
    df = np.full(len(units), np.inf) if units.df is None else units.df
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

    def quantile(self, level: Array) -> Array:
        return self.mean + np.sqrt(self.variance) * special.stdtrit(self.df, level)


STUDENT = Student()
