"""What the estimates say of each unit's effects, apart from any prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import solve, squared

_LARGEST_Z = 1e6  # beyond it, rounding in z² would swamp a likelihood, so the error is widened


class Estimates(NamedTuple):
    """Of shape (conditions, n). A condition that a unit lacks has 0 in both."""

    y: Array
    sharpness: Array  # 1 / standard error

    @property
    def z(self) -> Array:
        return self.y * self.sharpness

    @property
    def seen(self) -> Array:
        return self.sharpness > 0

    def less(self, centre: Array | float) -> Estimates:
        y = (self.y - centre) * self.seen
        return Estimates(y, self.sharpness / np.maximum(np.abs(y) * self.sharpness / _LARGEST_Z, 1))

    def take(self, units: Array | slice) -> Estimates:
        return Estimates(self.y[:, units], self.sharpness[:, units])


@dataclass(frozen=True)
class Evidence:
    """The log likelihood of θ is pull · θ - θ' precision θ / 2, more than that of θ = 0."""

    precision: Array  # (conditions, conditions, n)
    pull: Array  # (conditions, n)
    at_zero: Array  # (n,), the log likelihood of θ = 0, but for terms in the standard errors alone

    @classmethod
    def of(cls, estimates: Estimates, correlation: Array) -> Evidence:
        sharpness, seen, size = estimates.sharpness, estimates.seen, len(correlation)
        precision = sharpness[:, None] * sharpness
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
        pull = np.einsum("rsn,sn->rn", precision, estimates.y)
        return cls(precision, pull, -0.5 * (np.einsum("rn,rn->n", pull, estimates.y) + log_det))

    def __len__(self) -> int:
        return self.pull.shape[1]
