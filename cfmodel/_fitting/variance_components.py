"""Standard deviations between units and between groups, by the restricted likelihood alone.

The fit's own are kept off zero by their priors, which suits intervals for units but overstates a
spread that may be nil. Here one scoring step takes the priors out again. Satterthwaite's chi-square
gives the interval, and the test for no variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._fitting.solve import Solution
from cfmodel._prior.error import VarianceComponent
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.model import Predictors, PriorModel, shape_scores
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.matrix import Bordered
from cfmodel._regression.penalty import RidgePenalty
from cfmodel._tuning import prior as tuning

_STEP = 1e-5  # in a log variance


class _Scoring(NamedTuple):
    """Of some variances, each in units of its fitted value."""

    names: list[tuple[str, int]]
    sds: Array
    edfs: Array
    score: Array
    information: Array
    extra_variance: Array  # what adds to each one's variance


def unit_sds(family: Family, model: PriorModel, at: Predictors) -> Array:
    """Between units of equal covariates, on the link scale."""
    variance = model.scale**2 * model.moments(at)[1]
    return np.sqrt(variance if model.is_mixture else family.classical(at.location, variance)[1])


def variance_components(
    family: Family, solution: Solution, count: int
) -> tuple[VarianceComponent, ...]:
    """Of the units, and then of each grouping term in each regression. There are `count` rows."""
    point, parts = solution.point, solution.model.parts
    centre, wider = _of_groups(
        solution, point.penalty.centre, point.sums.information, point.centre_error, parts.centre
    )
    shape, _ = _of_groups(
        solution, point.penalty.shape, point.shape_information, point.shape_error, parts.shape
    )
    return (*_matched(_with_units(family, solution, count, centre, wider)), *_matched(shape))


def _of_groups(
    solution: Solution, ridges: RidgePenalty, information: Bordered, error: Laplace, part: slice
) -> tuple[_Scoring, list[Laplace]]:
    """Also the error when each term's variance is a little larger."""
    model, names = solution.model, list(dict.fromkeys(ridges.owners))
    effects = solution.means[part][len(ridges.fixed) :]
    owns = np.array([[owner == name for owner in ridges.owners] for name in names], dtype=float)
    owns = owns.reshape(len(names), len(ridges.owners))
    sizes = np.array([len(model.features.groups[group]) for _, group in names])

    def edfs(ridges: RidgePenalty, error: Laplace) -> Array:
        return sizes - owns @ [error.trace(block) for block in ridges.level_blocks]

    edf, growth, wider, sds = edfs(ridges, error), np.zeros((len(names),) * 2), [], []
    for number, (own, name) in enumerate(zip(owns, names, strict=True)):
        factors = np.r_[np.ones(len(ridges.members)), np.exp(own * _STEP / 2)]
        larger = replace(ridges, sds=ridges.sds * factors)
        wider.append(larger.error(information))
        growth[number] = (edfs(larger, wider[-1]) - edf) / _STEP
        levels = ridges.levels_of(name)
        # A map is one of a kind, so its sd is that of its own areas' effects.
        seen = effects[levels].var() + error.factor.inverse.diagonal()[levels].mean()
        sds.append(np.sqrt(seen) if own.sum() > 1 else own @ ridges.sds[len(ridges.members) :])
        if (widths := ridges.groups[name[1]].widths) is not None:  # far levels count in full
            sds[-1] = np.sqrt(sds[-1] ** 2 + np.mean(effects[levels] ** 2 * (1 - widths**-2)))
    quadratic_form = owns @ [effects @ (block @ effects) for block in ridges.level_blocks]
    fisher = np.diag(edf) / 2 - (growth + growth.T) / 4
    # An sd that rests on its floor is the optimum of an earlier stage, where its prior balanced it.
    power = (ridges.priors.power - ridges.priors.decay(ridges.sds))[len(ridges.members) :]
    resting = owns @ (ridges.sds <= ridges.floors)[len(ridges.members) :] > 0
    score = np.where(resting, -owns @ power, quadratic_form - edf) / 2
    # The two stages' disagreement then counts as error.
    extra_variance = np.square(
        ((quadratic_form - edf) / 2 - score) / np.maximum(fisher.diagonal(), 1e-80)
    )
    if any(group.series for group in ridges.groups):
        extra_variance += _from_rates(ridges, error, solution.means[part], owns)
    return _Scoring(names, np.array(sds), edf, score, fisher, extra_variance), wider


def _from_rates(ridges: RidgePenalty, error: Laplace, means: Array, owns: Array) -> Array:
    """What the error in the series' rates adds to the variance of each term's log variance."""
    information, count = replace(ridges, holds_rates=False).information(error, means), owns.shape[1]
    added = np.linalg.inv(information)[:count, :count] - np.linalg.inv(information[:count, :count])
    return 4 * (owns @ added.diagonal()) / owns.sum(axis=1)


def _with_units(
    family: Family, solution: Solution, count: int, groups: _Scoring, wider: list[Laplace]
) -> _Scoring:
    """The units' extra variance is what the error in the rest of the shape adds."""
    model, point = solution.model, solution.point
    chunks = solution.chunks if model.features.groups else [solution.sample]
    sums = np.zeros(2 + len(wider))
    for units, designs in chunks:
        at = model.predictors(solution.coefficients, designs)
        evidence = Evidence(family, model, at, units)
        prior_share = evidence.prior_share
        leverage = np.zeros(len(units))
        growth = np.zeros((0, len(units)))
        if point.assumed_error:
            each = [error.variances(designs.centre) for error in (point.centre_error, *wider)]
            leverage, *others = np.array(each) * evidence.information
            growth = (np.reshape(others, (-1, len(units))) - leverage) / _STEP
        left = np.maximum(1 - leverage, 0)
        sums += np.r_[
            prior_share @ left,
            prior_share**2 @ np.maximum(left - growth.sum(0), left**2),
            growth @ prior_share,
        ]
    sums *= count / sum(len(units) for units, _ in chunks)
    information = np.zeros((len(sums) - 1,) * 2)
    information[0] = sums[1:] / 2
    information[:, 0] = sums[1:] / 2
    information[1:, 1:] = groups.information
    # At the optimum the likelihood's slope balances h's.
    score = -point.penalty.log_h(solution.coefficients).gradient[model.parts.spread.start]
    sd, extra_variance = _unit_sd(family, solution)
    sds = np.r_[sd, model.scale * groups.sds]
    joined = (
        [("unit", 0), *groups.names],
        sds,
        np.r_[sums[0], groups.edfs],
        np.r_[score, groups.score],
    )
    return _Scoring(*joined, information, np.r_[extra_variance, groups.extra_variance])


def _unit_sd(family: Family, solution: Solution) -> tuple[float, float]:
    model, point, designs = solution.model, solution.point, solution.sample[1]
    at = model.predictors(solution.coefficients, designs)
    sds = unit_sds(family, model, at)
    if not model.is_mixture:
        return float(sds.mean()), 0.0

    def slope(**moved: Array) -> Array:
        return (unit_sds(family, model, at._replace(**moved)) - sds) / _STEP

    slopes = {"spread": sds[None] / 2, "odds": slope(odds=at.odds + _STEP)[None]}
    steps = _STEP * np.eye(len(at.tails))
    slopes["tails"] = np.array([slope(tails=at.tails + step[:, None]) for step in steps])
    if "skew" in model.moved_by:
        slopes["skew"] = slope(skew=at.skew + _STEP)[None]
    gradient = (
        2 * point.shape_error.reduced(shape_scores(model, designs.shape, slopes)).sum(1) / sds.sum()
    )
    own = 1 / point.shape_information.dense[0, 0]
    return float(sds.mean()), max(float(gradient @ point.shape_error.cov @ gradient - own), 0)


def _matched(scoring: _Scoring) -> list[VarianceComponent]:
    names, sds, edfs, score, information, extra_variance = scoring
    if not names:
        return []
    edfs = np.maximum(edfs, 1e-40)  # single trials, for one, say nothing of a spread
    own = np.clip(information.diagonal(), 1e-80, edfs / 2)
    freedom = np.maximum(edfs**2 / (2 * own), 0.5)
    others = information - np.diag(information.diagonal())
    own = own + tuning.CONFOUNDED * (len(names) > 1)
    values, vectors = np.linalg.eigh(others / np.sqrt(np.outer(own, own)) + np.eye(len(own)))
    root = np.sqrt(np.maximum(values, 1e-4))[:, None] * vectors.T * np.sqrt(own)
    inverse = np.linalg.inv(root)
    variance = np.square(inverse).sum(axis=1) + extra_variance
    # Each step is taken with the other variances at their best values of zero or more.
    best = optimize.nnls(root, inverse.T @ score + root.sum(axis=1))[0] - 1
    steps = np.where(best > -1, best, np.minimum((score - others @ best) / own, -1))
    share = np.minimum(np.sqrt(2 / (freedom * variance)), 1)
    fields = sds, edfs, 1 + share * steps, share, 2 / (variance * share**2)
    rows = zip(names, *(field.tolist() for field in fields), strict=True)
    return [VarianceComponent(*name, *values) for name, *values in rows]
