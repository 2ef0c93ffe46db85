"""The error in the prior's coefficients, from which marginal and joint answers both come."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior import defaults
from cfmodel._prior.fit import Solution
from cfmodel._prior.normal import Normal
from cfmodel._prior.objective import Point, objective, positive
from cfmodel._prior.passes import on_chunks

# Nodes lie half a step of the ladder apart in log τ², so that their components coincide.
NODE_STEP = np.log(defaults.LADDER_RATIO)


@dataclass(frozen=True)
class Nodes:
    """Quadrature for the overall τ: weighted moves of t's intercept, and of η's along with it."""

    steps: Array  # in units of `NODE_STEP`
    odds: Array
    weights: Array

    @classmethod
    def single(cls) -> Nodes:
        return cls(np.zeros(1, dtype=int), np.zeros(1), np.ones(1))

    def __len__(self) -> int:
        return len(self.steps)


@dataclass(frozen=True)
class PriorError:
    """Quadrature for τ, and Laplace's method for the rest."""

    centre: Normal  # of m's coefficients, given the shape but for τ
    shape: Normal  # given m
    nodes: Nodes
    # The shape's error with m free to follow it, as multiples of independent standard normals:
    shape_root: Array  # in the shape's coefficients, but for its levels
    follow: Array  # and in m's

    @cached_property
    def centre_root(self) -> Array:
        return _root(self.centre.cov)

    @property
    def size(self) -> int:
        """The number of the groups' effects: first those on m, and then those on the shape."""
        return len(self.centre.coupling) + len(self.shape.coupling)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Of the effects' own errors."""
        return np.vstack([normal.factor.draw(count, rng) for normal, _ in self._with_levels])

    def variances(self, combinations: Any) -> Array:
        each = [
            normal.factor.variances(combinations[:, part]) for normal, part in self._with_levels
        ]
        return np.sum(each, axis=0)

    @property
    def _with_levels(self) -> list[tuple[Normal, slice]]:
        count = len(self.centre.coupling)
        both = (self.centre, slice(count)), (self.shape, slice(count, None))
        return [each for each in both if each[0].has_levels]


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
    root = _root(invert_symmetric(curvature))
    return PriorError(point.centre_error, point.shape_error, Nodes.single(), root, follow @ root)


def with_nodes(family: Family, solution: Solution, error: PriorError) -> tuple[Array, PriorError]:
    """The coefficients and their error, averaged over τ. All the rows must be in memory."""
    coefficients, nodes = solution.means, _nodes(family, solution)
    if len(nodes) < 2:
        return coefficients, error
    steps, log_weights, odds, centres, covs = map(np.array, zip(*nodes, strict=True))
    weights = np.maximum(np.exp(log_weights - log_weights.max()) - defaults.NEGLIGIBLE, 0)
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
    log_prior += ridges.factorise_prior(ridges.levels).logdet if ridges.matrices else 0
    squares = distance @ (point.totals.information @ distance + ridges @ distance)
    of_m = 0.5 * (point.centre_error.log_precision - log_prior - squares)  # Savage and Dickey
    # The likelihood is nearly quadratic in c₀², and its slope there balances h's.
    weak, own = point.penalty.log_h(coefficients), model.among_shape("width").start
    slope = -weak.gradient[model.parts.width.start]
    bend = 1 / np.square(error.shape_root[own]).sum() - weak.curvature[own, own] + slope
    chance = special.expit([of_m, np.log(defaults.ZERO_ODDS) - slope - max(bend, 0) / 2]).prod()
    return max(float(chance) - defaults.NEGLIGIBLE, 0.0)


def _nodes(family: Family, solution: Solution) -> list[_Node]:
    """The fitted τ, and its neighbours on each side for as long as they have any weight."""
    model, fitted, cutoff = solution.model, solution.coefficients, np.log(defaults.NEGLIGIBLE)
    spread, odds, centre = model.parts.spread.start, model.parts.odds.start, model.parts.centre
    rows, here, own = (
        partial(on_chunks, family, model, solution.chunks),
        solution.point,
        odds - spread,
    )

    def node(step: int, point: Point) -> _Node:
        by_centre, by_odds = point.slope[centre], point.slope[odds]
        bend = max(abs(point.shape_curvature[own, own]), 0.1)
        move, toward = np.clip(by_odds / bend, -1, 1), point.centre_error.solve(by_centre)
        log_weight = point.value + 0.5 * (toward @ by_centre + move * by_odds - np.log(bend))
        log_weight += toward @ point.restriction[centre]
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
            coefficients[[spread, odds]] += step * NODE_STEP, shift
            if not (point := objective(rows, here.penalty, coefficients, here.assumed)).is_finite:
                break
            found = node(step, point)
            last, shift = shift, found.odds
            if abs(shift - last) < 0.2:
                break
        return found

    # With many rows the quadratic model shows, without a pass over them, that one node is enough.
    cov = invert_symmetric(here.shape_information.dense[np.ix_([0, own], [0, own])])
    if 0.5 * NODE_STEP**2 / cov[0, 0] > -3 * cutoff:
        return []
    nodes = [node(0, here)]
    for direction in (-1, 1):
        shift, rise = nodes[0].odds, np.clip(direction * NODE_STEP * cov[0, 1] / cov[0, 0], -1, 1)
        for step in range(direction, direction * (defaults.MOST_NODES + 1), direction):
            found = refitted(step, shift + rise)
            if not (found and found.log_weight > max(each.log_weight for each in nodes) + cutoff):
                break
            nodes.append(found)
            shift, rise = found.odds, found.odds - shift
    return nodes


def _root(cov: Array) -> Array:
    """A square root whose columns do not depend on the sizes of the rows."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
