"""The error in the fitted prior: integrate over τ and m."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import moments_of
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior import defaults
from cfmodel._prior.fit import Solution, on_chunks
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.objective import Totals
from cfmodel._prior.stated_noise import overstatement
from cfmodel._tables.training import Training

# Nodes lie half a step of the ladder apart in log τ², so that their components coincide.
_NODE_STEP = np.log(defaults.LADDER_RATIO)


class _Node(NamedTuple):
    """The posterior of m's coefficients at one value of τ, and that value's log weight."""

    place: int
    log_weight: float
    mean: Array
    cov: Array


def plug_in(training: Training, solution: Solution) -> FittedPrior:
    """The prior at the fitted τ."""
    model = solution.model
    regressions = np.hstack(
        [model.predictors(solution.coefficients, matrix)[:3] for _, matrix in solution.chunks]
    )
    reach = np.array([training.family.link.reach, 1, 1])
    limits = np.array([regressions.min(axis=1) - reach, regressions.max(axis=1) + reach])
    level_variances = np.array(
        [
            _level_variance(solution, number) if training.terms[block.term].kind == "random" else 0
            for number, block in enumerate(model.features.blocks)
        ],
        dtype=float,
    )
    same = np.eye(len(model.ladder) + len(model.slabs))
    return FittedPrior(
        model, solution.coefficients, solution.cov, limits, level_variances, model.ladder, same
    )


def _level_variance(solution: Solution, block: int) -> float:
    """How much more units vary across the levels of a pooled factor than within a typical one."""
    model, penalty = solution.model, solution.penalty
    between = dict(zip(penalty.blocks, penalty.sds, strict=True)).get(("location", block), 0.0)
    matrix = np.hstack([matrix for _, matrix in solution.chunks])
    within = model.moments(model.predictors(solution.coefficients, matrix))[1].mean()
    matrix[model.features.slices[block]] = 0
    typical = model.moments(model.predictors(solution.coefficients, matrix))[1].mean()
    return float(between**2 + max(within - typical, 0))


def integrated(training: Training, solution: Solution) -> FittedPrior:
    """The prior averaged over the posterior of its overall τ, with m refitted at each node."""
    model, location = solution.model, solution.model.parts.location
    nodes = _nodes(training, solution)
    weights = special.softmax([node.log_weight for node in nodes])
    weights = np.maximum(weights / weights.max() - defaults.NEGLIGIBLE, 0)
    weights /= weights.sum()
    coefficients, cov = solution.coefficients.copy(), solution.cov.copy()
    if len(nodes) > 1:
        coefficients[location] = mean = weights @ [node.mean for node in nodes]
        spreads = [node.cov + np.outer(node.mean - mean, node.mean - mean) for node in nodes]
        cov[location, location] = np.tensordot(weights, spreads, 1)

    count, slabs = len(model.ladder), len(model.slabs)
    places = np.array([node.place for node in nodes])[weights > 0]
    half_steps = places[:, None] + 2 * defaults.LADDER_POWERS
    distinct, rows = np.unique(half_steps, return_inverse=True)
    spreading = np.zeros((len(distinct) + slabs, count + slabs))
    spreading[rows.reshape(half_steps.shape), np.arange(count)] = weights[weights > 0, None]
    spreading[-slabs:, -slabs:] = np.eye(slabs)

    # Var m is about σ² edf(m) / n, and a τ² of zero has the standard error σ² √(2 edf(τ) / n).
    edf = 1 - solution.penalty.ridge * np.diag(solution.cov)
    of_m, of_tau = (max(edf[part].sum(), 1) for part in (location, model.parts.spread))
    unresolved = defaults.UNRESOLVED * np.sqrt(2 * training.census.ordinary * of_tau) / of_m
    fitted = replace(
        plug_in(training, solution),
        coefficients=coefficients,
        cov=cov,
        ladder=defaults.LADDER_RATIO ** (distinct / 2),
        spreading=spreading,
        unresolved=float(unresolved) * model.free_location,
        at_zero=_chance_of_zero(solution, coefficients, cov) if model.skewed else 0.0,
    )
    if solution.noise is None or model.spike == "point":
        return fitted
    units, matrix = solution.sample
    posterior = moments_of(fitted.on(training.family, units, matrix).posterior)
    found = overstatement(solution.noise.coefficients, units, matrix, posterior)
    return replace(fitted, overstated=found)


def _chance_of_zero(solution: Solution, coefficients: Array, cov: Array) -> float:
    """That the centre of the effects is zero everywhere, at even odds (Savage and Dickey's ratio).

    Otherwise a drift of m that is inside its own error would give every null a confident sign.
    """
    model, location = solution.model, solution.model.parts.location
    distance, cov = coefficients[location].copy(), cov[location, location]
    distance[0] += model.centre / model.scale
    precisions = np.r_[1, solution.penalty.ridge[location][1:]]
    log_ratio = np.linalg.slogdet(cov)[1] + np.log(precisions).sum()
    chance = special.expit(-0.5 * (log_ratio + distance @ invert_symmetric(cov) @ distance))
    return max(float(chance) - defaults.NEGLIGIBLE, 0.0) * defaults.SUREST_ZERO


def _nodes(training: Training, solution: Solution) -> list[_Node]:
    """The fitted τ, and its neighbours on each side for as long as they have any weight."""
    model, penalty, fitted = solution.model, solution.penalty, solution.coefficients
    location, place = model.parts.location, model.parts.spread.start

    def node(steps: int, coefficients: Array, sums: Totals) -> _Node:
        ridge, start = penalty.ridge[location], coefficients[location]
        precision = sums.information + np.diag(ridge)
        cov, gradient = invert_symmetric(precision), sums.gradient[location] - ridge * start
        laplace = 0.5 * (gradient @ cov @ gradient - np.linalg.slogdet(precision)[1])
        log_weight = sums.loglik + penalty.value(coefficients) + laplace
        return _Node(steps, float(log_weight), start + cov @ gradient, cov)

    nodes, cutoff = [node(0, fitted, solution.on_pilot)], np.log(defaults.NEGLIGIBLE)
    # With many rows the quadratic model shows, without a pass over them, that one node is enough.
    fall = 0.5 * _NODE_STEP**2 * solution.on_pilot.curvature[place, place]
    for direction in (-1, 1) if training.pilot_is_whole and -fall > 3 * cutoff else ():
        coefficients = fitted.copy()
        for steps in direction * np.arange(1, defaults.MOST_NODES + 1):
            coefficients[place] = fitted[place] + steps * _NODE_STEP
            sums = on_chunks(training, model, solution.chunks, coefficients, solution.location_cov)
            found = node(int(steps), coefficients, sums)
            if not found.log_weight > max(each.log_weight for each in nodes) + cutoff:
                break
            nodes.append(found)
    return nodes
