"""What the estimates say of each unit's effects, apart from any prior."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import solve, squared
from cfmodel._conditions.noise_factors import NoiseFactors
from cfmodel._numerics.special import dot

_LARGEST_Z = 1e6  # beyond it, rounding in z² would swamp a likelihood, so the error is widened


class Estimates(NamedTuple):
    """Of shape (conditions, n). A condition that a unit lacks has 0 in both."""

    y: Array
    inverse_se: Array

    @property
    def z(self) -> Array:
        return self.y * self.inverse_se

    @property
    def observed(self) -> Array:
        return self.inverse_se > 0

    def centred(self, centre: Array | float) -> Estimates:
        y = (self.y - centre) * self.observed
        widening = np.maximum(np.abs(y) * self.inverse_se / _LARGEST_Z, 1)
        return Estimates(y, self.inverse_se / widening)

    def take(self, units: Array | slice) -> Estimates:
        return Estimates(self.y[:, units], self.inverse_se[:, units])


class UnitLikelihood:
    """The log likelihood of θ is at_zero + score · θ - θ' precision θ / 2.

    `at_zero` leaves out the terms in the standard errors alone. Scattered effects see the
    correlation through `factors`.
    """

    def __init__(
        self, estimates: Estimates, correlation: Array, factors: NoiseFactors | None = None
    ) -> None:
        self.estimates, self._correlation, self._factors = estimates, correlation, factors
        self.cache: dict[Any, Any] = {}  # by pattern, what its likelihood and its posterior share
        observed, identity = estimates.observed, np.eye(len(correlation))
        outer = estimates.inverse_se[:, None] * estimates.inverse_se
        self.precision = outer * np.linalg.inv(correlation)[:, :, None]
        log_det = np.full(observed.shape[1], np.linalg.slogdet(correlation)[1])
        if (
            len(partial := np.flatnonzero(~observed.all(axis=0)))
            and (correlation != identity).any()
        ):
            own = observed[:, partial]
            kept = correlation[:, :, None] * (own[:, None] & own)
            solved = solve(kept, identity[:, :, None] * ~own, np.zeros(1), invert=True)
            self.precision[:, :, partial] = outer[:, :, partial] * squared(solved.root)
            log_det[partial] = -2 * solved.log_density
        self.score = np.einsum("rsn,sn->rn", self.precision, estimates.y)
        self.at_zero = -0.5 * (dot(self.score, estimates.y) + log_det)

    @cached_property
    def factors(self) -> NoiseFactors:
        return self._factors or NoiseFactors.single(self._correlation)

    def __len__(self) -> int:
        return self.score.shape[1]
