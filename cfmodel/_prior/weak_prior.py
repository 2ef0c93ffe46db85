"""h of the objective: a weak prior on the typical m, τ and π, and on c₀."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._prior import defaults
from cfmodel._prior.model import Model


class SdPrior(NamedTuple):
    """The density s^rise (1 + s / scale)^-(rise + 1) of log s, for a standard deviation s."""

    scale: Array | float
    rise: Array | float

    def at(self, sd: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope in log s, and minus its second derivative."""
        fall = self.fall(sd)
        value = self.rise * np.log(sd) - (self.rise + 1) * np.log1p(sd / self.scale)
        return value, self.rise - fall, fall * self.scale / (sd + self.scale)

    def fall(self, sd: Array) -> Array:
        """How far the slope is below `rise`."""
        return (self.rise + 1) * sd / (sd + self.scale)


def spread_information(family: Family, units: Units, scale: float) -> Array:
    """Each unit's information on a spread of this size, as a share of an exact unit's."""
    return np.square(scale**2 / (scale**2 + family.working(units)[1]))


class Weak(NamedTuple):
    value: float
    gradient: Array
    curvature: Array  # among the shape's coefficients, but for its levels


@dataclass(frozen=True)
class WeakPrior:
    """A few pseudo-observations, however many rows there are."""

    model: Model
    family: Family
    rows: Array  # the features of η at some units, among which the pseudo-observations are shared
    shares: Array

    @classmethod
    def of(cls, model: Model, family: Family, units: Units, matrix: Array) -> WeakPrior:
        """Precise units get the pseudo-observations, as only they could overrule them.

        At noisy ones they would tilt η, and make those units' intervals too short.
        """
        shares = spread_information(family, units, model.scale)
        return cls(model, family, matrix, shares / shares.sum())

    @property
    def _kind(self) -> str:
        return (self.model.spike or "narrow") if self.family.link.signed else "rates"

    def start(self, coefficients: Array) -> Array:
        """With c₀ at a half. Effects start with an even chance of the spike, and rates at h's.

        From a small spike, sparse effects can end with τ as a second one, which gives nulls signs.
        """
        start, (spikes, _, effects) = coefficients.copy(), defaults.SPIKE_COUNTS[self._kind]
        start[self.model.parts.odds][:1] = (
            0 if self.family.link.signed else np.log(spikes / effects)
        )
        start[self.model.parts.width] = 2 * np.log(0.5)
        return start

    def at(self, coefficients: Array) -> Weak:
        model, parts, first = self.model, self.model.parts, self.model.parts.spread.start
        value, gradient = 0.0, np.zeros(len(coefficients))
        curvature = np.zeros((parts.tails.stop - first,) * 2)
        priors = [(first, SdPrior(*defaults.TAU_PRIOR[self._kind]))]
        if model.spike == "narrow":
            priors.append((parts.width.start, SdPrior(*defaults.SPIKE_WIDTH[self._kind])))
        for place, prior in priors:  # the coefficient is the log of a variance
            log_density, slope, bend = prior.at(np.exp(coefficients[place] / 2))
            value += float(log_density)
            gradient[place], curvature[place - first, place - first] = slope / 2, bend / 4
        if model.free_location:
            log_prior, rise = self.family.jeffreys(model.centre + model.scale * coefficients[0])
            value, gradient[0] = value + log_prior, rise * model.scale
        if model.is_mixture:
            odds, (spikes, others, effects) = (
                coefficients[parts.odds] @ self.rows,
                defaults.SPIKE_COUNTS[self._kind],
            )
            log_share = special.log_expit(odds)
            share = np.exp(log_share)
            change = share * (1 - share)
            value += self.shares @ (
                (spikes + effects) * log_share - effects * odds - others * share
            )
            slope = spikes - (spikes + effects) * share - others * change
            bend = change * (spikes + effects + others * (1 - 2 * share))
            gradient[parts.odds] = self.rows @ (self.shares * slope)
            own = model.among_shape("odds")
            curvature[own, own] = self.rows * (self.shares * bend) @ self.rows.T
        return Weak(value, gradient, curvature)
