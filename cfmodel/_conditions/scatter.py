"""Scattered effects: each unit acts in its own mix of conditions, which no few patterns can hold.

Given a unit's size, its sign and the common part of its noise, its conditions are independent. So
a sum over those three stands for a sum over every mix.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.evidence import Evidence

_TILE_NUMBERS = 60_000
_IN_ONE_PRODUCT = 16  # conditions; more densities than this could underflow together
_IMPOSSIBLE = -1e200
_LEAST_SPREAD = 0.15  # of the loading; any less would leave holes between the sizes
USUAL_SPREAD = 0.25
_PRIOR_UNITS = 8.0  # worth of the belief in that spread, and in a chance of a half


class Given(NamedTuple):
    """Some units' posteriors at each node: a scale, a sign and a value of the common noise."""

    units: Array
    weights: Array  # (scales, signs, values, n), which add up to a unit's chance of each scale
    on: Array  # (conditions, scales, signs, values, n), the chance of an effect
    mean: Array  # of an effect that is on; it and `variance` broadcast to the shape of `on`
    variance: Array

    def take(self, places: Array) -> Given:
        return Given(*(each[..., places] for each in self))


@dataclass(frozen=True)
class Scatter:
    """θᵣ is 0, or with its chance N(± loading √scale, spread² scale). A unit has one sign."""

    kind: ClassVar[str] = "scattered"

    chances: Array
    loadings: Array  # all 0 if a unit's effects are independent
    spreads: Array
    usual: Array  # the proportions that the conditions' sizes keep, until the data say otherwise
    scales: Array

    @property
    def support(self) -> Array:
        return np.arange(len(self.chances))

    @property
    def alike(self) -> bool:
        return bool(self.loadings.any())

    def matrix(self, size: int) -> Array:
        """The covariance of all the conditions, at a scale of 1."""
        mean = self.chances * self.loadings
        return np.outer(mean, mean) + np.diag(self.chances * self._squares - mean**2)

    def size(self, typical: Array) -> float:
        return float((self._squares / typical**2).max())

    @property
    def _squares(self) -> Array:
        return self.loadings**2 + self.spreads**2

    @property
    def _sizes(self) -> Array:
        """Shape (scales, signs, 1, 1)."""
        return np.outer(np.sqrt(self.scales), [1, -1][: 1 + self.alike])[:, :, None, None]

    def log_likelihoods(self, evidence: Evidence) -> Array:
        """Over that of no effect; shape (scales, n)."""
        out = np.empty((len(self.scales), len(evidence)))
        for units in self._tiles(evidence, np.arange(len(evidence))):
            on, off = self._densities(*evidence.apart(units))
            logs = self._logs(evidence, np.add(on, off, out=on))
            top = logs.max(axis=(1, 2))
            out[:, units] = top + np.log(np.exp(logs - top[:, None, None]).mean(axis=1).sum(axis=1))
        own = np.log(evidence.common.own) @ evidence.estimates.seen
        return out - own - evidence.at_zero

    def posteriors(self, evidence: Evidence, members: Array) -> Iterator[Given]:
        """`members` holds each unit's chance of each scale. Units with none are left out."""
        loadings, spreads = (each.reshape(-1, 1, 1, 1, 1) for each in (self.loadings, self.spreads))
        centre, prior = loadings * self._sizes, np.square(spreads * self._sizes[:, :1])
        for units in self._tiles(evidence, np.flatnonzero(members.any(axis=0))):
            z, sharpness = evidence.apart(units)
            on, off = self._densities(z, sharpness)
            logs = self._logs(evidence, total := on + off)
            weights = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
            weights *= (members[:, units] / weights.sum(axis=(1, 2)))[:, None, None]
            on /= np.maximum(total, 1e-300, out=total)
            variance = 1 / (1 / prior + sharpness**2)
            mean = variance * (centre / prior + z * sharpness)
            yield Given(units, weights, on, mean, variance)

    def _tiles(self, evidence: Evidence, units: Array) -> Iterator[Array]:
        numbers = len(self.chances) * self._sizes.size * len(evidence.common.values)
        step = max(_TILE_NUMBERS // numbers, 48)
        return (units[first : first + step] for first in range(0, len(units), step))

    def _densities(self, z: Array, sharpness: Array) -> tuple[Array, Array]:
        """Of each estimate with an effect, and with none, each times its chance."""
        chances, loadings, spreads = (
            each.reshape(-1, 1, 1, 1, 1) for each in (self.chances, self.loadings, self.spreads)
        )
        inverse = 1 / (1 + np.square(spreads * sharpness) * self.scales[:, None, None, None])
        on = z - loadings * sharpness * self._sizes
        on *= on
        on *= -0.5 * inverse
        np.exp(on, out=on)
        on *= chances * np.sqrt(inverse)
        return on, (1 - chances) * np.exp(-0.5 * z**2)

    def _logs(self, evidence: Evidence, densities: Array) -> Array:
        starts = range(0, len(densities), _IN_ONE_PRODUCT)
        with np.errstate(divide="ignore"):
            logs = sum(np.log(densities[r : r + _IN_ONE_PRODUCT].prod(axis=0)) for r in starts)
        return np.maximum(logs, _IMPOSSIBLE) + evidence.common.log_weights[:, None]

    def improved(self, evidence: Evidence, members: Array) -> Scatter:
        """One step of EM. Each condition's chance and size are drawn toward the others'."""
        count, on, first, second = np.zeros((4, len(self.chances)))
        for given in self.posteriors(evidence, members):
            seen = evidence.estimates.seen[:, given.units]
            share = given.on * given.weights * seen[:, None, None, None]
            count += seen @ given.weights.sum(axis=(0, 1, 2))
            on += share.sum(axis=(1, 2, 3, 4))
            share = share / self._sizes
            first += (share * given.mean).sum(axis=(1, 2, 3, 4))
            second += (share / self._sizes * (given.mean**2 + given.variance)).sum(
                axis=(1, 2, 3, 4)
            )
        usual = (on.mean() + _PRIOR_UNITS / 2) / (count.mean() + _PRIOR_UNITS)
        chances = _pooled((on + usual) / (count + 1), usual * (1 - usual) / (count + 1), usual)
        if not self.alike:
            spreads = np.sqrt((second + self.spreads**2) / (on + 1))
            return replace(self, chances=chances, spreads=_pooled_sizes(spreads, on, self.usual))
        loadings = _pooled_sizes((first + self.loadings) / (on + 1), on, self.usual)
        squares = loadings**2
        misses = (second - 2 * loadings * first + loadings**2 * on) @ (1 / squares)
        ratio = (misses + _PRIOR_UNITS * USUAL_SPREAD**2) / (on.sum() + _PRIOR_UNITS)
        spreads = np.sqrt(np.maximum(ratio, _LEAST_SPREAD**2) * squares)
        return replace(self, chances=chances, loadings=loadings, spreads=spreads)


def _pooled(values: Array, variances: Array, centre: float) -> Array:
    """Drawn toward `centre`, wholly so if they differ by no more than their errors."""
    between = max(np.mean(np.square(values - centre) - variances), 0)
    return centre + (values - centre) * between / (between + variances)


def _pooled_sizes(sizes: Array, counts: Array, usual: Array) -> Array:
    """Pooled as multiples of the usual ones. A sign is kept."""
    logs = np.log(np.abs(sizes) / usual + 1e-12)
    logs = _pooled(logs, 0.5 / (counts + 1), float(np.average(logs, weights=counts + 1)))
    return np.copysign(usual * np.exp(logs), sizes)
