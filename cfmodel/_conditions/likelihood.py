"""What the estimates say of each unit's effects, apart from any prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import solve, squared
from cfmodel._conditions.noise_factors import NoiseFactors

_LARGEST_Z = 1e6  # beyond it, rounding in z² would swamp a likelihood, so the error is widened


class Estimates(NamedTuple):
    """Of shape (conditions, n). A condition that a unit lacks has 0 in both."""

    y: Array
    inverse_se: Array

    @property
    def z(self) -> Array:
        return self.y * self.inverse_se

    @property
    def seen(self) -> Array:
        return self.inverse_se > 0

    def less(self, centre: Array | float) -> Estimates:
        y = (self.y - centre) * self.seen
        widening = np.maximum(np.abs(y) * self.inverse_se / _LARGEST_Z, 1)
        return Estimates(y, self.inverse_se / widening)

    def take(self, units: Array | slice) -> Estimates:
        return Estimates(self.y[:, units], self.inverse_se[:, units])


@dataclass(frozen=True)
class UnitLikelihood:
    """The log likelihood of θ is at_zero + score · θ - θ' precision θ / 2."""

    precision: Array  # (conditions, conditions, n)
    score: Array  # (conditions, n)
    at_zero: Array  # (n,), but for terms in the standard errors alone
    estimates: Estimates
    factors: NoiseFactors | None  # the correlation, in the form that scattered effects need

    @classmethod
    def of(
        cls, estimates: Estimates, correlation: Array, factors: NoiseFactors | None = None
    ) -> UnitLikelihood:
        seen, size = estimates.seen, len(correlation)
        precision = estimates.inverse_se[:, None] * estimates.inverse_se
        log_det = np.full(seen.shape[1], np.linalg.slogdet(correlation)[1])
        partial = np.flatnonzero(~seen.all(axis=0))
        if len(partial) == 0 or np.array_equal(correlation, np.eye(size)):
            precision *= np.linalg.inv(correlation)[:, :, None]
        else:
            own = seen[:, partial]
            kept = correlation[:, :, None] * (own[:, None] & own)
            solved = solve(kept, np.eye(size)[:, :, None] * ~own, np.zeros(1), invert=True)
            inverses = precision[:, :, partial] * squared(solved.root)
            precision *= np.linalg.inv(correlation)[:, :, None]
            precision[:, :, partial], log_det[partial] = inverses, -2 * solved.log_density
        score = np.einsum("rsn,sn->rn", precision, estimates.y)
        at_zero = -0.5 * (np.einsum("rn,rn->n", score, estimates.y) + log_det)
        return cls(precision, score, at_zero, estimates, factors)

    def __len__(self) -> int:
        return self.score.shape[1]
