"""What a fit across conditions says about itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from cfmodel._base.deferred import Deferred
from cfmodel._base.progress import progress
from cfmodel._base.report import Effect, Report
from cfmodel._base.units import Array, Term, Units
from cfmodel._conditions.algebra import tiles
from cfmodel._conditions.fitting.fit import LearntPrior
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.posterior import JointPosterior
from cfmodel._conditions.predictors import PARTS
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._tables.threads import one_blas_thread

_FOLDS = 5


def describe(
    rule: ConditionsRule,
    learnt: LearntPrior,
    sample: UnitSample,
    terms: tuple[Term, ...],
    count: int,
    source: str,
    units: Units,
) -> Report:
    """`count` is of the table's units, and `source` says where the correlation came from."""
    prior, size = learnt.prior, len(rule.across.labels)
    details = {"Units": f"{count:,}, in {size} condition{'s' * (size > 1)}"}
    if len(sample) < count:
        details["Learnt from"] = f"{len(sample):,} units"
    if prior.has_null:
        details["Learnt patterns"] = str(sum(each.kind == "learnt" for each in prior.patterns))
    elif not prior.centres:
        details["Centre"] = f"fixed at {prior.origin:g}"
    if size > 1:
        pairs = prior.correlation[np.triu_indices(size, 1)]
        span = f"{source}, from {pairs.min():.2f} to {pairs.max():.2f}"
        details["Noise correlation"] = "taken as none" if source == "none" else span

    scored, per_variance = _scoring(units)

    @cache
    def losses() -> Array:
        with one_blas_thread(), progress(_FOLDS, "Estimating the risk") as advance:
            each = _held_out_losses(learnt, sample, per_variance, advance)
        return np.where(scored, each, 0).sum(axis=0) * sample.weights

    return Report(
        Deferred(losses),
        scored.sum(axis=0) * sample.weights,
        **_coefficients(rule, learnt),
        effects=_effects(rule, learnt, terms),
        converged=learnt.converged,
        details=details,
        null_share=float(rule.shares[0]) if prior.has_null else np.nan,
    )


def _scoring(units: Units) -> tuple[Array, Array | None]:
    """The estimates that have noise, and with estimated variances one over their true variance."""
    noises = units.extra["noises"].T
    scored = (noises > 0) & (noises < np.inf)
    if "dfs" not in units.extra:
        return scored, None
    scored &= (df := units.extra["dfs"].T) > 2
    return scored, (1 - 2 / np.where(scored, df, 2)) / np.where(scored, noises, 1)


def _held_out_losses(
    learnt: LearntPrior, sample: UnitSample, per_variance: Array | None, advance: Callable[[], None]
) -> Array:
    """Of each estimate, under a prior fitted again without its unit's fold. The order is random.

    Stein's estimate of (error / se)² has the same form under correlated noise. It needs known
    variances, so with estimated ones this is the loss that the fit expects.
    """
    count, out = len(sample), np.empty(sample.estimates.y.shape)
    folds = np.arange(count) % (_FOLDS if count > 4 * _FOLDS else count)
    for fold in range(folds.max() + 1):
        prior, held = learnt.refit(folds != fold), np.flatnonzero(folds == fold)
        for tile in tiles(len(held), len(out), 1_000_000):
            own = held[tile]
            estimates = sample.estimates.take(own)
            posterior = JointPosterior(prior, estimates, sample.covariates.take(own))
            mean, variance = posterior.variances()
            if per_variance is None:
                squares = np.square(mean - estimates.y) + 2 * variance
                out[:, own] = squares * posterior.residuals.inverse_se**2 - 1
            else:
                out[:, own] = variance * per_variance[:, own]
        advance()
    return out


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
    for (number, term), (part, values) in product(enumerate(terms), parts.items()):
        if number not in grouping:
            effects.append(Effect(term.name, part, float(values[features.rows_of(number)].sum())))
        elif part in of_groups:
            effects.append(Effect(term.name, part, float(of_groups[part][grouping.index(number)])))
    return (*effects, Effect(rule.across.condition, "covariance", learnt.pattern_edf))
