"""Where the published score cannot be believed, and the warnings that say so."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cfmodel._base.report import risk_ratio
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Moments
from cfmodel._tables.threads import CHUNK_ROWS
from cfmodel._tables.training import Training

_GUARD_MARGIN = 4.0  # standard deviations
_LARGEST_VARIANCE = 25.0  # times the sampling variance
# The loss weights a unit by its variance, so one this much noisier than most would own the fit.
_NOISIEST = 1000.0
_LEAST_SHARE = 0.2  # of the smaller of a raw and a plainly shrunken positive estimate
# A gamma distribution with a smaller shape piles up at zero, and its intervals collapse.
LEAST_SHAPE = 0.5


def blown_up(family: Family, units: Units, moments: Moments, safe: Mixture) -> Array:
    """Whether an estimate lies far outside the span of the raw one and a plain shrunken one."""
    invalid = moments.mean <= family.link.lowest
    mean = np.where(invalid, safe.mean, moments.mean)
    value = family.report(family.mixture.single(mean, safe.variance)).mean
    shrunk, raw = family.report(safe), family.estimate(units)
    variance = np.minimum(family.sampling_variance(shrunk.mean, units.noise), 4 * shrunk.variance)
    beyond = np.maximum(np.minimum(raw, shrunk.mean) - value, value - np.maximum(raw, shrunk.mean))
    widest = _LARGEST_VARIANCE * family.sampling_variance(mean, units.noise)
    blown = invalid | (np.abs(moments.variance) > widest)
    if not family.link.signed:
        least = np.where(raw > 0, np.minimum(raw, shrunk.mean), shrunk.mean)
        blown |= (value < _LEAST_SHARE * least) | (moments.variance > mean**2 / LEAST_SHAPE)
    return blown | (beyond > _GUARD_MARGIN * np.sqrt(variance))


def noisiness(family: Family, units: Units) -> Array:
    return family.sampling_variance(1.0, units.noise)


def noise_limit(training: Training) -> float:
    family, screen = training.family, training.screen
    signal = screen.scale**2
    if not family.link.signed:  # the prior's variance at a typical value, as `noisiness` has it
        typical, one = np.exp(screen.centre), np.ones(1)
        ratio = family.sampling_variance(1.0, one) / family.sampling_variance(typical, one)
        signal *= typical**2 * ratio[0]
    return _NOISIEST * (float(np.median(noisiness(family, training.pilot))) + signal)


def warn_of_failure(
    training: Training,
    guarded_moments: Callable[[Units], tuple[Moments, Array]],
    losses: tuple[Array, Array],
) -> None:
    def warn(fault: str) -> None:
        training.warn("paper_failed", f"method='paper' {fault}. Use the default method.")

    risk, error = risk_ratio(*losses)
    if risk - 2 * error > 1:
        warn(f"is estimated to be worse than no shrinkage here (risk {risk:.3g})")
    pilot = training.pilot
    parts = [guarded_moments(units) for units in pilot.blocks(CHUNK_ROWS)]
    if (share := np.concatenate([guarded for _, guarded in parts]).mean()) > 0.5:
        warn(f"broke down for {share:.0%} of the rows, which got a parametric estimate instead")
    means = np.concatenate([moments.mean for moments, _ in parts])
    if training.family.is_gaussian and means.var() > 1.1 * pilot.y.var() > 0:
        warn("spreads the estimates out here, as it does when the stated variances are too large")
    if training.family.discrete:
        # Under any prior, the posterior means account for the cases that were seen.
        seen = pilot.y.sum()
        fitted = means @ pilot.noise
        if abs(fitted - seen) > max(0.25 * seen, 4 * np.sqrt(seen + 1)):
            warn(
                f"is biased at counts this small: its rates imply {fitted:,.0f} cases where "
                f"{seen:,.0f} were seen"
            )
