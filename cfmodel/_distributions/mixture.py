"""Finite mixtures of normal or gamma distributions, given by their components' two moments."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution
from cfmodel._numerics.roots import invert_tail
from cfmodel._numerics.special import normalise


class Mixture(Distribution):
    """`weights`, `means` and `variances` have shape (components, n)."""

    def __init__(self, weights: Array, means: Array, variances: Array) -> None:
        self.weights, self.means, self.variances = weights, means, variances
        self.mean = _dot(weights, means)
        self.variance = _dot(weights, variances) + _dot(weights, np.square(means - self.mean))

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

    def _cantelli(self, level: Array) -> tuple[Array, Array]:
        """Bounds on a quantile that hold for any distribution with these two moments."""
        sd, odds = np.sqrt(self.variance), np.sqrt(level / (1 - level))
        return self.mean - sd / odds, self.mean + sd * odds


class NormalMixture(Mixture):
    """A component of variance zero is a point mass."""

    @cached_property
    def _inverse_sds(self) -> Array:
        return 1 / np.sqrt(np.where(self.variances > 0, self.variances, 1))

    def _mass(self, gaps: Array) -> Array:
        parts = np.where(self.variances > 0, special.ndtr(gaps * self._inverse_sds), gaps >= 0)
        return np.minimum(_dot(self.weights, parts), 1)

    def cdf(self, at: Array) -> Array:
        return self._mass(at - self.means)

    def sf(self, at: Array) -> Array:
        return self._mass(self.means - at)

    def atom(self, at: Array) -> Array:
        return np.minimum(_dot(self.weights, (self.variances == 0) & (self.means == at)), 1)

    def quantile(self, level: Array) -> Array:
        points = self.variances == 0
        if not points.any():
            return self._smooth_quantile(level)
        upper, tail = level > 0.5, np.minimum(level, 1 - level)
        out, passed = np.full(len(level), np.nan), np.zeros(len(level))
        for k in np.flatnonzero(points.any(axis=1)):
            at = self.means[k]
            through = np.where(upper, self.sf(at), self.cdf(at))
            out = np.where(
                points[k] & (through - self.atom(at) < tail) & (tail <= through), at, out
            )
            passed += self.weights[k] * points[k] * (through < tail)
        rows = np.isnan(out)
        weights = (self.weights * ~points)[:, rows]
        total = weights.sum(axis=0)
        variances = np.where(points, self.variances.max(axis=0), self.variances)
        rest = NormalMixture(weights / total, self.means[:, rows], variances[:, rows])
        share = (tail - passed)[rows] / total
        inner = np.clip(np.where(upper[rows], 1 - share, share), 1e-300, 1 - 2e-16)
        out[rows] = rest._smooth_quantile(inner)
        return out

    def _smooth_quantile(self, level: Array) -> Array:
        sd = np.sqrt(self.variance)
        if len(self.weights) == 1:
            return self.mean + sd * special.ndtri(level)
        # Reflect upper quantiles, and standardise, so that every root lies in a lower tail.
        sign = np.where(level > 0.5, -1.0, 1.0)
        tail = np.minimum(level, 1 - level)
        slopes = self._inverse_sds * sd
        offsets = (self.means - self.mean) * self._inverse_sds * sign

        def evaluate(at: Array, weights: Array, slopes: Array, offsets: Array) -> list[Array]:
            z = at * slopes
            z -= offsets
            mass = _dot(weights, special.ndtr(z))
            heights = np.exp(np.maximum(-0.5 * z * z, -700))
            heights *= slopes
            density = _dot(weights, heights) / np.sqrt(2 * np.pi)
            z *= slopes
            z *= heights
            return [mass, density, -_dot(weights, z) / np.sqrt(2 * np.pi)]

        odds = np.sqrt(tail / (1 - tail))
        columns = [self.weights, slopes, offsets]
        root = invert_tail(evaluate, columns, tail, special.ndtri(tail), -1 / odds, odds)
        return self.mean + sign * sd * root

    def log_mgf(self, t: complex) -> Array:
        return _log_dot(self.weights, t * self.means + 0.5 * t * t * self.variances)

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
        return np.minimum(_dot(self.weights, below), 1)

    def sf(self, at: Array) -> Array:
        above = special.gammaincc(self.shapes, self.rates * np.maximum(at, 0))
        return np.minimum(_dot(self.weights, above), 1)

    def quantile(self, level: Array) -> Array:
        if len(self.weights) == 1:
            return special.gammaincinv(self.shapes[0], level) / self.rates[0]
        # Solve for log(θ / mean) / width, reflected so that the root lies in a lower tail.
        width = np.sqrt(np.log1p(self.variance / self.mean**2))
        stride = np.where(level > 0.5, -width, width)
        tail = np.minimum(level, 1 - level)
        ends = [
            np.log(np.maximum(end / self.mean, 1e-290)) / stride for end in self._cantelli(level)
        ]
        start = special.ndtri(tail) - 0.5 * stride
        shapes = self.shapes
        log_peaks = np.where(  # log of a^a e^-a / Γ(a), which cancels badly for a large shape
            shapes > 1e4,
            0.5 * np.log(shapes / (2 * np.pi)),
            shapes * (np.log(shapes) - 1) - special.gammaln(shapes),
        )
        columns = [stride, self.weights, shapes, np.log(self.mean / self.means), log_peaks]
        root = invert_tail(_gamma_tail, columns, tail, start, np.minimum(*ends), np.maximum(*ends))
        # A root at the foot of its bracket has underflowed.
        return np.where(stride * root < -660, 0, self.mean * np.exp(stride * root))

    def log_power_moment(self, t: complex) -> Array:
        """log E[θ^t]."""
        shifted = self.shapes + t
        exists = np.real(shifted) > 0
        rising = special.loggamma(np.where(exists, shifted, 1)) - special.gammaln(self.shapes)
        large = self.shapes > 1e5 * (1 + abs(t))
        series = t * np.log(self.shapes) + t * (t - 1) / (2 * self.shapes)
        terms = np.where(large, series, rising) - t * np.log(self.rates)
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def log_laplace(self, t: complex) -> Array:
        """log E[exp(-tθ)]."""
        ratio = t / self.rates
        exists = np.real(ratio) > -1
        terms = -self.shapes * special.log1p(np.where(exists, ratio, 0))
        return np.where(exists.all(axis=0), _log_dot(self.weights, terms), np.inf)

    def _draw(self, means: Array, variances: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(means**2 / variances, variances / means)


def _gamma_tail(
    at: Array, stride: Array, weights: Array, shapes: Array, offsets: Array, log_peaks: Array
) -> list[Array]:
    log_ratio = np.minimum(at * stride + offsets, 600)
    excess = np.expm1(log_ratio)
    x = shapes * np.exp(log_ratio)
    lower = stride > 0
    tails = np.empty_like(x)
    tails[:, lower] = special.gammainc(shapes[:, lower], x[:, lower])
    tails[:, ~lower] = special.gammaincc(shapes[:, ~lower], x[:, ~lower])
    heights = np.abs(stride) * np.exp(log_peaks + shapes * (log_ratio - excess))
    bend = -stride * _dot(weights, heights * shapes * excess)
    return [_dot(weights, tails), _dot(weights, heights), bend]


def _dot(weights: Array, values: Array) -> Array:
    return np.einsum("kn,kn->n", weights, values)


def _log_dot(weights: Array, log_values: Array) -> Array:
    with np.errstate(divide="ignore"):
        shares, log_total = normalise(np.log(weights) + np.real(log_values))
        if np.iscomplexobj(log_values):
            return log_total + np.log(_dot(shares, np.exp(1j * np.imag(log_values))))
    return log_total
