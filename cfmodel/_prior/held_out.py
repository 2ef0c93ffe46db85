"""The prior that each unit would have, were it left out of the fit: one Newton step toward it."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._numerics.special import dot
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.fitted import FittedPrior, LocalPrior
from cfmodel._prior.model import Predictors, shape_scores
from cfmodel._regression.matrix import ModelMatrix

_TRUST_RADIUS = 1.5  # the quadratic model holds this far in any coefficient of the shape


def without_each(
    fitted: FittedPrior, family: Family, units: Units, *, shape: bool = True
) -> LocalPrior:
    """Without `shape`, only m forgets the unit."""
    model, designs = fitted.model, fitted.model.designs(units)
    local = fitted.parameters_at(family, units, designs)
    at, error = local.at, local.error / model.scale**2
    evidence = Evidence(family, model, at, units, local.shared)
    if model.free_location:
        growth = 1 / np.maximum(1 - error * evidence.information, 0.01)
        move = model.scale * error * growth * evidence.scores["location"][0]
        at = at._replace(location=at.location - move)
        local = local._replace(error=local.error * growth)
    if shape:
        at = _shape_without_each(fitted, at, designs.shape, evidence.scores)
    return local._replace(at=fitted.limited(at))


def _shape_without_each(
    fitted: FittedPrior, at: Predictors, design: ModelMatrix, by_part: dict[str, Array]
) -> Predictors:
    model, error = fitted.model, fitted.error.shape
    scores = shape_scores(model, design, by_part)
    moves = error.cov @ error.reduced(scores)
    moves /= np.maximum(np.abs(moves).max(axis=0) / _TRUST_RADIUS, 1)

    def move(name: str) -> Array:
        own = moves[model.among_shape(name)]
        if not model.grouped_shape:
            return dot(own, design.dense[: len(own)])
        rows = shape_scores(model, design, {name: np.ones((1, len(at.odds)))})
        return dot(moves, error.reduced(rows))

    if model.grouped_shape:
        at = at.less(*fitted.level_influence(design, by_part))
    at = at.less(move("spread"), move("odds"), move("side") if "side" in model.moved_by else 0.0)
    width, skew, tails = (moves[model.among_shape(name)] for name in ("width", "skew", "tails"))
    return at._replace(
        width=at.width - width.sum(axis=0),
        skew=at.skew - skew.sum(axis=0),
        tails=at.tails - tails,
    )
