"""One conjugate prior with a linear location, by maximum likelihood.

That is Fay and Herriot's model for normal data, and Poisson-Gamma for counts.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from cfmodel._base.report import Report
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._fitting.inference import describe
from cfmodel._fitting.integration import plug_in
from cfmodel._fitting.solve import Solution, conjugate_model, solve
from cfmodel._methods.prior_rule import PriorRule
from cfmodel._methods.rule import Estimate, Rule, held_out_losses
from cfmodel._prior.held_out import without_each
from cfmodel._regression.build import build_features
from cfmodel._tables.training import Training
from cfmodel.errors import DataError, OptionError

_RUNAWAY_VARIANCE = 25  # of a fitted log rate: a factor of e⁵ either way is no estimate


class Regressing(Rule):
    """The posterior under one component, around a regression."""

    @abstractmethod
    def regression(self, family: Family, units: Units) -> tuple[Array, Array, Array, Array]:
        """m and τ², then the variance of m: as far as it counts as fitted, and beyond that."""

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.prior(family, units))

    def prior(self, family: Family, units: Units) -> Prior:
        return self._with_error(family, units)[0]

    def estimate(self, family: Family, units: Units) -> Estimate:
        return floored_estimate(family, units, *self._with_error(family, units))

    def _with_error(self, family: Family, units: Units) -> tuple[Prior, Array]:
        # Where m is extrapolated its error widens the prior, so that the unit's own data decide.
        location, spread, known, beyond = self.regression(family, units)
        return _one_component(family, location, spread + beyond), known


@dataclass(frozen=True)
class LinearRule(Regressing, PriorRule):
    known: float  # the variance of m up to which it counts as fitted, and not extrapolated

    def regression(self, family: Family, units: Units) -> tuple[Array, Array, Array, Array]:
        at, error, *_, unknown = self.fitted.parameters_at(family, units)
        known, beyond = np.minimum(error, self.known), 0 if unknown is None else unknown[0]
        return at.location, self.fitted.model.sds(at.log_spread) ** 2, known, error - known + beyond

    def held_out_prior(self, family: Family, units: Units) -> Prior:
        local = without_each(self.fitted, family, units)
        spread = self.fitted.model.sds(local.at.log_spread) ** 2 + local.error
        return _one_component(family, local.at.location, spread)


def linear_rule(training: Training, solution: Solution) -> LinearRule:
    fitted, family = plug_in(training, solution), training.family

    def largest(units: Units) -> tuple[list[float]]:
        return ([fitted.parameters_at(family, units).error.max(initial=0)],)  # lists add by joining

    found = largest(training.pilot) if training.pilot_is_whole else training.total(largest)
    return LinearRule(fitted, 1.5 * float(max(found[0])))


def _one_component(family: Family, location: Array, spread: Array) -> Prior:
    return Prior(np.zeros((1, 1)), *family.classical(location, spread)[:2])


def floored_estimate(family: Family, units: Units, prior: Prior, error: Array) -> Estimate:
    """The plug-in posterior of one component, never narrower than the regression's own error.

    Without the floor, a spread estimated as zero would give intervals of no width.
    """
    update = family.update(units, prior.location, prior.spread)
    least = error * update.sensitivity[0] ** 2
    posterior = family.mixture.single(update.mean[0], np.maximum(update.variance[0], least))
    return Estimate(
        family.report(posterior), update.variance[0] < least, np.zeros(len(units), bool)
    )


def require_rows(training: Training, method: str) -> None:
    rows, columns = training.census.ordinary, 1 + int(training.usable.sum())
    if rows < columns + 2:
        raise DataError(
            f"method={method!r} cannot fit {columns} coefficients to {rows} rows. "
            "Use fewer covariates, or the default method, which pools them."
        )


def refuse_offset(training: Training, method: str) -> None:
    if "offset" in training.pilot.extra:
        raise OptionError(
            f"method={method!r} has no centre to which an offset could be added. Use the default "
            "method, or 'linear'."
        )


def fit(training: Training) -> tuple[Rule, Report]:
    for term in (term for term in training.terms if term.kind in ("groups", "random", "pool")):
        raise OptionError(
            f"method='linear' pools nothing, so it cannot fit {term.name}. Use the default method, "
            "or write plain terms."
        )
    require_rows(training, "linear")
    family = training.family
    model = conjugate_model(training, build_features(training, curves=False))
    solution = solve(training, model, penalised=False)
    rule = linear_rule(training, solution)
    if family.discrete and (not solution.converged or rule.known > _RUNAWAY_VARIANCE):
        training.warn(
            "penalised",
            "Some rates have no finite maximum likelihood estimate, as when a group has no "
            "cases, so the likelihood was penalised.",
        )
        solution = solve(training, model)
        rule = linear_rule(training, solution)
    fields = describe(training, solution, rule.fitted)
    if fields["prior_sd"] < 1e-3 * np.sqrt(np.median(family.working(training.pilot)[1])):
        training.warn(
            "zero_spread",
            "The prior's spread is estimated as zero, so every unit is moved onto the regression "
            "and intervals show only its error. The default method allows for a small spread.",
        )
    return rule, Report(*held_out_losses(rule, family, training.pilot), **fields)
