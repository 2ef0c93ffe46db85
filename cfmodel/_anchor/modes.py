"""Give the anchor a second mode, where that predicts held-out units better."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._anchor.features import Features
from cfmodel._anchor.fitting import AnchorFit, Fitter, Settings
from cfmodel._anchor.held_out import held_out_priors
from cfmodel._anchor.prior import Anchor, SecondMode
from cfmodel._anchor.start import starting_anchor
from cfmodel._families.base import Family, Prior
from cfmodel._numerics.special import normalise
from cfmodel._training import Training
from cfmodel._units import Array, Units

_LEAST_ROWS = 60
_RARE = 0.12
_SKETCH_ROWS, _SKETCH_STEPS = 2000, 12
_LEAST_GAIN, _LEAST_GAIN_EACH = 2.0, 0.003  # in log likelihood: overall, and for each unit


class _Sketch(NamedTuple):
    """Two plain components for each of several starts, the first index being the component."""

    shifts: Array
    log_scales: Array
    log_odds: Array  # of the second component: an intercept and a slope
    loglik: Array


def fit_with_modes(training: Training, features: Features, settings: Settings) -> AnchorFit:
    chosen = single = Fitter(training, starting_anchor(training, features, settings), settings)
    single.converge()
    # With a fixed centre the prior must stay symmetric, or signs would change.
    eligible = settings.center is None and len(training.pilot) >= _LEAST_ROWS
    if eligible and (start := _two_mode_start(training, single.anchor, settings)):
        double = Fitter(training, start, settings, single.matrices)
        double.converge()
        gains = _held_out_loglik(training, double) - _held_out_loglik(training, single)
        needed = _errors_needed(double) * gains.std() * np.sqrt(len(gains))
        if double.converged and gains.sum() > max(_LEAST_GAIN, needed):
            chosen = double
    chosen.polish()
    return chosen.result()


def _errors_needed(double: Fitter) -> float:
    """A common mode can pass off a trend as a change in its odds, so it needs more evidence."""
    anchor = double.anchor
    log_weights = [anchor.components(anchor.surface(m)).log_weight[0] for m in double.matrices]
    return 3.0 if np.exp(np.concatenate(log_weights)).mean() > _RARE else 1.3


def _loglik(family: Family, units: Units, prior: Prior) -> Array:
    loglik = family.update(units, prior.location, prior.spread).loglik
    return normalise(loglik + prior.log_weight)[1]


def _held_out_loglik(training: Training, fitter: Fitter) -> Array:
    parts = held_out_priors(training, fitter.result())
    return np.concatenate([_loglik(training.family, *part) for part in parts])


def _two_mode_start(training: Training, anchor: Anchor, settings: Settings) -> Anchor | None:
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
    gain = sketch.loglik[best] - _loglik(family, units, anchor.components(surface)).sum()
    if not gain > _LEAST_GAIN + _LEAST_GAIN_EACH * len(units):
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
    second = SecondMode(mode, np.zeros((len(mode), len(mode))))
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
