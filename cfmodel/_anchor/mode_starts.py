"""Quick looks for a second mode, and starts for fitting one where they find it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._anchor.prior import Anchor, SecondMode
from cfmodel._anchor.start import PLAIN, Settings, starting_anchor
from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Prior
from cfmodel._numerics.special import normalise
from cfmodel._tables.training import Training

_SKETCH_ROWS, _SKETCH_STEPS = 2000, 12
# The rungs of a second mode, and the logs of their shares. The tail is about exponential.
_COMPACT = np.ones((1, 1)), np.zeros((1, 1))
_TAIL = np.array([[0.3], [1.0], [2.4]]), np.log([[0.3], [0.45], [0.25]])


class _Sketch(NamedTuple):
    """Two plain components for each of several starts, the first index being the component."""

    shifts: Array
    log_scales: Array
    log_odds: Array  # of the second component: an intercept and a slope
    loglik: Array


def marginal_loglik(family: Family, units: Units, prior: Prior) -> Array:
    return normalise(family.update(units, prior.location, prior.spread).loglik + prior.log_weight)[
        1
    ]


def tail_start(training: Training, anchor: Anchor, settings: Settings) -> Anchor | None:
    """A start with a tail on one side, if the wide components' units lie mostly on that side.

    Symmetric tails would let those units drag the centre, and with it any nulls, off zero.
    """
    family, units = training.family, training.thinned(_SKETCH_ROWS)
    prior = anchor.components(anchor.surface(anchor.features.matrix(units.x), units.noise))
    wide = family.posterior(units, prior).weights[PLAIN + 1 :].sum(axis=0)
    residual = units.y - prior.location
    excess = wide @ np.sign(residual)
    if abs(excess) <= max(0.07 * wide.sum(), 2.2 * np.linalg.norm(wide)):
        return None
    offset = np.sign(excess) * np.average(np.abs(residual), weights=wide)
    share = min(1.3 * wide.mean(), 0.5)
    log_scale = np.clip(np.log(0.2 * offset**2) - anchor.spread[0], -3, 6)
    mode = np.r_[0.7 * offset, log_scale, special.logit(share), np.zeros(len(anchor.spread) - 1)]
    weights = starting_anchor(training, anchor.features, settings).log_weights
    second = SecondMode(mode, np.zeros((len(mode), len(mode))), *_TAIL)
    return replace(anchor, log_weights=weights, mode=second)


def compact_start(training: Training, anchor: Anchor, settings: Settings) -> Anchor | None:
    """A start from the best of four quick sketches, if that fits better than the anchor.

    Three sketches put both modes around m(x). In the last they stay still and m(x) sets their
    odds, since a single mode mistakes a change in the odds for a trend.
    """
    family, units = training.family, training.thinned(_SKETCH_ROWS)
    surface = anchor.surface(anchor.features.matrix(units.x), units.noise)
    trend, link = surface.location, family.working(units)[0]
    level, reach = trend.mean(), max(trend.std(), 1e-6 * training.screen.scale)
    flat = np.full(len(units), 1.0)
    centres = np.array([trend, trend, trend, level * flat])
    log_spreads = np.array([*[surface.log_spread] * 3, np.log(training.screen.scale**2) * flat])
    tilts = np.array([0 * flat, 0 * flat, 0 * flat, (trend - level) / reach])
    low, lower, upper, high = np.quantile(link - trend, [0.02, 0.25, 0.75, 0.98])
    still = np.quantile(link - level, [0.25, 0.75])
    first = _Sketch(
        np.array([[0, 0, lower, still[0]], [low, high, upper, still[1]]]),
        np.tile([-0.5, -0.5, -1.5, -1.5], (2, 1)),
        np.array([[-3.0, -3, 0, 0], [0, 0, 0, 0]]),
        np.zeros(4),
    )
    sketch = _refined(family, units, centres, log_spreads, tilts, first)
    best = int(np.argmax(sketch.loglik))
    gain = sketch.loglik[best] - marginal_loglik(family, units, anchor.components(surface)).sum()
    if not gain > 2 + 0.003 * len(units):
        return None

    shifts, log_scales, (odds, slope) = (part[:, best] for part in sketch[:3])
    if odds > 0:  # the commoner mode is the one with heavy tails
        shifts, log_scales, odds, slope = shifts[::-1], log_scales[::-1], -odds, -slope
    start = starting_anchor(training, anchor.features, settings)
    log_odds = slope / reach * anchor.location[anchor.spread_rows]
    log_odds[0] += odds - slope / reach * level
    if best < 3:
        start = replace(start, location=anchor.location, spread=anchor.spread, trend=anchor.trend)
    location, spread = start.location.copy(), start.spread.copy()
    if best == 3:
        location[0], spread[0] = level, log_spreads[3, 0]
    location[0] += shifts[0]
    spread[0] += log_scales[0]
    mode = np.r_[np.diff(shifts), np.diff(log_scales), log_odds]
    second = SecondMode(mode, np.zeros((len(mode), len(mode))), *_COMPACT)
    return replace(start, location=location, spread=spread, mode=second)


def _refined(
    family: Family, units: Units, centres: Array, log_spreads: Array, tilts: Array, first: _Sketch
) -> _Sketch:
    """A few EM steps from every start at once."""
    shifts, log_scales, log_odds, loglik = first
    for _ in range(_SKETCH_STEPS):
        spreads = np.exp(log_spreads) * np.exp(log_scales)[..., None]
        slopes = family.slopes(units, centres + shifts[..., None], spreads)
        prior_odds = log_odds[0, :, None] + log_odds[1, :, None] * tilts
        weight = special.expit(np.clip(prior_odds, -12, 12))
        shares, totals = normalise(slopes.loglik + np.log([1 - weight, weight]))
        loglik = totals.sum(axis=1)
        step = (shares * slopes.location).sum(axis=2) / (shares * slopes.information).sum(axis=2)
        shifts = shifts + (np.clip(step, -1, 1) if family.positive else step)
        by_spread = shares * slopes.log_spread
        step = by_spread.sum(axis=2) / (np.square(by_spread).sum(axis=2) + 1)
        log_scales = log_scales + np.clip(step, -1, 1)
        design = np.array([np.ones(tilts.shape), tilts])
        curvature = (weight * (1 - weight) * design**2).sum(axis=2) + 1
        log_odds = log_odds + np.clip(
            ((shares[1] - weight) * design).sum(axis=2) / curvature, -1, 1
        )
    return _Sketch(shifts, log_scales, log_odds, loglik)
