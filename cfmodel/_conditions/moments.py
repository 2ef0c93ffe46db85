"""The E step: sums over the units of their posterior moments."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.algebra import summed_square
from cfmodel._conditions.evidence import Estimates, Evidence
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.refine import StandIn

LEAST_EIGENVALUE = 1e-4  # of a fitted correlation, so that duplicated conditions can be inverted
_LEAST_SPREAD = 0.1  # of a row's squared departures; with none, EM could never leave the mean


class NoiseMoments:
    """Gathers E[e e'] for the standardised noise e = z - θ / se."""

    def __init__(self, estimates: Estimates, weights: Array) -> None:
        self._z, self._sharpness, self._weights = estimates.z, estimates.sharpness.copy(), weights
        self._effects, self._squares = np.zeros(self._z.shape), np.zeros((len(self._z),) * 2)

    def add(self, support: Array, units: Array, weights: Array, mean: Array, root: Array) -> None:
        """`mean` and `root` come multiplied by the square root of `weights`; no unit repeats."""
        own = support[:, None] * self._z.shape[1] + units
        sharpness = self._sharpness.take(own)
        mean = mean * sharpness
        self._effects.ravel()[own] += mean * np.sqrt(weights)
        squares = mean @ mean.T + summed_square(root * sharpness[:, None])
        self._squares[support[:, None], support] += squares

    def correlation(self) -> Array:
        z, cross = self._z, self._z @ self._effects.T
        total = (z * self._weights) @ z.T - cross - cross.T + self._squares
        return as_correlation(total, self._sharpness > 0, self._weights)


def as_correlation(total: Array, seen: Array, weights: Array) -> Array:
    """From sums of products, each over the units that have both conditions."""
    counts = (seen * weights) @ seen.T
    sd = np.sqrt((total.diagonal() + 1e-9) / (counts.diagonal() + 1e-9))
    products, size = total / np.outer(sd, sd), len(total)
    raw = products / np.maximum(counts, 1e-9)
    # Correlations that differ by no more than chance makes them are shrunk toward their mean.
    pairs = ~np.eye(size, dtype=bool) & (counts > 0)
    units = np.maximum((seen * np.minimum(weights, 1)) @ seen.T, 1)
    chance = np.square(1 - np.minimum(raw**2, 1)) / units
    out = np.eye(size)
    if pairs.any():
        usual = np.average(raw[pairs], weights=units[pairs])
        spread = max(np.mean(((raw - usual) ** 2 - chance)[pairs]), _LEAST_SPREAD / size)
        out = np.where(out > 0, 1, usual + pairs * (raw - usual) * spread / (spread + chance))
    values, vectors = np.linalg.eigh(out)
    # Pairs that rest on different units can disagree, and by as much an eigenvalue is in doubt.
    if values[0] < LEAST_EIGENVALUE:
        out = (vectors * np.maximum(values, max(LEAST_EIGENVALUE, -values[0]))) @ vectors.T
        out /= np.sqrt(np.outer(out.diagonal(), out.diagonal()))
    return (out + out.T) / 2


def gather(
    pattern: Pattern, evidence: Evidence, members: Array, noise: NoiseMoments | None
) -> StandIn | None:
    """`members` holds each unit's weight in each scale. Only a learnt pattern has a stand-in."""
    learnt = pattern.kind == "learnt" and members.any()
    if not learnt and noise is None:
        return None
    size = len(pattern.support)
    means, covariances = np.zeros((2, len(pattern.scales), size, size))
    for piece in pattern.posteriors(evidence, members > 0):
        for run in piece.runs():
            k, units = piece.scales[run.start], piece.units[run]
            weights = members[k, units]
            factor = np.sqrt(weights)
            mean, root = piece.mean[:, run] * factor, piece.root[:, :, run] * factor
            if learnt:
                means[k] += mean @ mean.T
                covariances[k] += summed_square(root)
            if noise:
                noise.add(pattern.support, units, weights, mean, root)
    return StandIn.of(pattern, members.sum(axis=1), means, covariances) if learnt else None
