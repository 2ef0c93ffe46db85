"""Finite mixtures of beta distributions, given by their components' two moments."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.mixture import Mixture, _dot, _log_dot
from cfmodel._numerics.beta_binomial import beta_cdf, log_logit_density
from cfmodel._numerics.roots import invert_tail

_NEGLIGIBLE = 1e-9  # of a tail's mass: a component with less weight cannot move its quantile


def beta_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean and variance. The mean stays below 1, so that the shapes can be recovered."""
    size = a + b
    mean = np.minimum(a / size, 1 - 2e-16)
    return mean, mean * (1 - mean) / (size + 1)


class BetaMixture(Mixture):
    @cached_property
    def shapes(self) -> tuple[Array, Array]:
        return _shapes(self.means, self.variances)

    def cdf(self, at: Array) -> Array:
        a, b = self.shapes
        return np.minimum(_dot(self.weights, beta_cdf(a, b, special.logit(np.clip(at, 0, 1)))), 1)

    def sf(self, at: Array) -> Array:
        a, b = self.shapes
        return np.minimum(_dot(self.weights, beta_cdf(b, a, -special.logit(np.clip(at, 0, 1)))), 1)

    def quantile(self, level: Array) -> Array:
        if len(self.weights) == 1:
            return special.betaincinv(*self.shapes, level)[0]
        # Solve for the logit, with successes and failures swapped for an upper quantile.
        upper, tail = level > 0.5, np.minimum(level, 1 - level)
        a, b = np.where(upper, self.shapes[::-1], self.shapes)
        p, q = np.where(upper, [1 - self.mean, self.mean], [self.mean, 1 - self.mean])
        sd, odds = np.sqrt(self.variance), np.sqrt(tail / (1 - tail))
        ends = [
            np.log(np.maximum(p + move, 1e-290)) - np.log(np.maximum(q - move, 1e-290))
            for move in (-sd / odds, sd * odds)
        ]
        # Start from a normal approximation to the logit of the beta with these two moments.
        size = np.maximum(p * q / self.variance - 1, 1e-3)
        inverse_a, inverse_b = 1 / np.maximum(p * size, 0.1), 1 / np.maximum(q * size, 0.1)
        width, z = np.sqrt(inverse_a + inverse_b), special.ndtri(tail)
        centre = np.log(p / q)
        start = z + (inverse_b - inverse_a) * (z * z + 2) / (6 * width)
        weights = np.where(self.weights > _NEGLIGIBLE * tail, self.weights, 0)
        low, high = ((end - centre) / width for end in ends)
        root = invert_tail(_tail, [centre, width, weights, a, b], tail, start, low, high)
        logit = centre + width * root
        # A root at the foot of its bracket has underflowed.
        return special.expit(np.where(upper, -1, 1) * np.where(logit < -660, -np.inf, logit))

    def log_odds_moment(self, t: complex) -> Array:
        """log E[(θ / (1 - θ))^t]."""
        a, b = self.shapes
        exists = (np.real(a + t) > 0) & (np.real(b - t) > 0)
        terms = _log_rising(a, np.where(exists, t, 0)) + _log_rising(b, np.where(exists, -t, 0))
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.beta(*_shapes(means, variances))


def _shapes(mean: Array, variance: Array) -> tuple[Array, Array]:
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-16)
    return mean * size, (1 - mean) * size


def _tail(
    at: Array, centre: Array, width: Array, weights: Array, a: Array, b: Array
) -> list[Array]:
    kept = weights > 0
    unit = np.nonzero(kept)[1]
    logit, weights, a, b = (centre + width * at)[unit], weights[kept], a[kept], b[kept]
    density = weights * np.exp(log_logit_density(logit - np.log(a / b), a, b))
    bend = density * (a * special.expit(-logit) - b * special.expit(logit))
    terms = weights * beta_cdf(a, b, logit), density, bend
    return [np.bincount(unit, term, len(at)) * width**order for order, term in enumerate(terms)]


def _log_rising(shape: Array, t: Array) -> Array:
    series = t * np.log(shape) + t * (t - 1) / (2 * shape)
    direct = special.loggamma(shape + t) - special.gammaln(shape)
    return np.where(shape > 1e5 * (1 + np.abs(t)), series, direct)
