"""The fitted anchor: θ | x ~ Σₖ pₖ · component(m(x), cₖ² τ²(x))."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._anchor.features import Features
from cfmodel._families.base import Prior
from cfmodel._numerics.special import quadratic_forms
from cfmodel._storable import storable
from cfmodel._units import Array


class Surface(NamedTuple):
    """The anchor at some units' covariates."""

    location: Array
    log_spread: Array
    doubt: Array  # the variance of the estimated location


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

    def surface(self, matrix: Array) -> Surface:
        return Surface(
            np.clip(self.location @ matrix, *self.link_range),
            np.clip(self.spread @ matrix[self.spread_rows], *self.spread_range),
            quadratic_forms(self.location_cov, matrix),
        )

    def spreads(self, log_spread: Array) -> Array:
        """Shape (components, n)."""
        out = np.empty((len(self.log_weights), len(log_spread)))
        np.multiply(self.scales[:, None], np.exp(log_spread), out=out[: len(self.scales)])
        out[len(self.scales) :] = self.slab or 0.0
        return out

    def prior(self, x: Array) -> tuple[Prior, Array]:
        """The prior, and the doubt about its location that the posterior should add."""
        return self.prior_from(self.features.matrix(x))

    def prior_from(self, matrix: Array) -> tuple[Prior, Array]:
        location, log_spread, doubt = self.surface(matrix)
        # Where m is extrapolated its error widens the prior, so that the unit's own data decide.
        known = np.minimum(doubt, self.known_doubt)
        spreads = self.spreads(log_spread) + (doubt - known)
        return Prior(self.log_weights[:, None], location, spreads), known
