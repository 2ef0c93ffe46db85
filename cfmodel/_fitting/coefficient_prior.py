"""The prior on the coefficients: the weak prior h, and S, whose variances the data choose."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.model import REGRESSIONS, PriorModel
from cfmodel._regression.build import spread_information
from cfmodel._regression.penalty import Penalised, RidgePenalty, build_penalty
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import prior as tuning


class LogDensity(NamedTuple):
    value: float
    gradient: Array
    curvature: Array  # among the shape's coefficients, but for its levels


@dataclass(frozen=True)
class WeakPrior:
    """h: a few pseudo-observations of the typical m, τ, π and c₀, however many rows there are."""

    model: PriorModel
    family: Family
    units: Units
    rows: Array  # the features of η at those units, among which the pseudo-observations are shared
    shares: Array
    centre: float  # a typical m, when its coefficients are zero

    @classmethod
    def of(cls, model: PriorModel, family: Family, units: Units, matrix: Array) -> WeakPrior:
        """Precise units get the pseudo-observations, as only they could overrule them.

        At noisy ones they would tilt η, and make those units' intervals too short.
        """
        shares = spread_information(family, units, model.scale)
        centre = model.centre + float(np.mean(units.offset))
        return cls(model, family, units, matrix, shares / shares.sum(), centre)

    @property
    def _kind(self) -> str:
        if self.model.has_null:
            return "point"
        return "narrow" if self.family.link.signed else "rates"

    @property
    def _tau_prior(self) -> SdPrior:
        scale, power = tuning.TAU_PRIOR[self._kind]
        if self.model.has_null and not self.family.link.signed:
            scale = min(scale, tuning.LARGEST_RATE_TAU_SCALE / self.model.scale)
        return SdPrior(scale, power)

    def start(self, coefficients: Array) -> Array:
        """With c₀ at a half. Effects start with an even chance of the spike, and rates at h's.

        From a small spike, sparse effects can end with τ as a second one, which gives nulls signs.
        """
        start, (spikes, _, effects) = coefficients.copy(), tuning.SPIKE_COUNTS[self._kind]
        start[self.model.parts.odds][:1] = np.log(spikes / effects) if self._kind == "rates" else 0
        start[self.model.parts.width] = 2 * np.log(0.5)
        # From lighter tails the objective is so flat that Newton's method stops short.
        start[self.model.parts.tails] = tuning.TAIL_STEP_MEAN
        if self.model.end_count:
            start[self.model.end_steps] = self._end_log_shares(start.copy())
        return start

    def _end_log_shares(self, start: Array) -> Array:
        """A few EM steps for the ends' weights. Newton's would lower an idle one only slowly."""
        model, ends, designs = self.model, self.model.end_steps, self.model.designs(self.units)
        start[ends] = tuning.END_START
        for _ in range(tuning.END_EM_STEPS):
            shares = Evidence(
                self.family, model, model.predictors(start, designs), self.units
            ).shares
            means = shares[-model.end_count :].mean(axis=1)
            start[ends] = np.log(means + np.exp(tuning.END_STEP_MEAN))
        return start[ends]

    def at(self, coefficients: Array) -> LogDensity:
        """A typical value includes the groups' mean effect.

        Otherwise h would gain without limit as an intercept rose and every group's effect fell.
        """
        typical, parts = coefficients.copy(), self.model.parts
        places = [(getattr(parts, name), getattr(parts, f"{name}_levels")) for name in REGRESSIONS]
        places = [(dense.start, levels) for dense, levels in places if levels.stop > levels.start]
        for intercept, levels in places:
            typical[intercept] += self._mean_levels @ coefficients[levels]
        density = self._at_typical(typical)
        for intercept, levels in places:
            density.gradient[levels] = density.gradient[intercept] * self._mean_levels
        return density

    @cached_property
    def _mean_levels(self) -> Array:
        features = self.model.features
        return features.levels(self.units.x).matrix(features.level_count).mean(axis=0)

    def _at_typical(self, coefficients: Array) -> LogDensity:
        model, parts, first = self.model, self.model.parts, self.model.parts.spread.start
        value, gradient = 0.0, np.zeros(len(coefficients))
        curvature = np.zeros((parts.tails.stop - first,) * 2)
        priors = [(first, self._tau_prior)]
        if "width" in model.moved_by:
            priors.append((parts.width.start, SdPrior(*tuning.SPIKE_WIDTH[self._kind])))
        for place, prior in priors:  # the coefficient is the log of a variance
            log_density, slope, hessian = prior.at(np.exp(coefficients[place] / 2))
            value += float(log_density)
            gradient[place], curvature[place - first, place - first] = slope / 2, hessian / 4
        if model.free_location:
            log_prior, rise = self.family.jeffreys(self.centre + model.scale * coefficients[0])
            value, gradient[0] = value + log_prior, rise * model.scale
        if model.is_mixture:
            odds = coefficients[parts.odds] @ self.rows
            spikes, others, effects = tuning.SPIKE_COUNTS[self._kind]
            log_share = special.log_expit(odds)
            share = np.exp(log_share)
            change = share * (1 - share)
            value += self.shares @ (
                (spikes + effects) * log_share - effects * odds - others * share
            )
            slope = spikes - (spikes + effects) * share - others * change
            hessian = change * (spikes + effects + others * (1 - 2 * share))
            gradient[parts.odds] = self.rows @ (self.shares * slope)
            own = model.among_shape("odds")
            curvature[own, own] = self.rows * (self.shares * hessian) @ self.rows.T
        return LogDensity(value, gradient, curvature)


@dataclass(frozen=True)
class Penalty:
    """S, β₀ and h of the objective. Without `weak`, the fit is plain maximum likelihood."""

    model: PriorModel
    mean: Array  # β₀
    centre: RidgePenalty
    shape: RidgePenalty
    weak: WeakPrior | None
    first_location: Array | float = 0.0  # where m's coefficients start

    @property
    def start(self) -> Array:
        start = self.mean.copy()
        start[self.model.parts.location] = self.first_location
        return self.weak.start(start) if self.weak else start

    @property
    def is_restricted(self) -> bool:
        """Whether the objective integrates m out, as in REML."""
        return self.weak is not None and self.model.free_location

    def gradient(self, coefficients: Array) -> Array:
        """S (β - β₀)."""
        distance, parts = coefficients - self.mean, self.model.parts
        return np.concatenate(
            [self.centre @ distance[parts.centre], self.shape @ distance[parts.shape]]
        )

    def log_h(self, coefficients: Array) -> LogDensity:
        if self.weak:
            return self.weak.at(coefficients)
        size = self.model.among_shape("tails").stop
        return LogDensity(0.0, np.zeros(len(coefficients)), np.zeros((size, size)))


def initial_penalty(model: PriorModel, weak: WeakPrior | None, rows: float) -> Penalty:
    """The table holds as much evidence on a regression as this many `rows`."""
    parts = model.parts
    mean, fixed = np.zeros(parts.shape.stop), np.full(parts.shape.stop, 1e-10)
    of_variances = weak is not None and weak.family.name == "gamma" and not model.has_null
    mean[parts.tails] = tuning.VARIANCES_TAIL_STEP_MEAN if of_variances else tuning.TAIL_STEP_MEAN
    fixed[parts.tails] = tuning.TAIL_STEP_SD**-2
    mean[model.end_steps] = tuning.END_STEP_MEAN
    fixed[model.end_steps] = tuning.END_STEP_SD**-2
    fixed[parts.skew] = tuning.SKEW_SD**-2
    fixed[parts.side][:1] = tuning.SIDE_SD**-2
    plain = sum(len(block.labels) for block in model.features.blocks if not block.pooled)
    plain_power = tuning.BLOCK_POWER + (rows / (tuning.ROWS_TO_POOL * max(plain, 1))) ** 2

    def penalised(name: str, first: int) -> Penalised:
        prior = SdPrior(tuning.BLOCK_SCALE[name], tuning.BLOCK_POWER)
        if name != "location":
            start, curve_start = getattr(parts, name).start - first, tuning.CURVE_START.get(name)
            return Penalised(name, start, model.shape_rows, prior, curve_start=curve_start)
        for_plain = prior._replace(power=min(plain_power, tuning.LARGEST_POWER))
        return Penalised(name, 0, np.arange(len(model.features)), prior, for_plain)

    def ridges(names: tuple[str, ...], dense: slice, grouped: bool) -> RidgePenalty:
        present = [name for name in names if weak and len(mean[getattr(parts, name)])]
        regressions = [penalised(name, dense.start) for name in present]
        return build_penalty(model.features, regressions, fixed[dense], grouped=grouped)

    centre = ridges(REGRESSIONS[:1], parts.location, model.free_location)
    shape = ridges(
        REGRESSIONS[1:], slice(parts.spread.start, parts.tails.stop), model.grouped_shape
    )
    return Penalty(model, mean, centre, shape, weak)
