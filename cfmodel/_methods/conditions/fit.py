"""The default method with across=: learn one prior from a sample of units, and report on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.across import Across
from cfmodel._base.deferred import Deferred
from cfmodel._base.options import number
from cfmodel._base.progress import progress
from cfmodel._base.report import Effect, Report
from cfmodel._base.units import Array, Term, Units
from cfmodel._conditions.algebra import tiles
from cfmodel._conditions.fitting.fit import LearntPrior, fit_with_null, fit_without_null
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.loadings import JointPriorError
from cfmodel._conditions.posterior import TILE_NUMBERS, JointPosterior
from cfmodel._conditions.prior import PARTS, JointPrior
from cfmodel._methods.conditions import checks
from cfmodel._methods.conditions.noise import estimates_of
from cfmodel._methods.conditions.rule import ConditionsRule, covariates_of
from cfmodel._methods.conditions.training import UnitTraining
from cfmodel._tables.threads import one_blas_thread
from cfmodel._tuning import conditions as tuning
from cfmodel.errors import OptionError

_FOLDS = 5
_FEW_NULLS = 0.2
_LEAST_EIGENVALUE = 1e-8


def fit(
    training: UnitTraining,
    *,
    null: float | None = None,
    center: float | None = None,
    correlation: Any = None,
    sides: str = "equal",
) -> tuple[ConditionsRule, Report]:
    if sides != "equal":
        raise OptionError("With across=, effects are as likely on each side. Leave sides= out.")
    if null is not None and center is not None:
        raise OptionError("null= fixes the prior's centre already. Leave center= out.")
    null = None if null is None else number("null", null)
    centre = None if center is None else number("center", center)
    across, units, features = training.across, training.units, training.features
    median_se, drawn = training.median_se, training.drawn
    given = None if correlation is None else _given_correlation(correlation, across)
    estimates = estimates_of(units, median_se, null, tuning.T_MATCHING)
    covariates = covariates_of(features, units)
    sample = UnitSample(estimates, covariates, drawn.weights, features, median_se, given)
    learnt = fit_without_null(sample, centre) if null is None else fit_with_null(sample, null)
    checks.of_fit(sample, learnt, across, training.warn)

    shares = np.exp(learnt.prior.log_weights(covariates)) @ sample.weights
    shares /= shares.sum()
    error = JointPriorError(learnt.weights.cov, shares * estimates.observed.mean(axis=0).sum())
    penalty = (learnt.centres or learnt.weights.regression).penalty
    features = replace(features, groups=penalty.groups)  # with the rates of any series
    rule = ConditionsRule(across, features, learnt.prior, shares, None, error, tuning.T_MATCHING)
    return rule, Report(
        *_losses(learnt, sample, units),
        **_coefficients(rule, learnt),
        effects=_effects(rule, learnt, training.terms),
        converged=learnt.converged,
        details=_details(learnt, sample, drawn.total),
        null_share=np.nan if null is None else float(shares[0]),
    )


def advice(rule: ConditionsRule, options: Mapping[str, Any]) -> tuple[str, ...]:
    """For the summary."""
    estimated = rule.null is not None and options.get("correlation") is None
    if not (estimated and rule.shares[0] < _FEW_NULLS and rule.across.labels[1:]):
        return ()
    return (
        "Few units look null, so the data can hardly tell correlated noise from small shared "
        "effects. Give correlation= if the design says what it is: 0 for separate samples.",
    )


def _given_correlation(value: Any, across: Across) -> Array:
    """In the order of the conditions."""
    size = len(across.labels)
    if isinstance(value, Real):
        shared = number("correlation", value, -1 / max(size - 1, 1), 1)
        return shared + (1 - shared) * np.eye(size)
    if isinstance(value, Mapping) and all(isinstance(each, Mapping) for each in value.values()):
        value = pd.DataFrame(dict(value))
    if not isinstance(value, pd.DataFrame):
        raise OptionError(
            "correlation must be one number for every pair, or a matrix that is labelled by "
            f"{across.condition}, as in pandas.DataFrame(matrix, index=names, columns=names)."
        )
    places = [_places(labels, across) for labels in (value.index, value.columns)]
    try:
        matrix = value.iloc[places[0], places[1]].to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        matrix = np.full((size, size), np.nan)
    if not np.isfinite(matrix).all():
        raise OptionError("correlation must hold a finite number for each two conditions.")
    if not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-6):
        raise OptionError(
            "correlation must have ones on its diagonal. Divide a covariance by its standard "
            "deviations, as the formula gives the variances."
        )
    if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-6):
        raise OptionError("correlation is not symmetric. Check its values and its labels.")
    if (least := np.linalg.eigvalsh(matrix := (matrix + matrix.T) / 2)[0]) < _LEAST_EIGENVALUE:
        raise OptionError(
            f"correlation is not positive definite: its least eigenvalue is {least:.2g}. Remove "
            "any condition that repeats or sums others, or mix the matrix with the identity."
        )
    return matrix


def _places(labels: pd.Index, across: Across) -> list[int]:
    own, places = labels.tolist(), []
    for label in across.labels:
        found = [i for i, each in enumerate(own) if each == label or str(each) == str(label)]
        if len(found) != 1:
            raise OptionError(
                f"The rows and the columns of correlation must each name every {across.condition} "
                f"once, but {label!r} is {'repeated' if found else 'missing'}. The conditions are "
                f"{across.listed}."
            )
        places += found
    return places


def _details(learnt: LearntPrior, sample: UnitSample, count: int) -> dict[str, str]:
    """`count` is of the table's units."""
    prior, size = learnt.prior, len(sample.median_se)
    details = {"Units": f"{count:,}, in {size} condition{'s' * (size > 1)}"}
    if len(sample) < count:
        details["Learnt from"] = f"{len(sample):,} units"
    if prior.has_null:
        details["Learnt patterns"] = str(sum(each.kind == "learnt" for each in prior.patterns))
    elif not prior.centres:
        details["Centre"] = f"fixed at {prior.origin:g}"
    if size > 1:
        pairs, given = prior.correlation[np.triu_indices(size, 1)], sample.correlation is not None
        span = f"{'given' if given else 'estimated'}, from {pairs.min():.2f} to {pairs.max():.2f}"
        details["Noise correlation"] = span if given or prior.has_null else "taken as none"
    return details


def _losses(learnt: LearntPrior, sample: UnitSample, units: Units) -> tuple[Deferred, Array]:
    """Each unit's, under a prior fitted again without its fold, and its raw estimates'.

    Stein's estimate of (error / se)² has the same form under correlated noise. It needs known
    variances, so with estimated ones this is the loss that the fit expects.
    """
    noises, count, precision = units.extra["noises"].T, len(sample), None
    scored = (noises > 0) & (noises < np.inf)
    if "dfs" in units.extra:
        scored &= (df := units.extra["dfs"].T) > 2
        precision = (1 - 2 / np.where(scored, df, 2)) / np.where(scored, noises, 1)

    def held_out(prior: JointPrior, own: Array) -> Array:
        estimates = sample.estimates.take(own)
        posterior = JointPosterior(prior, estimates, sample.covariates.take(own))
        mean, variance = posterior.variances()
        if precision is not None:
            return variance * precision[:, own]
        squares = np.square(mean - estimates.y) + 2 * variance
        return squares * posterior.residuals.inverse_se**2 - 1

    @cache
    def losses() -> Array:
        out = np.empty(scored.shape)
        folds = np.arange(count) % (_FOLDS if count > 4 * _FOLDS else count)  # the order is random
        with one_blas_thread(), progress(_FOLDS, "Estimating the risk") as advance:
            for fold in range(folds.max() + 1):
                prior, held = learnt.refit(folds != fold), np.flatnonzero(folds == fold)
                for tile in tiles(len(held), len(out), TILE_NUMBERS):
                    out[:, held[tile]] = held_out(prior, held[tile])
                advance()
        return np.where(scored, out, 0).sum(axis=0) * sample.weights

    return Deferred(losses), scored.sum(axis=0) * sample.weights


def _coefficients(rule: ConditionsRule, learnt: LearntPrior) -> dict[str, Any]:
    """Of the centres, or else of the log odds that a unit is null."""
    features, prior, scale = rule.features, learnt.prior, rule.features.to_data_scale()
    if prior.centres:
        names, params, cov = rule.across.labels, prior.centres.coefficients, prior.centres.cov
    elif prior.has_null:
        own = np.r_[0, len(prior.weights.intercepts) + np.arange(len(features) - 1)]
        names, params = ("null",), prior.weights.coefficients[own]
        cov = learnt.weights.cov[np.ix_(own, own)]
    else:
        return {}
    scale = np.kron(np.eye(len(names)), scale)
    labels = [f"{name}:{label}" for name in names for label in features.labels]
    plain = np.array([*(not block.pooled for block in features.blocks), False])[features.owners]
    plain[0] = plain[1:].all()
    return {
        "labels": tuple(labels),
        "params": scale @ params.ravel(),
        "cov": scale @ cov @ scale.T,
        "headline": tuple(np.array(labels)[np.tile(plain, len(names))].tolist()),
    }


def _effects(
    rule: ConditionsRule, learnt: LearntPrior, terms: tuple[Term, ...]
) -> tuple[Effect, ...]:
    prior, features, model = learnt.prior, rule.features, learnt.prior.weights
    edf = learnt.weights.regression.edf[len(model.intercepts) :].reshape(model.slopes.shape)
    parts = {name: np.r_[0, edf[model.parts == i].sum(axis=0)] for i, name in enumerate(PARTS)}
    parts = parts if prior.has_null else {"spread": parts["spread"]}
    of_groups = {}
    if learnt.centres:
        parts = {"location": learnt.centres.edf.reshape(-1, len(features)).sum(axis=0)} | parts
    if features.groups and learnt.centres:
        of_groups = {"location": learnt.centres.level_edf(features).sum(axis=0)}
    elif features.groups:
        rows = learnt.weights.regression.level_edf(features)
        of_groups = dict(zip(("null", "spread"), rows, strict=True))
    grouping, effects = [group.term for group in features.groups], []
    for (place, term), (part, values) in product(enumerate(terms), parts.items()):
        if place not in grouping:
            effects.append(Effect(term.name, part, float(values[features.rows_of(place)].sum())))
        elif part in of_groups:
            effects.append(Effect(term.name, part, float(of_groups[part][grouping.index(place)])))
    return (*effects, Effect(rule.across.condition, "covariance", learnt.pattern_edf))
