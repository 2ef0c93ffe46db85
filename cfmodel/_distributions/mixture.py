"""Finite mixtures of normal, gamma or beta distributions, given by their components' moments."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.quantiles import UNDERFLOW, Columns, NormalCurves, SkewCurves
from cfmodel._numerics.beta_binomial import beta_cdf, quick_beta_cdf
from cfmodel._numerics.special import dot, normalise


class Invertible(Distribution):
    """A distribution whose quantiles are roots, found for all the units and levels at once."""

    def quantile(self, level: Array, precise: bool = True) -> Array:
        units = np.broadcast_to(np.arange(len(self.mean)), level.shape).ravel()
        return self.solve(units, level.ravel(), 1.0, precise).reshape(level.shape)

    def solve(self, units: Array, mass: Array, sign: Array | float, precise: bool) -> Array:
        """These units' values with this much mass below, or above where `sign` is -1."""
        tail = np.maximum(np.minimum(mass, 1 - mass), 1e-300)
        return self._solve_tail(units, tail, np.where(mass > 0.5, -sign, sign), precise)

    @abstractmethod
    def _solve_tail(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        """As `solve`, for a mass of at most a half."""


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
        return self.draw(np.arange(len(self.mean))[:, None], (len(self.mean), size), rng)

    def draw(self, units: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """One value for each of these units, which broadcast to `shape`."""
        level, chosen = rng.random(shape), np.zeros(shape, np.min_scalar_type(self.components))
        for below in np.cumsum(self.weights, axis=0)[:-1]:
            chosen += level > below[units]
        places = chosen.astype(np.intp) * len(self.mean) + units
        return self._draw(self.means.take(places), self.variances.take(places), rng)

    @abstractmethod
    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array: ...

    def quantile(self, level: Array, precise: bool = True) -> Array:
        if len(self.weights) == 1:
            return self._single_quantiles(level).reshape(level.shape)
        return super().quantile(level, precise)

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
            weights = weights * smooth
            variances = np.where(smooth, variances, widest + (widest == 0))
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

    def _solve_tail(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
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
            normals, units = NormalMixture(shares, means, sds * sds), units[rows]
            out[rows] = normals.solve(units, left[rows] / total[units], sign[rows], precise)
        return out

    def log_mgf(self, t: complex) -> Array:
        return _log_dot(self.weights, t * self.means + 0.5 * t * t * self.variances)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.standard_normal(means.shape) * np.sqrt(variances) + means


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

    def _solve_tail(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        sides = [(self.shapes, self.means)]
        curves = SkewCurves(self.weights, sides, np.sqrt(self.variance), gamma_tails)
        root = curves.solve(units, tail, sign, precise)
        return np.where(root < UNDERFLOW, 0, self.mean[units] * np.exp(root))

    def log_power_moment(self, t: complex) -> Array:
        """log E[θ^t]."""
        exists = np.real(self.shapes + t) > 0
        terms = _log_rising(self.shapes, np.where(exists, t, 0)) - t * np.log(self.rates)
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def log_laplace(self, t: complex) -> Array:
        """log E[exp(-tθ)]."""
        ratio = t / self.rates
        exists = np.real(ratio) > -1
        terms = -self.shapes * special.log1p(np.where(exists, ratio, 0))
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(means**2 / variances, variances / means)


class BetaMixture(Mixture):
    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        return beta_shapes(self.means, self.variances)

    def cdf(self, at: Array) -> Array:
        a, b = self.shapes
        return np.minimum(dot(self.weights, beta_cdf(a, b, special.logit(np.clip(at, 0, 1)))), 1)

    def sf(self, at: Array) -> Array:
        a, b = self.shapes
        return np.minimum(dot(self.weights, beta_cdf(b, a, -special.logit(np.clip(at, 0, 1)))), 1)

    def _single_quantiles(self, levels: Array) -> Array:
        return special.betaincinv(*self.shapes, levels)

    def _solve_tail(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        sides = list(zip(self.shapes, (self.means, 1 - self.means), strict=True))
        curves = SkewCurves(self.weights, sides, np.sqrt(self.variance), _beta_tails)
        root = curves.solve(units, tail, sign, precise)
        centre = np.log(self.mean / dot(self.weights, sides[1][1]))
        return np.where(root < UNDERFLOW, 0, special.expit(centre[units] + root))

    def log_odds_moment(self, t: complex) -> Array:
        """log E[(θ / (1 - θ))^t]."""
        a, b = self.shapes
        exists = (np.real(a + t) > 0) & (np.real(b - t) > 0)
        terms = _log_rising(a, np.where(exists, t, 0)) + _log_rising(b, np.where(exists, -t, 0))
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.beta(*beta_shapes(means, variances))


def gamma_tails(shapes: Columns, ratios: Columns, upper: Array) -> Array:
    """Lower or upper tails, from flat arrays of shapes and of θ over the mean."""
    shape, x, out = shapes[0], shapes[0] * ratios[0], np.empty(len(upper))
    # Below 1 an upper tail is not small, and SciPy's own takes many times longer.
    direct = upper & ((x > 1) | (shape < 1e-6))
    out[direct] = special.gammaincc(shape[direct], x[direct])
    out[~direct] = special.gammainc(shape[~direct], x[~direct])
    return np.where(upper & ~direct, 1 - out, out)


def beta_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance. The mean stays below 1, so that the shapes can be recovered."""
    size = a + b
    mean = np.minimum(a / size, 1 - 2e-16)
    return mean, mean * (1 - mean) / (size + 1)


def beta_shapes(mean: Array, variance: Array) -> tuple[Array, Array]:
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-16)
    return mean * size, (1 - mean) * size


def _beta_tails(shapes: Columns, ratios: Columns, upper: Array) -> Array:
    (a, b), logit = shapes, np.log(ratios[0] * shapes[0]) - np.log(ratios[1] * shapes[1])
    return quick_beta_cdf(
        np.where(upper, b, a), np.where(upper, a, b), np.where(upper, -logit, logit)
    )


def _log_rising(shape: Array, t: Array) -> Array:
    """log Γ(shape + t) - log Γ(shape)."""
    series = t * np.log(shape) + t * (t - 1) / (2 * shape)
    direct = special.loggamma(shape + t) - special.gammaln(shape)
    return np.where(shape > 1e5 * (1 + np.abs(t)), series, direct)


def _log_dot(weights: Array, log_values: Array) -> Array:
    with np.errstate(divide="ignore"):
        shares, log_total = normalise(np.log(weights) + np.real(log_values))
        if np.iscomplexobj(log_values):
            return log_total + np.log(dot(shares, np.exp(1j * np.imag(log_values))))
    return log_total
