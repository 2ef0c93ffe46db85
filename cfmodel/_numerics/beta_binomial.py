"""The beta-binomial, in forms that stay accurate for shapes and counts of 1e12."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._numerics.special import digamma_remainder, log_gamma_remainder

_NODES = 24


def log_rising(shape: Array, count: Array) -> Array:
    """log Γ(shape + count) / (Γ(shape) · shape^count), plus `count`."""
    total = shape + count
    remainder = log_gamma_remainder(total) - log_gamma_remainder(shape)
    return (total - 0.5) * np.log1p(count / shape) + remainder


def rising_slope(shape: Array, count: Array) -> Array:
    """ψ(shape + count) - ψ(shape)."""
    return np.log1p(count / shape) + (digamma_remainder(shape) - digamma_remainder(shape + count))


def beta_binomial_tails(y: Array, trials: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """P(Y ≤ y) and P(Y > y), to about three digits, at a cost that does not grow with the trials.

    Y ≤ y when p is below an order statistic U ~ Beta(y + 1, trials - y). The smooth CDF of the
    wider of the two logits is averaged over the narrower. This also joins up the values at whole y
    smoothly, from 0 at y = -1 to 1 at y = trials.
    """
    inside = (y > -1) & (y < trials)
    a, b, c, d = np.broadcast_arrays(
        a, b, np.where(inside, y + 1, 1), np.where(inside, trials - y, 1)
    )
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
        small += np.cosh(t) * density * beta_cdf(first, second, sign * logit)
    small = np.minimum(small * 1.5 * width * 6 / (_NODES - 1), 1)
    at_most, more = (
        np.where(lower != swap, small, 1 - small),
        np.where(lower != swap, 1 - small, small),
    )
    return np.where(inside, at_most, y > -1), np.where(inside, more, y <= -1)


def beta_cdf(a: Array, b: Array, logit: Array) -> Array:
    """P(Beta(a, b) ≤ expit(logit)), also where that point is too near 1 to be written."""
    a, b, logit = np.broadcast_arrays(a, b, logit)
    out, high = special.betainc(a, b, special.expit(logit)), logit > 15
    out[high] = 1 - special.betainc(b[high], a[high], special.expit(-logit[high]))
    return out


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
