"""A robust first guess at the anchor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._anchor.features import CurveBlock, Features
from cfmodel._anchor.prior import Anchor, NoiseTrend
from cfmodel._base.units import Array
from cfmodel._tables.training import Training

SCALES = np.array([1e-3, 1 / 4, 1, 2.5, 6, 15]) ** 2
PSEUDO_COUNTS = np.array([0.05, 0.05, 8, 0.05, 0.05, 0.05, 0.05])  # the last is the slab's
PLAIN = 2  # the component with c = 1
_SPIKE_ODDS = 2.0
# A gamma made wide by a tiny shape is a spike at zero, which zero counts cannot tell from a low
# rate. With this much more shape, wide components reach upward instead.
_EXTRA_SHAPE = 0.25
_SPREAD_CURVES = 8  # the data say far less about τ than about m
_ROWS_FOR_EACH_SPREAD = 25  # a factor of many levels needs this many for each, to act on τ


@dataclass(frozen=True)
class Settings:
    mixture: bool = True  # otherwise one component, with one spread for all units
    adjust: bool = True  # otherwise plain maximum likelihood
    center: float | None = None  # a fixed m, on the link scale


def starting_anchor(training: Training, features: Features, settings: Settings) -> Anchor:
    screen, positive = training.screen, training.family.positive
    link, variance = training.family.working(training.pilot)
    centre = screen.centre if settings.center is None else settings.center
    rows = (
        _spread_rows(features, training.census.ordinary)
        if settings.mixture
        else np.zeros(1, dtype=int)
    )
    location, spread = np.zeros(len(features)), np.zeros(len(rows))
    location[0] = centre
    spread[0] = np.log(max(screen.spread, 0.25 * screen.scale**2) + (centre - screen.centre) ** 2)
    lowest = float(np.log(min(variance.min(), screen.scale**2))) - 18
    weights = PSEUDO_COUNTS + 0.2 if settings.mixture else np.ones(1)
    return Anchor(
        features=features,
        location=location,
        location_cov=np.zeros((len(location), len(location))),
        spread_rows=rows,
        spread=spread,
        spread_cov=np.zeros((len(rows), len(rows))),
        spread_range=(lowest, 12.0 if positive else spread[0] + 60),
        log_weights=np.log(weights / weights.sum()),
        scales=SCALES if settings.mixture else np.ones(1),
        slab=slab_spread(training, link - centre, variance) if settings.mixture else None,
        link_range=(centre - 60, centre + 60) if positive else (-np.inf, np.inf),
        trend=_noise_trend(training.pilot.noise) if settings.mixture else None,
        extra_shape=_EXTRA_SHAPE if settings.mixture and training.family.discrete else 0.0,
        resolution=_resolution(training, variance) if settings.mixture else 0.0,
    )


def pseudo_counts(weights: Array, signed: bool) -> Array:
    """The prior's pull on the weights, from the log prior log(p₂⁸ + ε (p₀ + p₁ + p₂)⁸).

    It favours the plain component, but charges at most log(1 + 1/ε) for moving its weight to
    the narrower ones. A spike of true nulls that is fitted too wide understates sign errors.
    """
    inner = weights[: PLAIN + 1] / weights[: PLAIN + 1].sum()
    strength, pseudo = PSEUDO_COUNTS[PLAIN], PSEUDO_COUNTS.copy()
    freed = strength * _SPIKE_ODDS / (_SPIKE_ODDS + inner[PLAIN] ** strength)
    pseudo[PLAIN] -= freed
    pseudo[: PLAIN + 1] += freed * inner
    if signed:  # where some effects are far larger than the rest, the rest are often null
        pseudo[0] += np.clip(30 * (weights[PLAIN + 1 :].sum() - 0.03), 0, 3)
    return pseudo


def _spread_rows(features: Features, count: int) -> Array:
    rows = [0]
    for block, part in zip(features.blocks, features.slices, strict=True):
        own = range(part.start, part.stop)
        if isinstance(block, CurveBlock):
            rows += own[:_SPREAD_CURVES]
        elif len(own) <= max(10, count / _ROWS_FOR_EACH_SPREAD):
            rows += own
    return np.array(rows)


def slab_spread(training: Training, distance: Array, variance: Array) -> float:
    """A spread that reaches the farthest unit which its own noise does not explain."""
    unexplained = np.where(distance**2 > 9 * variance, np.abs(distance), 0)
    farthest = max(float(unexplained.max()), 5 * training.screen.scale)
    if training.family.positive:  # a gamma of mean 1 reaches about as far as its variance
        return max(farthest**2, float(np.exp(min(farthest, 12))))
    return farthest**2


def _resolution(training: Training, variance: Array) -> float:
    """Two standard errors of an estimated τ² whose true value is zero."""
    least = variance.min()
    information = np.mean(np.square(least / variance)) * training.census.ordinary / 2
    return float(2 * least / np.sqrt(information))


def _noise_trend(noise: Array) -> NoiseTrend | None:
    log_noise = np.log(noise)
    low, high = (float(end) for end in np.quantile(log_noise, [0.005, 0.995]))
    if high - low < 1e-6:
        return None
    clipped = np.clip(log_noise, low, high)
    return NoiseTrend(float(clipped.mean()), float(clipped.std()), (low, high))
