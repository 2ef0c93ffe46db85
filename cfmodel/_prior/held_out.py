"""The prior that each unit would have, were it left out of the fit: one Newton step toward it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._numerics.special import quadratic_forms
from cfmodel._prior import defaults
from cfmodel._prior.fit import Solution
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.model import Predictors
from cfmodel._prior.objective import UnitScores
from cfmodel._tables.threads import map_in_order

T = TypeVar("T")


class Influence(NamedTuple):
    """What each unit's absence does to its own m."""

    move: Array
    growth: Array  # of Var m, as a share of it

    def take(self, rows: Array) -> Influence:
        return Influence(self.move[rows], self.growth[rows])

    def removed(self, at: Predictors, variance: Array) -> tuple[Predictors, Array]:
        return at._replace(location=at.location + self.move), variance + variance[1] * self.growth


def pilot_influence(solution: Solution) -> Influence:
    chunks = zip(solution.chunks, solution.on_pilot.scores, strict=True)
    return Influence(*np.hstack([_influence(solution, matrix, own) for (_, matrix), own in chunks]))


def _influence(solution: Solution, matrix: Array, own: UnitScores) -> Influence:
    if not solution.model.free_location:
        return Influence(*np.zeros((2, matrix.shape[1])))
    error = quadratic_forms(solution.location_cov, matrix)
    growth = 1 / np.maximum(1 - error * own.information, 0.01)
    move = -solution.model.scale * error * growth * own.score["location"]
    return Influence(move, growth - 1)


def held_out(
    fitted: FittedPrior, solution: Solution, loss: Callable[[Units, Predictors, Array], T]
) -> list[T]:
    """`loss` of each chunk of the pilot, at `FittedPrior.at` with each unit left out of the fit."""

    def of_chunk(place: int) -> T:
        units, matrix = solution.chunks[place]
        own = solution.on_pilot.scores[place]
        at = _shape_without_each(fitted, solution, matrix, own)
        at, variance = _influence(solution, matrix, own).removed(at, fitted.variance(matrix))
        return loss(units, fitted.settled(at, matrix), variance)

    return list(map_in_order(of_chunk, range(len(solution.chunks))))


def _shape_without_each(
    fitted: FittedPrior, solution: Solution, matrix: Array, own: UnitScores
) -> Predictors:
    model, shape = fitted.model, slice(fitted.model.parts.location.stop, None)
    rows = model.shape_features(matrix)
    coefficients = np.empty((len(fitted.coefficients), matrix.shape[1]))
    coefficients[model.parts.tails] = own.tails
    for name in rows.keys() & own.score:
        np.multiply(own.score[name], rows[name], out=coefficients[getattr(model.parts, name)])
    moves = solution.cov[shape, shape] @ coefficients[shape]
    # As in the fit, the quadratic model is trusted for one step's length.
    if max(moves.max(), -moves.min()) > defaults.LONGEST_STEP:
        moves /= np.maximum(np.abs(moves).max(axis=0) / defaults.LONGEST_STEP, 1)
    coefficients[model.parts.location] = fitted.coefficients[model.parts.location, None]
    np.subtract(fitted.coefficients[shape, None], moves, out=coefficients[shape])
    return model.predictors(coefficients, matrix)
