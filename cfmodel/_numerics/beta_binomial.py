"""The beta-binomial, in forms that stay accurate for shapes and counts of 1e12."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._numerics.log_gamma import Rising
from cfmodel._numerics.special import log_gamma_remainder

_NODES = 24
_MOST_TERMS = 200  # a longer sum takes more time than the integral
_FRACTION_DEPTH = 12


class BetaEvidence:
    """A Beta(a, b) prior on p under a likelihood p^successes · (1 - p)^failures.

    Pass `with_slope=False` if `slopes` is not wanted.
    """

    def __init__(
        self, successes: Array, trials: Array, a: Array, b: Array, with_slope: bool = True
    ) -> None:
        self.a, self.b, self.size = a, b, a + b
        self._counts = successes, trials - successes
        self._sides = Rising(a, successes, with_slope), Rising(b, self._counts[1], with_slope)
        self._both = Rising(self.size, trials, with_slope)

    def loglik(self) -> Array:
        (first, second), both = self._sides, self._both
        out = first.product / both.product
        out *= second.product
        np.log(out, out=out)
        out += both.later_z * both.growth
        out += both.remainder
        for side, count, other in zip(self._sides, self._counts, (self.b, self.a), strict=True):
            out -= side.later_z * side.growth
            out -= side.remainder
            out += count * np.log1p(other / side.z)
        return np.negative(out, out=out)

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives in log a and in log b."""
        shared = self._both.growth + self._both.slope
        by_a, by_b = (side.growth + side.slope for side in self._sides)
        for slope, shape in ((by_a, self.a), (by_b, self.b)):
            slope -= shared
            slope *= shape
        return by_a, by_b


def beta_binomial_tails(y: Array, trials: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """P(Y ≤ y) and P(Y > y), to three digits or more, for any number of trials."""
    y, trials, a, b = np.broadcast_arrays(y, trials, a, b)
    tails, left = np.array([y > -1, y <= -1], dtype=float), (y > -1) & (y < trials)
    # Y > y when there are at most trials - y - 1 failures, so either tail can be a short sum.
    for side, (count, own, other) in enumerate([(y, a, b), (trials - y - 1, b, a)]):
        rows = left & (count < np.minimum(trials / 2, _MOST_TERMS)) & (count == np.round(count))
        total = _summed_tail(count[rows], trials[rows], own[rows], other[rows])
        tails[side, rows], tails[1 - side, rows] = total, 1 - total
        # The sum may have underflowed, or 1 - total may be near its rounding error.
        left[rows] = (total < 1e-250) | (1 - total < 1e-9 + 1e-12 * trials[rows])
    tails[:, left] = _integrated_tails(y[left], trials[left], a[left], b[left])
    return tails[0], tails[1]


def _summed_tail(count: Array, trials: Array, a: Array, b: Array) -> Array:
    """P(Y ≤ count), from P(Y = 0) and the ratios P(Y = k + 1) / P(Y = k)."""
    total = mass = np.exp(BetaEvidence(0 * count, trials, a, b, with_slope=False).loglik())
    for k in range(int(count.max(initial=0))):
        failures = np.maximum(trials - k, 1)
        mass = mass * (k < count) * (a + k) * failures / ((k + 1) * (b + (failures - 1)))
        total = total + mass
    return total


def _integrated_tails(y: Array, trials: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Y ≤ y when p is below an order statistic U ~ Beta(y + 1, trials - y).

    The smooth CDF of the wider of the two logits is averaged over the narrower. This also joins up
    the values at whole y smoothly, from 0 at y = -1 to 1 at y = trials.
    """
    c, d = y + 1, trials - y
    swap = 1 / a + 1 / b < 1 / c + 1 / d
    a, b, c, d = (np.where(swap, *pair) for pair in ((c, a), (d, b), (a, c), (b, d)))
    # The nodes go where the product of the two densities lies, so that a far tail is found too.
    centre, width = np.log((a + c) / (b + d)), np.sqrt(1 / (a + c) + 1 / (b + d))
    lower = a * d > b * c  # whether the wider one's lower tail is the smaller chance
    first, second, sign = np.where(lower, a, b), np.where(lower, b, a), np.where(lower, 1, -1)
    small = np.zeros(a.shape)
    for t in np.linspace(-3, 3, _NODES):
        logit = centre + 1.5 * width * np.sinh(t)
        density = np.exp(log_logit_density(logit - np.log(c / d), c, d))
        small += np.cosh(t) * density * quick_beta_cdf(first, second, sign * logit)
    small = np.minimum(small * 1.5 * width * 6 / (_NODES - 1), 1)
    return np.where(lower != swap, small, 1 - small), np.where(lower != swap, 1 - small, small)


def beta_cdf(a: Array, b: Array, logit: Array) -> Array:
    """P(Beta(a, b) ≤ expit(logit)), also where that point is too near 1 to be written."""
    a, b, logit = np.broadcast_arrays(a, b, logit)
    out, high = special.betainc(a, b, special.expit(logit)), logit > 15
    out[high] = 1 - special.betainc(b[high], a[high], special.expit(-logit[high]))
    return out


def quick_beta_cdf(a: Array, b: Array, logit: Array) -> Array:
    """`beta_cdf` to about eight digits, for arrays of one shape.

    Where one shape is small, a continued fraction of fixed depth is several times quicker.
    """
    least, most = np.minimum(a, b), np.maximum(a, b)
    served = (least > 0.01) & (least < 4) & (most < 1e7) & (np.abs(logit) < 500)
    if served.all():
        return _beta_fraction(a, b, logit)
    out = np.empty(a.shape)
    for rows, cdf in ((served, _beta_fraction), (~served, beta_cdf)):
        if rows.any():
            out[rows] = cdf(a[rows], b[rows], logit[rows])
    return out


def _beta_fraction(a: Array, b: Array, logit: Array) -> Array:
    """Abramowitz and Stegun's 26.5.8, for whichever tail it converges to sooner."""
    density, odds = np.exp(log_logit_density(logit - np.log(a / b), a, b)), np.exp(logit)
    upper = odds * (b + 1 + (b <= a)) > a + 1 + (a <= b)
    a, size, x = np.where(upper, b, a), a + b, np.where(upper, 1, odds) / (1 + odds)
    b, tail = size - a, np.ones(a.shape)
    for m in range(_FRACTION_DEPTH, -1, -1):
        middle = a + 2 * m
        tail = 1 - (a + m) * (size + m) * x / (middle * (middle + 1) * tail)
        if m:
            tail = 1 + m * (b - m) * x / (middle * (middle - 1) * tail)
    tail = density / (a * tail)
    return np.where(upper, 1 - tail, tail)


def log_logit_density(offset: Array, a: Array, b: Array) -> Array:
    """The log density of a beta variable's logit, at `offset` from its mode log(a / b)."""
    size = a + b
    peak = 0.5 * np.log(a * b / (2 * np.pi * size)) + log_gamma_remainder(size)
    peak -= log_gamma_remainder(a) + log_gamma_remainder(b)
    offset, p, q = np.clip(offset, -600, 600), a / size, b / size
    return peak - a * _log_blend(p, q, -offset) - b * _log_blend(q, p, offset)


def _log_blend(p: Array, q: Array, x: Array) -> Array:
    """log(p + q eˣ) for p + q = 1."""
    change = q * np.expm1(x)
    return np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), np.log(p + q * np.exp(x)))
