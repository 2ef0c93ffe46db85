"""From the objective's maximum to a `FittedPrior`, which is averaged over the error in it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Family, moments_of
from cfmodel._fitting.objective import Iterate, objective, positive
from cfmodel._fitting.passes import on_chunks
from cfmodel._fitting.solve import Solution
from cfmodel._fitting.stated_noise import overstatement
from cfmodel._fitting.variance_components import variance_components
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior.error import Nodes, PriorError, symmetric_root
from cfmodel._prior.fitted import FittedPrior
from cfmodel._tables.training import Training
from cfmodel._tuning import prior as tuning


def plug_in(training: Training, solution: Solution) -> FittedPrior:
    """The prior at the fitted τ."""
    model, family, chunks = solution.model, training.family, solution.chunks
    at = np.hstack(
        [model.predictors(solution.coefficients, designs).fitted for _, designs in chunks]
    )
    reach = np.array([family.link.reach, 1, 1, 1])
    limits = np.array([at.min(axis=1) - reach, at.max(axis=1) + reach])
    found = variance_components(family, solution, training.census.ordinary)
    fitted = FittedPrior(model, solution.means, laplace_error(solution), limits, found)
    if not model.features.groups:
        return fitted
    marks = [model.features.fingerprints(units) for units, _ in chunks]
    return replace(fitted, members=np.unique(np.concatenate(marks)), members_by_covariates=True)


def integrated(training: Training, solution: Solution) -> FittedPrior:
    """The prior averaged over τ, and over whether m is zero. Overstated noise widens it."""
    model, family, fitted = solution.model, training.family, plug_in(training, solution)
    if training.pilot_is_whole or model.features.groups:
        coefficients, error = with_nodes(family, solution, fitted.error)
        fitted = replace(fitted, coefficients=coefficients, error=error)
    if "skew" in model.moved_by:
        chance = chance_of_zero(solution, fitted.coefficients, fitted.error)
        fitted = replace(fitted, at_zero=chance, zero_width=tuning.NEGLIGIBLE)
    if not family.is_gaussian or model.has_null:
        return fitted
    units, designs = solution.sample
    posterior = moments_of(fitted.on(family, units, designs).posterior)
    return replace(fitted, overstated=overstatement(units, designs.centre.dense, posterior))


class _Node(NamedTuple):
    """The other coefficients' posterior at one value of τ, and that value's log weight."""

    step: int
    log_weight: float
    odds: float
    centre: Array
    cov: Array


def laplace_error(solution: Solution) -> PriorError:
    """At the fitted τ."""
    point = solution.point
    follow = point.profile[1]
    curvature = positive(point.profile_curvature) + np.diag(point.penalty.shape.diagonal)
    root = symmetric_root(invert_symmetric(curvature))
    return PriorError(point.centre_error, point.shape_error, Nodes.single(), root, follow @ root)


def with_nodes(family: Family, solution: Solution, error: PriorError) -> tuple[Array, PriorError]:
    """The coefficients and their error, averaged over τ. All the rows must be in memory."""
    coefficients, nodes = solution.means, _nodes(family, solution)
    if len(nodes) < 2:
        return coefficients, error
    steps, log_weights, odds, centres, covs = map(np.array, zip(*nodes, strict=True))
    weights = np.maximum(np.exp(log_weights - log_weights.max()) - tuning.NEGLIGIBLE, 0)
    weights /= weights.sum()
    centre, mean = solution.model.parts.centre, weights @ centres
    coefficients[centre] = mean + solution.point.to_mean[centre]
    if not error.centre.has_levels:
        cov = np.tensordot(weights, covs, 1) + (centres - mean).T * weights @ (centres - mean)
        error = replace(error, centre=replace(error.centre, cov=cov))
    used = weights > 0
    return coefficients, replace(error, nodes=Nodes(steps[used], odds[used], weights[used]))


def chance_of_zero(solution: Solution, coefficients: Array, error: PriorError) -> float:
    """That the spike is a point at zero: m is zero everywhere, and c₀ is too.

    Otherwise a drift of m that is inside its own error would give every null a confident sign.
    """
    model, point = solution.model, solution.point
    distance, ridges = coefficients[model.parts.centre].copy(), point.penalty.centre
    distance[0] += model.centre / model.scale
    log_prior = np.log(ridges.diagonal[1:]).sum()
    log_prior += ridges.factorise_prior(ridges.levels).logdet if ridges.owners else 0
    squares = distance @ (point.sums.information @ distance + ridges @ distance)
    of_m = 0.5 * (point.centre_error.log_precision - log_prior - squares)  # Savage and Dickey
    # The likelihood is nearly quadratic in c₀², and its slope there balances h's.
    weak, own = point.penalty.log_h(coefficients), model.among_shape("width").start
    slope = -weak.gradient[model.parts.width.start]
    hessian = 1 / np.square(error.shape_root[own]).sum() - weak.curvature[own, own] + slope
    chance = special.expit([of_m, np.log(tuning.ZERO_ODDS) - slope - max(hessian, 0) / 2]).prod()
    return max(float(chance) - tuning.NEGLIGIBLE, 0.0)


def _nodes(family: Family, solution: Solution) -> list[_Node]:
    """The fitted τ, and its neighbours on each side for as long as they have any weight."""
    model, fitted, cutoff = solution.model, solution.coefficients, np.log(tuning.NEGLIGIBLE)
    spread, odds, centre = model.parts.spread.start, model.parts.odds.start, model.parts.centre
    rows, here, own = (
        partial(on_chunks, family, model, solution.chunks),
        solution.point,
        odds - spread,
    )

    # Nodes lie half a step of the ladder apart in log τ, so that their components coincide.
    spacing = np.log(tuning.LADDER_RATIO)

    def node(step: int, point: Iterate) -> _Node:
        by_centre, by_odds = point.mode_gradient[centre], point.mode_gradient[odds]
        hessian = max(abs(point.shape_curvature[own, own]), 0.1)
        move, toward = np.clip(by_odds / hessian, -1, 1), point.centre_error.solve(by_centre)
        log_weight = point.value + 0.5 * (toward @ by_centre + move * by_odds - np.log(hessian))
        log_weight += toward @ point.reml_gradient[centre]
        moved, mode = (
            point.coefficients[odds] + move - fitted[odds],
            point.coefficients[centre] + toward,
        )
        return _Node(step, log_weight, moved, mode, point.centre_error.cov)

    def refitted(step: int, shift: float) -> _Node | None:
        """Smaller effects are more common ones, and one step would overshoot along that ridge."""
        found = None
        for _ in range(4):
            coefficients = fitted.copy()
            coefficients[[spread, odds]] += step * spacing, shift
            if not (
                point := objective(rows, here.penalty, coefficients, here.assumed_error)
            ).is_finite:
                break
            found = node(step, point)
            last, shift = shift, found.odds
            if abs(shift - last) < 0.2:
                break
        return found

    # With many rows the quadratic model shows, without a pass over them, that one node is enough.
    cov = invert_symmetric(here.shape_information.dense[np.ix_([0, own], [0, own])])
    if 0.5 * spacing**2 / cov[0, 0] > -3 * cutoff:
        return []
    nodes = [node(0, here)]
    for direction in (-1, 1):
        shift, rise = nodes[0].odds, np.clip(direction * spacing * cov[0, 1] / cov[0, 0], -1, 1)
        for step in range(direction, direction * (tuning.MOST_NODES + 1), direction):
            found = refitted(step, shift + rise)
            if not (found and found.log_weight > max(each.log_weight for each in nodes) + cutoff):
                break
            nodes.append(found)
            shift, rise = found.odds, found.odds - shift
    return nodes
