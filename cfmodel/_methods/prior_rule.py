"""The rule that a fitted prior gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfmodel._base.shared import Interval, LevelEffects, LevelError, Loadings
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._methods.rule import Predictor, Rule
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.held_out import without_each
from cfmodel._prior.loadings import loadings
from cfmodel._prior.regressions import NAMES, Regression, level_effects, regressions
from cfmodel._regression.groups import GroupBlock


@dataclass(frozen=True)
class PriorRule(Rule):
    fitted: FittedPrior

    @property
    def null(self) -> float | None:
        return self.fitted.model.centre if self.fitted.model.has_null else None

    def prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.mixture(family, self.fitted.place(family, units))

    def base(self, family: Family, units: Units) -> Mixture:
        return self.fitted.posterior(family, units, self.fitted.place(family, units))

    def held_out_prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.mixture(family, without_each(self.fitted, family, units))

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
