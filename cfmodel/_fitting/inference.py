"""Coefficients and tests of a fitted prior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from cfmodel._base.report import Effect, quadratic_p_value
from cfmodel._base.units import Array
from cfmodel._fitting.solve import Solution
from cfmodel._formula.limits import MAX_COLUMNS
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior.fitted import FittedPrior, PriorSample
from cfmodel._prior.regressions import NAMES, Regression, regressions
from cfmodel._regression.features import CurveBlock, Features
from cfmodel._tables.training import Training
from cfmodel._tuning import regression as tuning

# The start of each regression's labels.
_PREFIXES = {"location": "", "spread": "log_tau2:", "odds": "null:", "side": "side:"}


def describe(
    training: Training, solution: Solution, fitted: FittedPrior, sample: PriorSample | None = None
) -> dict[str, Any]:
    """The fields of a `Report` that come from the prior. A skewed one needs a `sample`."""
    model, features = fitted.model, fitted.model.features
    labels: list[str] = []
    params, covs = [], []
    effects: list[Effect] = []
    sd = fitted.variances[0].sd
    for part in regressions(fitted):
        names, values, cov = _coefficients(features, part)
        if part.name == "location" and "skew" in model.moved_by and sample:
            shift, variance = _as_mean(training, sample, sd)
            values[0] += shift
            cov[0, 0] += max(variance - model.scale**2 * part.error.cov[0, 0], 0)
        labels += names
        params.append(values)
        covs.append(cov)
        effects += _effects(training, solution, fitted, part)
    plain = [label for block in features.blocks if not block.pooled for label in block.labels]
    headline = ["Intercept", *plain]
    if model.has_null:
        headline += [_PREFIXES["odds"] + label for label in plain]
        headline += [_PREFIXES["side"] + label for label in ("Intercept", *plain)]
    if not model.is_mixture:  # otherwise it is the spread at x = 0, of one component among many
        headline.append(_PREFIXES["spread"] + "Intercept")
    return {
        "labels": tuple(labels),
        "params": np.concatenate(params),
        "cov": block_diag(*covs),
        "headline": tuple(name for name in headline if name in labels),
        "effects": tuple(effects),
        "converged": solution.converged,
        "prior_sd": sd,
        "null_share": _null_share(solution, fitted) if model.has_null else np.nan,
    }


def _coefficients(features: Features, part: Regression) -> tuple[list[str], Array, Array]:
    """On the data's scale. The covariance of very many levels would not fit in memory."""
    names, places = [features.labels[row] for row in part.rows], part.places
    transform = part.unit * features.to_data_scale()[np.ix_(part.rows, part.rows)]
    units: list[float] = []
    for number, group in enumerate(features.groups if len(part.levels) else ()):
        if len(units) + len(group) <= MAX_COLUMNS:
            names += group.labels
            places = np.r_[places, part.level_places(features, number)]
            units += [part.unit / group.slope_scale] * len(group)

    def transformed(values: Array) -> Array:
        dense, levels = np.split(values, [len(transform)])
        return np.concatenate([transform @ dense, (levels.T * units).T])

    values = transformed(part.coefficients[places])
    values[0] += part.origin
    cov = transformed(transformed(part.error.among(places)).T)
    return [_PREFIXES[part.name] + name for name in names], values, cov


def _null_share(solution: Solution, fitted: FittedPrior) -> float:
    model = fitted.model
    odds = [model.predictors(fitted.coefficients, designs).odds for _, designs in solution.chunks]
    return float(special.expit(np.concatenate(odds)).mean())


def _as_mean(training: Training, sample: PriorSample, sd: float) -> tuple[float, float]:
    """How far the true values lie from m on average, and the variance of their estimated mean.

    An intercept stands for that mean. Under a skewed prior m is only the mode.
    """
    distance = sample.posterior.mean - sample.location
    information = np.mean(1 / (sample.units.noise + max(sd**2, distance.var())))
    return float(distance.mean()), float(1 / (information * training.census.ordinary))


def _effects(
    training: Training, solution: Solution, fitted: FittedPrior, part: Regression
) -> Iterator[Effect]:
    features, point = fitted.model.features, solution.point
    of_centre = part.name == "location"
    ridge = (point.penalty.centre if of_centre else point.penalty.shape).diagonal
    cov = part.error.cov
    groups = {features.groups[e.group].term: e for e in fitted.variances if e.part == part.name}
    for number, term in enumerate(training.terms):
        if number in groups:
            yield Effect(term.name, NAMES[part.name], groups[number].edf, groups[number].p_value)
        inside = np.isin(part.rows, features.rows_of(number))
        if not inside.any():
            continue
        own, owners = part.places[inside], features.owners[part.rows[inside]]
        square = np.ix_(own, own)
        # The score for "no effect", with the other terms integrated out, and its variance.
        precision = invert_symmetric(cov[square])
        score, information = precision @ part.coefficients[own], precision - np.diag(ridge[own])
        weights = np.zeros(information.shape)
        for block in np.unique(owners):
            places = np.ix_(owners == block, owners == block)
            if isinstance(features.blocks[block], CurveBlock) or term.kind == "pool":
                # A variance-component test.
                total = max(np.trace(information[places]), 1e-300)
                weights[places] = 2 * np.eye(len(information[places])) / total
            else:
                weights[places] = np.linalg.pinv(information[places], 1e-10, hermitian=True)
        edf = np.maximum(1 - ridge[own] * np.diag(cov)[own], 0).sum()
        if of_centre and len(term.columns) > 1 and term.kind == "smooth":
            _warn_if_saturated(training, term.name, len(own), edf)
        p_value = quadratic_p_value(score, information, weights)
        yield Effect(term.name, NAMES[part.name], float(edf), p_value)


def _warn_if_saturated(training: Training, name: str, functions: int, edf: float) -> None:
    if functions >= tuning.JOINT_CENTRES and edf > tuning.SATURATED * functions:
        training.warn(
            "small_basis",
            f"{name} uses {edf:.0f} of its {functions} degrees of freedom, so it may be too "
            f"small for these data. Give it a larger k, such as k={min(2 * functions, 500)}.",
        )
