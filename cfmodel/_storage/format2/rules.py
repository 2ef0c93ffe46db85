"""The rules around format 2's fitted prior. They cannot answer joint questions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._methods.linear import Regressing
from cfmodel._methods.rule import Predictor, Rule
from cfmodel._storage.format2.prior import FittedPrior


@dataclass(frozen=True)
class PriorRule(Rule):
    fitted: FittedPrior

    @property
    def null(self) -> float | None:
        return self.fitted.model.centre if self.fitted.model.has_null else None

    def prior(self, family: Family, units: Units) -> Prior:
        return self.fitted.mixture(family, *self.fitted.at(units.x))

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.prior(family, units))

    def without_error(self) -> Rule:
        return PriorRule(replace(self.fitted, cov=np.zeros_like(self.fitted.cov)))

    def predictors(self, term: int) -> dict[str, Predictor]:
        fitted, model, found = self.fitted, self.fitted.model, {}
        for name, part, rows, unit in (
            ("location", model.parts.location, np.arange(len(model.features)), model.scale),
            ("spread", model.parts.spread, model.shape_rows, 1.0),
            ("null", model.parts.odds, model.shape_rows, 1.0),
        ):
            inside = np.flatnonzero(np.isin(rows, model.features.rows_of(term)))
            if len(inside) == 0 or part.stop == part.start:
                continue

            def matrix(x: Array, rows: Array = rows[inside]) -> Array:
                return model.features.matrix(x)[rows]

            own = part.start + inside
            cov = unit**2 * fitted.cov[np.ix_(own, own)]
            found[name] = Predictor(matrix, unit * fitted.coefficients[own], cov)
        return found


@dataclass(frozen=True)
class LinearRule(Regressing, PriorRule):
    known: float

    def regression(self, family: Family, units: Units) -> tuple[Array, Array, Array, Array]:
        at, (variance, _) = self.fitted.at(units.x)
        spread, known = self.fitted.model.sds(at.log_spread) ** 2, np.minimum(variance, self.known)
        return at.location, spread, known, variance - known
