"""Rows that stand for a gap: an estimate of 0, or a huge standard error beside any estimate.

Taken at their word they would say that the noise there is nil, and so misstate its correlation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.findings import Findings
from cfmodel._base.units import Array, Units
from cfmodel._tuning import conditions as tuning


@dataclass(frozen=True)
class Gaps:
    """Each array has a value for each condition. The limits are variances."""

    centres: Array
    vague_limits: Array  # beyond it a row is a gap, if its z about the centre is under `vague_z`
    vague_z: float
    zero_limits: Array  # beyond it an estimate of 0 is a gap
    exact_zeros: bool  # whether 0 ± 0 is one

    def __call__(self, rows: Units) -> Units:
        """The rows with an infinite variance in each gap, their own and their units'."""
        if not (cells := self._find(rows.extra["ys"], rows.extra["noises"], slice(None))).any():
            return rows
        own = self._find(rows.y, rows.noise, rows.extra["condition"].astype(int))
        rows = rows.with_extra(noises=np.where(cells, np.inf, rows.extra["noises"]))
        return replace(rows, noise=np.where(own, np.inf, rows.noise))

    def _find(self, y: Array, noise: Array, conditions: Array | slice) -> Array:
        close = np.abs(y - self.centres[conditions]) < self.vague_z * np.sqrt(noise)
        zero = (noise > self.zero_limits[conditions]) | ((noise == 0) & self.exact_zeros)
        vague = close & (noise > self.vague_limits[conditions])
        return (noise < np.inf) & (vague | (zero & (y == 0)))


def learn_gaps(units: Units, response: str, warn: Findings) -> Gaps:
    """Warns of those that might be real: a huge error can mean nothing else."""
    ys, noises = units.extra["ys"].T, units.extra["noises"].T
    centres, typical = np.zeros(len(ys)), np.full(len(ys), np.inf)
    zero_limits, doubtful = typical.copy(), 0
    for r, (y, noise) in enumerate(zip(ys, noises, strict=True)):
        noisy = (noise > 0) & (noise < np.inf)
        real = noisy & (np.abs(y) * tuning.GAP_ERRORS > np.sqrt(noise))
        if real.sum() < 3:
            continue
        centres[r], typical[r] = np.median(y[real]), np.median(noise[real])
        zero_limits[r] = tuning.ZERO_GAP_ERRORS**2 * typical[r]
        # Rounding gives zeros too: at most its step, times the greatest density of the noise.
        usual, step = noisy & (noise <= zero_limits[r]), np.abs(y[noisy & (y != 0)]).min()
        rounded = np.minimum(step / np.sqrt(2 * np.pi * noise[usual]), 1).sum()
        if (zeros := int((y[usual] == 0).sum())) > 2 * rounded + tuning.EXCESS_ZEROS:
            zero_limits[r], doubtful = 0, doubtful + zeros
    exact = int(((ys == 0) & (noises == 0)).sum())
    exact *= exact >= tuning.LEAST_EXACT_ZEROS
    if exact or doubtful:
        warn(
            "zeros_as_gaps",
            f"{response} is exactly 0 in too many rows for chance, with "
            f"{'a variance of 0' if exact else 'an ordinary variance'}. They are taken as gaps, "
            "and predicted from their units' other rows. Write a gap as NaN, with an infinite "
            "variance if it is to be predicted, or add a tiny number to a zero that is real.",
        )
    vague_limits = tuning.GAP_ERRORS**2 * typical
    return Gaps(centres, vague_limits, 1 / tuning.GAP_ERRORS, zero_limits, exact > 0)
