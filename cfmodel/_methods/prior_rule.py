"""The rule that a fitted prior gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfmodel._base.shared import Interval, LevelEffects, LevelError, Loadings
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior, moments_of
from cfmodel._methods.rule import Estimate, Predictor, Rule, plain_estimate
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.held_out import without_each
from cfmodel._prior.loadings import loadings
from cfmodel._prior.regressions import NAMES, Regression, level_effects, regressions
from cfmodel._regression.groups import GroupBlock
from cfmodel._score.tweedie import tweedie
from cfmodel.errors import OptionError


@dataclass(frozen=True)
class PriorRule(Rule):
    fitted: FittedPrior

    @property
    def null(self) -> float | str | None:
        return self.fitted.model.null

    @property
    def sides(self) -> str:
        model = self.fitted.model
        if "side" in model.moved_by:
            return "learn"
        return {0: "equal", 1: "above", -1: "below"}[model.components[-1].side]

    def prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.prior(family, units, self.fitted.parameters_at(family, units))

    def base(self, family: Family, units: Units) -> Mixture:
        return self.fitted.posterior(family, units, self.fitted.parameters_at(family, units))

    def estimate(self, family: Family, units: Units) -> Estimate:
        null = None if self.null is None else self.nulls(units)
        return plain_estimate(family.report(self.base(family, units), null))

    def held_out_prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.prior(family, units, without_each(self.fitted, family, units))

    def held_out_loss(self, family: Family, units: Units) -> tuple[Array, Array]:
        if not self.fitted.model.is_cut:
            return super().held_out_loss(family, units)
        fitted, local = self.fitted, without_each(self.fitted, family, units)
        prior = fitted.mixture(family, local)
        return family.loss(units, lambda at: moments_of(fitted.updated(family, at, local, prior)))

    def log_mgfs(self, family: Family, units: Units, points: Array) -> Array:
        fitted = self.fitted
        if self.null is None:
            return super().log_mgfs(family, units, points)
        if fitted.model.is_cut:
            raise OptionError(
                "With sides=, the MGF has no closed form. Average over the posterior's sample()."
            )
        local, inherited = fitted.for_update(family, units, fitted.parameters_at(family, units))
        mixture = family.posterior(units, fitted.mixture(family, local), inherited)
        return np.array([tweedie(family).log_mgf(mixture, t) for t in points])

    def loadings(self, family: Family, units: Units) -> Loadings:
        return loadings(self.fitted, family, units)

    @property
    def level_error(self) -> LevelError | None:
        return self.fitted.error if self.fitted.model.features.groups else None

    def standard_deviations(self, alpha: float) -> dict[int | None, Interval]:
        groups, (units, *others) = self.fitted.model.features.groups, self.fitted.variances
        found: dict[int | None, Interval] = {None: units.interval(alpha)}
        for each in (each for each in others if each.part == "location"):
            group = groups[each.group]
            found[group.term] = replace(each, sd=each.sd / group.slope_scale).interval(alpha)
        return found

    def correlations(self) -> dict[int, tuple[float, float]]:
        groups = self.fitted.model.features.groups
        return {g.term: (g.series.correlation, g.series.step) for g in groups if g.series}

    def level_effects(self, term: int) -> dict[str, LevelEffects]:
        return level_effects(self.fitted, term)

    def without_error(self) -> Rule:
        error = self.fitted.error
        centre = replace(error.centre, cov=np.zeros_like(error.centre.cov))
        return PriorRule(replace(self.fitted, error=replace(error, centre=centre)))

    def predictors(self, term: int) -> dict[str, Predictor]:
        features, found = self.fitted.model.features, {}
        for part in regressions(self.fitted):
            inside = np.isin(part.rows, features.rows_of(term))

            def matrix(x: Array, rows: Array = inside, name: str = part.name) -> Array:
                designs = self.fitted.model.matrices(x)
                return (designs.centre if name == "location" else designs.shape).dense[rows]

            if inside.any():
                found[NAMES[part.name]] = Predictor(matrix, *_estimates(part, part.places[inside]))
            for number, group in enumerate(features.groups):
                # A wide factor is fitted as groups, but drawn as a factor.
                if group.term == term and group.coding != "codes" and len(part.levels):
                    own = part.level_places(features, number)
                    found[NAMES[part.name]] = Predictor(
                        partial(_indicators, group), *_estimates(part, own)
                    )
        return found


def _estimates(part: Regression, places: Array) -> tuple[Array, Array]:
    return part.unit * part.coefficients[places], part.unit**2 * part.error.among(places)


def _indicators(group: GroupBlock, x: Array) -> Array:
    return (np.arange(len(group))[:, None] == group.codes(x)).astype(float)
