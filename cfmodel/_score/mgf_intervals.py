"""A distribution whose MGF is matched to a fitted one (section 2.4 of the paper).

Many grid distributions match a few MGF values, and a fitted MGF may belong to none. So the cells
of a reference distribution that has the right two moments are reweighted as little as possible:
minimise Σ (p - p₀)² / p₀ + Σₖ (MGF error at tₖ)² / PENALTY, with those moments held.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._distributions.base import Distribution

POINTS = np.array([-1.0, -0.5, 0.5, 1.0])  # the tₖ, in units of 1 / posterior sd
PENALTY = 0.1
_EDGES = np.r_[-np.inf, np.linspace(-4, 4, 33), np.inf]  # as normal scores of the reference
_LEVELS = special.ndtr(_EDGES)
_MASSES = np.diff(_LEVELS)
_LEAST_FACTOR = 0.1  # an emptied tail would claim certainty about a sign
_LARGEST_LOG_RATIO = 0.3


@cache
def _response() -> Array:
    """How each cell's weight answers a relative MGF error at each point; (cells, points)."""
    scores = -np.diff(np.exp(-0.5 * _EDGES**2)) / np.sqrt(2 * np.pi) / _MASSES
    growth = np.exp(POINTS[:, None] * scores)
    features = np.vstack([scores ** np.arange(3)[:, None], growth / (growth @ _MASSES)[:, None]])
    softness = np.diag(np.r_[0, 0, 0, np.full(len(POINTS), PENALTY)])
    return (features.T @ np.linalg.inv((features * _MASSES) @ features.T + softness))[:, 3:]


class MgfMatched(Distribution):
    """`log_ratios`, of shape (points, n), holds log(fitted MGF / the reference's) at `POINTS`."""

    def __init__(self, reference: Distribution, log_ratios: Array) -> None:
        self.reference, self.mean, self.variance = reference, reference.mean, reference.variance
        largest = np.maximum(np.abs(log_ratios).max(axis=0), _LARGEST_LOG_RATIO)
        errors = np.expm1(log_ratios * (_LARGEST_LOG_RATIO / largest))
        factors = np.maximum(1 + _response() @ errors, _LEAST_FACTOR)
        self.factors = factors / (_MASSES @ factors)

    def cdf(self, at: Array) -> Array:
        return _mass_below(self.factors, self.reference.cdf(at))

    def sf(self, at: Array) -> Array:
        return _mass_below(self.factors[::-1], self.reference.sf(at))

    def quantile(self, level: Array, precise: bool = True) -> Array:
        below, units = _mass_at_edges(self.factors), np.arange(len(self.mean))
        cell = sum(edge <= level for edge in below[1:])
        inner = _LEVELS[cell] + (level - below[cell, units]) / self.factors[cell, units]
        return self.reference.quantile(np.clip(inner, 1e-300, 1 - 1e-16))


def _mass_at_edges(factors: Array) -> Array:
    """The mass below each cell."""
    below = np.zeros(factors.shape)
    for cell in range(1, len(below)):  # np.cumsum is several times slower down the columns
        np.add(below[cell - 1], _MASSES[cell - 1] * factors[cell - 1], out=below[cell])
    return below


def _mass_below(factors: Array, level: Array) -> Array:
    cell, units = np.searchsorted(_LEVELS[1:-1], level), np.arange(len(level))
    mass = _mass_at_edges(factors)[cell, units] + factors[cell, units] * (level - _LEVELS[cell])
    return np.minimum(mass, 1)
