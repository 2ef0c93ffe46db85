"""Finite mixtures of normal or gamma distributions, given by their components' two moments."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.quantiles import UNDERFLOW, Columns, NormalCurves, SkewCurves
from cfmodel._numerics.special import dot, normalise


class Invertible(Distribution):
    """A distribution whose quantiles are roots, found for all the units and levels at once."""

    def quantile(self, level: Array) -> Array:
        return self._quantiles(level[None], True)[0]

    def quantiles(self, levels: Array, *, precise: bool = True) -> Array:
        return self._quantiles(np.repeat(levels[:, None], len(self.mean), axis=1), precise)

    def _quantiles(self, levels: Array, precise: bool) -> Array:
        """For levels of shape (any, n)."""
        units, flat = np.tile(np.arange(len(self.mean)), len(levels)), levels.ravel()
        tail, sign = np.minimum(flat, 1 - flat), np.where(flat > 0.5, -1.0, 1.0)
        return self.solve(units, tail, sign, precise).reshape(levels.shape)

    @abstractmethod
    def solve(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        """These units' values with this much mass below, or above where `sign` is -1."""


class Mixture(Invertible):
    """`weights`, `means` and `variances` have shape (components, n)."""

    def __init__(self, weights: Array, means: Array, variances: Array) -> None:
        self.weights, self.means, self.variances = weights, means, variances
        self.components, self.mean = len(weights), dot(weights, means)
        self.variance = dot(weights, variances) + dot(weights, np.square(means - self.mean))

    @classmethod
    def single(cls, mean: Array, variance: Array) -> Mixture:
        return cls(np.ones((1, len(mean))), mean[None], variance[None])

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        rows = np.arange(len(self.mean))[:, None]
        level = rng.uniform(size=(len(rows), size))
        chosen = np.zeros(level.shape, dtype=np.intp)
        for below in np.cumsum(self.weights, axis=0)[:-1]:
            chosen += level > below[:, None]
        return self._draw(self.means[chosen, rows], self.variances[chosen, rows], rng)

    @abstractmethod
    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array: ...

    def _quantiles(self, levels: Array, precise: bool) -> Array:
        if len(self.weights) == 1:
            return self._single_quantiles(levels)
        return super()._quantiles(levels, precise)

    @abstractmethod
    def _single_quantiles(self, levels: Array) -> Array: ...


class _Atom(NamedTuple):
    """One point for each unit, and the mass at it and strictly on either side."""

    place: Array
    mass: Array
    below: Array
    above: Array


class NormalMixture(Mixture):
    """A component of variance zero is a point mass."""

    def cdf(self, at: Array) -> Array:
        return self.tails(at)[0]

    def sf(self, at: Array) -> Array:
        return self.tails(at)[1]

    def tails(self, at: Array) -> tuple[Array, Array]:
        known = (each for each in self._atoms if np.array_equal(each.place, at))
        _, mass, below, above = next(known, None) or self._around(at)
        return np.minimum(below + mass, 1), np.minimum(above + mass, 1)

    def atom(self, at: Array) -> Array:
        weights, means = self._points
        return np.minimum(dot(weights, means == at), 1)

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """The weights and places of the point masses."""
        rows = np.flatnonzero((self.variances == 0).any(axis=1))
        return self.weights[rows] * (self.variances[rows] == 0), self.means[rows]

    @cached_property
    def _normals(self) -> tuple[Array, Array, Array]:
        """The weights, means and sds of the other components."""
        if len(self._points[0]) == 0:
            return self.weights, self.means, np.sqrt(self.variances)
        rows = np.flatnonzero(self.variances.any(axis=1))
        weights, variances = self.weights[rows], self.variances[rows]
        if not (smooth := variances > 0).all():
            widest = variances.max(axis=0)
            weights, variances = (
                weights * smooth,
                np.where(smooth, variances, widest + (widest == 0)),
            )
        return weights, self.means[rows], np.sqrt(variances)

    @cached_property
    def _atoms(self) -> list[_Atom]:
        atoms: list[_Atom] = []
        for place in self._points[1]:
            if not any(np.array_equal(place, each.place) for each in atoms):
                atoms.append(self._around(place))
        return atoms

    def _around(self, at: Array) -> _Atom:
        weights, means, sds = self._normals
        z = at - means
        z /= sds
        # One call gives each component's smaller tail, which has the digits of both.
        lower, smaller = weights * (z < 0), special.ndtr(-np.abs(z))
        upper = weights - lower
        crossing = dot(lower - upper, smaller)
        below, above = upper.sum(axis=0) + crossing, lower.sum(axis=0) - crossing
        weights, means = self._points
        below += dot(weights, means < at)
        above += dot(weights, means > at)
        return _Atom(at, self.atom(at), below, above)

    def _single_quantiles(self, levels: Array) -> Array:
        return self.mean + np.sqrt(self.variance) * special.ndtri(levels)

    def solve(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        weights, means, sds = self._normals
        if not self._atoms:
            sd = np.sqrt(self.variance)
            curves = NormalCurves(weights, (means - self.mean) / sd, sd / sds)
            return self.mean[units] + sd[units] * curves.solve(units, tail, sign, precise)
        # A level falls in a point mass, or else among the normals, less the points before it.
        out, left = np.full(len(units), np.nan), tail.copy()
        for number, (place, mass, below, above) in enumerate(self._atoms):
            for earlier in self._atoms[:number]:
                mass = mass * (place != earlier.place)
            before, mass = np.where(sign > 0, below[units], above[units]), mass[units]
            out = np.where((before < tail) & (tail <= before + mass), place[units], out)
            left -= mass * (before + mass < tail)
        total = weights.sum(axis=0)
        if len(rows := np.flatnonzero(np.isnan(out))):
            shares = np.divide(weights, total, out=np.ones_like(weights), where=total > 0)
            normals, share = (
                NormalMixture(shares, means, sds * sds),
                left[rows] / total[units[rows]],
            )
            tail, flip = (
                np.maximum(np.minimum(share, 1 - share), 1e-300),
                np.where(share > 0.5, -1, 1),
            )
            out[rows] = normals.solve(units[rows], tail, sign[rows] * flip, precise)
        return out

    def log_mgf(self, t: complex) -> Array:
        return log_dot(self.weights, t * self.means + 0.5 * t * t * self.variances)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.normal(means, np.sqrt(variances))


class GammaMixture(Mixture):
    @cached_property
    def rates(self) -> Array:
        return self.means / self.variances

    @cached_property
    def shapes(self) -> Array:
        return self.means * self.rates

    def cdf(self, at: Array) -> Array:
        below = special.gammainc(self.shapes, self.rates * np.maximum(at, 0))
        return np.minimum(dot(self.weights, below), 1)

    def sf(self, at: Array) -> Array:
        above = special.gammaincc(self.shapes, self.rates * np.maximum(at, 0))
        return np.minimum(dot(self.weights, above), 1)

    def _single_quantiles(self, levels: Array) -> Array:
        return special.gammaincinv(self.shapes, levels) / self.rates

    def solve(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        sides = [(self.shapes, self.means)]
        curves = SkewCurves(self.weights, sides, np.sqrt(self.variance), gamma_tails)
        root = curves.solve(units, tail, sign, precise)
        return np.where(root < UNDERFLOW, 0, self.mean[units] * np.exp(root))

    def log_power_moment(self, t: complex) -> Array:
        """log E[θ^t]."""
        shifted = self.shapes + t
        exists = np.real(shifted) > 0
        rising = special.loggamma(np.where(exists, shifted, 1)) - special.gammaln(self.shapes)
        large = self.shapes > 1e5 * (1 + abs(t))
        series = t * np.log(self.shapes) + t * (t - 1) / (2 * self.shapes)
        terms = np.where(large, series, rising) - t * np.log(self.rates)
        return np.where(exists.all(axis=0), log_dot(self.weights, terms), np.inf)

    def log_laplace(self, t: complex) -> Array:
        """log E[exp(-tθ)]."""
        ratio = t / self.rates
        exists = np.real(ratio) > -1
        terms = -self.shapes * special.log1p(np.where(exists, ratio, 0))
        return np.where(exists.all(axis=0), log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(means**2 / variances, variances / means)


def gamma_tails(shapes: Columns, ratios: Columns, upper: Array) -> Array:
    """Lower or upper tails, from flat arrays of shapes and of θ over the mean."""
    shape, x, out = shapes[0], shapes[0] * ratios[0], np.empty(len(upper))
    # Below 1 an upper tail is not small, and SciPy's own takes many times longer.
    direct = upper & ((x > 1) | (shape < 1e-6))
    out[direct] = special.gammaincc(shape[direct], x[direct])
    out[~direct] = special.gammainc(shape[~direct], x[~direct])
    return np.where(upper & ~direct, 1 - out, out)


def log_dot(weights: Array, log_values: Array) -> Array:
    with np.errstate(divide="ignore"):
        shares, log_total = normalise(np.log(weights) + np.real(log_values))
        if np.iscomplexobj(log_values):
            return log_total + np.log(dot(shares, np.exp(1j * np.imag(log_values))))
    return log_total
