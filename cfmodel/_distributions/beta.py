"""Finite mixtures of beta distributions, given by their components' two moments."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.mixture import Mixture, log_dot
from cfmodel._distributions.quantiles import UNDERFLOW, Columns, SkewCurves
from cfmodel._numerics.beta_binomial import beta_cdf, quick_beta_cdf
from cfmodel._numerics.special import dot


def beta_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance. The mean stays below 1, so that the shapes can be recovered."""
    size = a + b
    mean = np.minimum(a / size, 1 - 2e-16)
    return mean, mean * (1 - mean) / (size + 1)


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

    def solve(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        sides = list(zip(self.shapes, (self.means, 1 - self.means), strict=True))
        curves = SkewCurves(self.weights, sides, np.sqrt(self.variance), _tails)
        root = curves.solve(units, tail, sign, precise)
        centre = np.log(self.mean / dot(self.weights, sides[1][1]))
        return np.where(root < UNDERFLOW, 0, special.expit(centre[units] + root))

    def log_odds_moment(self, t: complex) -> Array:
        """log E[(θ / (1 - θ))^t]."""
        a, b = self.shapes
        exists = (np.real(a + t) > 0) & (np.real(b - t) > 0)
        terms = _log_rising(a, np.where(exists, t, 0)) + _log_rising(b, np.where(exists, -t, 0))
        return np.where(exists.all(axis=0), log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.beta(*beta_shapes(means, variances))


def beta_shapes(mean: Array, variance: Array) -> tuple[Array, Array]:
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-16)
    return mean * size, (1 - mean) * size


def _tails(shapes: Columns, ratios: Columns, upper: Array) -> Array:
    (a, b), logit = shapes, np.log(ratios[0] * shapes[0]) - np.log(ratios[1] * shapes[1])
    return quick_beta_cdf(
        np.where(upper, b, a), np.where(upper, a, b), np.where(upper, -logit, logit)
    )


def _log_rising(shape: Array, t: Array) -> Array:
    series = t * np.log(shape) + t * (t - 1) / (2 * shape)
    direct = special.loggamma(shape + t) - special.gammaln(shape)
    return np.where(shape > 1e5 * (1 + np.abs(t)), series, direct)
