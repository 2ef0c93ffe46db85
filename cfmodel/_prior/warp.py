"""Stretch a skewed covariate where its rows are dense, so that a smooth can bend there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._prior import defaults


@dataclass(frozen=True)
class Warp:
    """A blend of a standardised covariate and its normal scores."""

    slope: float
    knots: Array
    scores: Array

    @cached_property
    def _curve(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.knots, self.scores)

    def __call__(self, values: Array) -> Array:
        return self.slope * values + self._curve(np.clip(values, *self.knots[[0, -1]]))


def learn_warp(values: Array) -> Warp | None:
    """The less the values resemble their ranks, the more they are warped; often not at all."""
    ordered, count = np.sort(np.round(values, 8)), len(values)
    if ordered[0] == ordered[-1]:
        return None
    share = 1 - np.corrcoef(ordered, np.arange(count))[0, 1] ** 2 / defaults.EVEN_ENOUGH
    reach = -special.ndtri(0.5 / count)
    scores = np.linspace(-reach, reach, 2 * int(np.ceil(1.5 * reach)) + 1)
    knots, tied = np.unique(
        ordered[(special.ndtr(scores) * count).astype(int)], return_inverse=True
    )
    if share <= 0 or len(knots) < 4:
        return None
    warp = Warp(1 - share, knots, share * np.bincount(tied, scores) / np.bincount(tied))
    sd = warp(ordered).std()
    return Warp(float(warp.slope / sd), knots, warp.scores / sd)


def warped(points: Array, warps: tuple[Warp | None, ...]) -> Array:
    if not any(warps):
        return points
    pairs = zip(warps, points.T, strict=True)
    return np.column_stack([warp(column) if warp else column for warp, column in pairs])
