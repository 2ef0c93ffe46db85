"""Coefficients and tests of a fitted prior."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from cfmodel._base.report import Effect, quadratic_p_value
from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior import defaults
from cfmodel._prior.features import CurveBlock
from cfmodel._prior.fit import Solution
from cfmodel._prior.fitted import FittedPrior, Sample
from cfmodel._prior.model import Model, Predictors
from cfmodel._tables.training import Training

PREFIXES = {"location": "", "spread": "log_tau2:", "null": "null:"}


class Regression(NamedTuple):
    """One of m, log τ² and η."""

    name: str
    places: Array  # among the coefficients
    rows: Array  # among the features
    unit: float  # from the coefficients' units to the link's
    origin: float


def regressions(fitted: FittedPrior) -> Iterator[Regression]:
    model = fitted.model
    for name in PREFIXES:
        places = np.arange(len(fitted.coefficients))[getattr(model.parts, name)]
        if len(places) and name == "location":
            yield Regression(name, places, places, model.scale, model.centre)
        elif len(places):
            origin = 2 * np.log(model.scale) if name == "spread" else 0.0
            yield Regression(name, places, model.shape_rows, 1.0, origin)


def describe(
    training: Training, solution: Solution, fitted: FittedPrior, sample: Sample | None = None
) -> dict[str, Any]:
    """The fields of a `Report` that come from the prior. A skewed one needs a `sample`."""
    model, features = fitted.model, fitted.model.features
    to_data, labels, params, covs = features.to_data_scale(), [], [], []
    effects: list[Effect] = []
    at = [
        fitted.settled(model.predictors(fitted.coefficients, matrix), matrix)
        for _, matrix in solution.chunks
    ]
    sd = float(np.sqrt(np.hstack([_variance(training.family, model, each) for each in at])).mean())
    null_share = float(special.expit(np.concatenate([each.null for each in at])).mean())
    for part in regressions(fitted):
        transform = part.unit * to_data[np.ix_(part.rows, part.rows)]
        labels += [PREFIXES[part.name] + features.labels[row] for row in part.rows]
        params.append(transform @ fitted.coefficients[part.places])
        params[-1][0] += part.origin
        covs.append(transform @ fitted.cov[np.ix_(part.places, part.places)] @ transform.T)
        if part.name == "location" and model.skewed and sample:
            shift, variance = _as_mean(training, sample, sd)
            params[-1][0] += shift
            covs[-1][0, 0] += max(variance - model.scale**2 * fitted.cov[0, 0], 0)
        effects += _effects(training, solution, fitted, part)
    plain = [label for block in features.blocks if not block.pooled for label in block.labels]
    headline = ["Intercept", *plain]
    if model.spike == "point":
        headline += [PREFIXES["null"] + label for label in plain]
    if not model.is_mixture:  # otherwise it is the spread at x = 0, of one component among many
        headline.append(PREFIXES["spread"] + "Intercept")
    return {
        "labels": tuple(labels),
        "params": np.concatenate(params),
        "cov": block_diag(*covs),
        "headline": tuple(name for name in headline if name in labels),
        "effects": tuple(effects),
        "converged": solution.converged,
        "prior_sd": sd,
        "null_share": null_share if model.spike == "point" else np.nan,
    }


def _variance(family: Family, model: Model, at: Predictors) -> Array:
    """Between units, on the link scale."""
    variance = model.scale**2 * model.moments(at)[1]
    return variance if model.is_mixture else family.classical(at.location, variance)[1]


def _as_mean(training: Training, sample: Sample, sd: float) -> tuple[float, float]:
    """How far the true values lie from m on average, and the variance of their estimated mean.

    An intercept stands for that mean. Under a skewed prior m is only the mode.
    """
    distance = sample.posterior.mean - sample.location
    information = np.mean(1 / (sample.units.noise + max(sd**2, distance.var())))
    return float(distance.mean()), float(1 / (information * training.census.ordinary))


def _effects(
    training: Training, solution: Solution, fitted: FittedPrior, part: Regression
) -> Iterator[Effect]:
    features, ridge = fitted.model.features, solution.penalty.ridge
    for number, term in enumerate(training.terms):
        inside = np.isin(part.rows, features.rows_of(number))
        if not inside.any():
            continue
        own, owners = part.places[inside], features.owners[part.rows[inside]]
        square = np.ix_(own, own)
        # The score for "no effect", with the other terms integrated out, and its variance.
        precision = invert_symmetric(solution.cov[square])
        score, information = precision @ fitted.coefficients[own], precision - np.diag(ridge[own])
        score *= np.sqrt(np.trace(solution.cov[square]) / np.trace(fitted.cov[square]))
        weights = np.zeros(information.shape)
        for block in np.unique(owners):
            places = np.ix_(owners == block, owners == block)
            if isinstance(features.blocks[block], CurveBlock):  # a variance-component test
                total = max(np.trace(information[places]), 1e-300)
                weights[places] = 2 * np.eye(len(information[places])) / total
            else:
                weights[places] = np.linalg.pinv(information[places], 1e-10, hermitian=True)
        freedom = np.maximum(1 - ridge[own] * np.diag(solution.cov)[own], 0).sum()
        if part.name == "location" and len(term.columns) > 1 and term.kind == "smooth":
            _warn_if_saturated(training, term.name, len(own), freedom)
        yield Effect(
            term.name, part.name, float(freedom), quadratic_p_value(score, information, weights)
        )


def _warn_if_saturated(training: Training, name: str, functions: int, freedom: float) -> None:
    if functions >= defaults.JOINT_CENTRES and freedom > defaults.SATURATED * functions:
        training.warn(
            f"{name} uses {freedom:.0f} of its {functions} degrees of freedom, so it may be too "
            f"small for these data. Give it a larger k, such as k={min(2 * functions, 500)}."
        )
