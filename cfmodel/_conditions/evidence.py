"""What the estimates say of each unit's effects, apart from any prior."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import solve, squared

_LARGEST_Z = 1e6  # beyond it, rounding in z² would swamp a likelihood, so the error is widened
# Of the estimates about their common noise. Less is ignored, and more would need too many values.
_LEAST_INFORMATION, _MOST_INFORMATION = 0.4, 30.0
_STEP, _REACH = 2.0, 3.2  # of its values: in its posterior's sds, and in its prior's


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


class CommonNoise(NamedTuple):
    """The standardised noise as one factor, which takes a few values, and independent parts."""

    loadings: Array
    own: Array  # the sds of the independent parts
    values: Array
    log_weights: Array

    @classmethod
    def of(cls, correlation: Array) -> CommonNoise:
        """By principal axes. It is exact for conditions that share one control."""
        size = len(correlation)
        pairs = correlation - np.eye(size)
        squares = np.abs(pairs).max(axis=1)
        for _ in range(8):
            values, vectors = np.linalg.eigh(pairs + np.diag(squares))
            squares = np.minimum(max(values[-1], 0) * vectors[:, -1] ** 2, 0.99)
        odds = squares / (1 - squares)
        if odds.sum() < _LEAST_INFORMATION:
            return cls(np.zeros(size), np.ones(size), np.zeros(1), np.zeros(1))
        odds *= min(_MOST_INFORMATION / odds.sum(), 1)
        step = _STEP / np.sqrt(1 + odds.sum())
        values = step * np.arange(-(most := _REACH // step), most + 1)
        weights = special.softmax(-0.5 * values**2)
        loadings = np.copysign(np.sqrt(odds / (1 + odds)), vectors[:, -1])
        return cls(loadings, (1 + odds) ** -0.5, values, np.log(weights))


@dataclass(frozen=True)
class Evidence:
    """The log likelihood of θ is pull · θ - θ' precision θ / 2, more than that of θ = 0."""

    precision: Array  # (conditions, conditions, n)
    pull: Array  # (conditions, n)
    at_zero: Array  # (n,), the log likelihood of θ = 0, but for terms in the standard errors alone
    estimates: Estimates
    correlation: Array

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
        at_zero = -0.5 * (np.einsum("rn,rn->n", pull, estimates.y) + log_det)
        return cls(precision, pull, at_zero, estimates, correlation)

    @cached_property
    def common(self) -> CommonNoise:
        return CommonNoise.of(self.correlation)

    def apart(self, units: Array) -> tuple[Array, Array]:
        """z and sharpness given the common noise; shape (conditions, 1, 1, its values, n)."""
        (loadings, own, values, _), estimates = self.common, self.estimates.take(units)
        z = estimates.z[:, None] - np.outer(loadings, values)[:, :, None] * estimates.seen[:, None]
        parts = z / own[:, None, None], (estimates.sharpness / own[:, None])[:, None]
        return parts[0][:, None, None], parts[1][:, None, None]

    def __len__(self) -> int:
        return self.pull.shape[1]
