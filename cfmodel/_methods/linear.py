"""One conjugate prior with a linear location, by maximum likelihood.

That is Fay and Herriot's model for normal data, and Poisson-Gamma for counts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._anchor.features import build_features
from cfmodel._anchor.fitting import AnchorFit, Settings, fit_anchor
from cfmodel._anchor.held_out import held_out_priors
from cfmodel._anchor.inference import describe
from cfmodel._anchor.prior import Anchor
from cfmodel._base.report import Report
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior, moments_of
from cfmodel._methods.rule import Estimate, Predictor, Rule, join_losses
from cfmodel._tables.training import Training
from cfmodel.errors import DataError


@dataclass(frozen=True)
class LinearRule(Rule):
    anchor: Anchor

    def prior(self, family: Family, units: Units) -> Prior:
        return self.anchor.prior(units)[0]

    def predictors(self, term: int) -> dict[str, Predictor]:
        return anchor_predictors(self.anchor, term)

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.anchor.prior(units)[0])

    def estimate(self, family: Family, units: Units) -> Estimate:
        prior, doubt = self.anchor.prior(units)
        return floored_estimate(family, units, prior, doubt.location[0])


def anchor_predictors(anchor: Anchor, term: int) -> dict[str, Predictor]:
    def part(rows: Array, coefficients: Array, cov: Array) -> Predictor:
        own = np.flatnonzero(np.isin(rows, anchor.features.rows_of(term)))
        return Predictor(
            lambda x: anchor.features.matrix(x)[rows[own]], coefficients[own], cov[np.ix_(own, own)]
        )

    parts = {
        "location": part(np.arange(len(anchor.location)), anchor.location, anchor.location_cov),
        "spread": part(anchor.spread_rows, anchor.spread, anchor.spread_cov),
    }
    return {name: each for name, each in parts.items() if each.cov.any()}


def floored_estimate(family: Family, units: Units, prior: Prior, doubt: Array) -> Estimate:
    """The plug-in posterior of one component, never narrower than the regression's own error.

    Without the floor, a spread estimated as zero would give intervals of no width.
    """
    update = family.update(units, prior.location, prior.spread)
    least = doubt * update.pull[0] ** 2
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


def fit(training: Training) -> tuple[Rule, Report]:
    require_rows(training, "linear")
    features = build_features(training, flexible=False)
    result = fit_anchor(training, features, Settings(mixture=False, adjust=False))
    if training.family.discrete and _runs_off(result):
        training.warn(
            "Some rates have no finite maximum likelihood estimate, as when a group has no "
            "cases, so the likelihood was penalised (Firth's adjustment)."
        )
        result = fit_anchor(training, features, Settings(mixture=False))
    spread = float(np.exp(result.anchor.spread[0]))
    if spread < 1e-6 * np.median(training.family.working(training.pilot)[1]):
        training.warn(
            "The prior's spread is estimated as zero, so every unit is moved onto the regression "
            "and intervals show only its error. The default method allows for a small spread."
        )
    details = {"Prior sd": f"{np.sqrt(spread):.4g}"}
    losses = [held_out_loss(training.family, *part) for part in held_out_priors(training, result)]
    report = Report(*join_losses(losses), details=details, **describe(training, result))
    return LinearRule(result.anchor), report


def _runs_off(result: AnchorFit) -> bool:
    return not result.converged or result.anchor.known_doubt > 25


def held_out_loss(family: Family, units: Units, prior: Prior) -> tuple[Array, Array]:
    return family.loss(units, lambda at: moments_of(family.posterior(at, prior)))
