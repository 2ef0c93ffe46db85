"""The fitted anchor: θ | x ~ Σₖ pₖ · component(m(x), cₖ² τ²(x))."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._anchor.features import Features
from cfmodel._families.base import Prior
from cfmodel._numerics.special import quadratic_forms
from cfmodel._storable import storable
from cfmodel._units import Array, Units


class Surface(NamedTuple):
    """The anchor at some units' covariates."""

    location: Array
    log_spread: Array
    doubt: Array  # the variance of the estimated location


@storable("noise_trend")
@dataclass(frozen=True)
class NoiseTrend:
    """How log τ² follows a unit's own log noise, as when noisy units also have larger effects.

    The noise never enters m: a standard error can be a function of its estimate, and m would
    learn to rebuild the estimate from it.
    """

    mean: float
    sd: float
    bounds: tuple[float, float]  # of the log noise
    slope: float = 0.0

    def row(self, noise: Array) -> Array:
        return (np.clip(np.log(noise), *self.bounds) - self.mean) / self.sd


@storable("anchor")
@dataclass(frozen=True)
class Anchor:
    features: Features
    location: Array  # coefficients of m
    location_cov: Array
    spread_rows: Array  # the features that log τ² uses
    spread: Array  # coefficients of log τ²
    spread_cov: Array
    spread_range: tuple[float, float]  # log τ² is held here, however far x extrapolates
    log_weights: Array
    scales: Array  # cₖ²
    slab: float | None  # the spread of a last component, wide enough for any outlier seen
    link_range: tuple[float, float] = (-np.inf, np.inf)
    known_doubt: float = np.inf  # the largest doubt among the rows that were fitted
    trend: NoiseTrend | None = None
    extra_shape: float = 0.0  # added to each gamma's shape, at the same rate
    visible: Array | None = None  # coefficients of the log of the least τ² that the noise can show

    def surface(self, matrix: Array, noise: Array | None = None) -> Surface:
        """Without `noise`, for units of typical noise."""
        overall = self.spread[0]
        if self.trend and noise is not None:
            overall = overall + self.trend.slope * self.trend.row(noise)
        log_spread = overall + self.spread[1:] @ matrix[self.spread_rows[1:]]
        if self.visible is not None:
            log_spread = np.maximum(log_spread, np.minimum(overall, self.visible @ matrix))
        return Surface(
            np.clip(self.location @ matrix, *self.link_range),
            np.clip(log_spread, *self.spread_range),
            quadratic_forms(self.location_cov, matrix),
        )

    def spread_matrix(self, matrix: Array, noise: Array) -> Array:
        """The derivatives of log τ² in `spread`, and then in the trend's slope."""
        rows = matrix[self.spread_rows]
        return np.vstack([rows, self.trend.row(noise)]) if self.trend else rows

    def spreads(self, log_spread: Array) -> Array:
        """Shape (components, n)."""
        out = np.empty((len(self.log_weights), len(log_spread)))
        np.multiply(self.scales[:, None], np.exp(log_spread), out=out[: len(self.scales)])
        out[len(self.scales) :] = self.slab or 0.0
        return out

    def components(self, location: Array, spreads: Array) -> tuple[Array, Array]:
        """Each component's own location and spread."""
        if self.extra_shape == 0:
            return location, spreads
        growth = 1 + self.extra_shape * spreads
        return location + np.log(growth), spreads / growth

    def prior(self, units: Units, matrix: Array | None = None) -> tuple[Prior, Array]:
        """The prior, and the doubt about its location that the posterior should add."""
        matrix = self.features.matrix(units.x) if matrix is None else matrix
        location, log_spread, doubt = self.surface(matrix, units.noise)
        # Where m is extrapolated its error widens the prior, so that the unit's own data decide.
        known = np.minimum(doubt, self.known_doubt)
        spreads = self.spreads(log_spread) + (doubt - known)
        return Prior(self.log_weights[:, None], *self.components(location, spreads)), known
