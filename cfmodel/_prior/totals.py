"""Add up the units' evidence, in terms of the prior's coefficients."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family
from cfmodel._prior import defaults
from cfmodel._prior.design import Bordered, Design
from cfmodel._prior.evidence import Evidence
from cfmodel._prior.model import REGRESSIONS, Model
from cfmodel._prior.normal import Normal


class Totals(NamedTuple):
    """Sums over units. "The shape" is every coefficient but m's."""

    loglik: Any
    gradient: Any
    # Minus the Hessian, in three blocks.
    centre: Any
    mixed: Any  # (m's coefficients, the shape's but for its levels)
    shape: Any
    information: Any  # Hₘ: a positive definite stand-in for the first block
    restriction: Any  # the gradient of -½ log |Hₘ + S|
    leverage: Any  # its sum over the units, by the error in m that was assumed
    blurred: Any


def totals(
    family: Family,
    model: Model,
    coefficients: Array,
    error: Normal | None,
    units: Units,
    design: Design,
    *,
    rough: bool = False,
) -> Totals:
    """`error` is that of m's coefficients. Without it there is no restriction."""
    variance = error.variances(design) if error else None
    at = model.predictors(coefficients, design)
    evidence = Evidence(family, model, at, units, variance, rough=rough)
    designs = _part_designs(model, design)
    information = Bordered.of(np.zeros((0, 0)))
    if model.free_location:
        information = design.scaled(np.sqrt(evidence.information)).gram()
    leverage = np.zeros(0) if variance is None else variance * evidence.information
    restriction = evidence.information_slopes(leverage) if error else {}
    return Totals(
        evidence.loglik.sum(),
        _gradient(model, designs, evidence.scores),
        *_curvatures(model, designs, evidence),
        information,
        _gradient(model, designs, restriction),
        leverage.sum(),
        evidence.blurred,
    )


def _part_designs(model: Model, design: Design) -> dict[str, Design]:
    shape = model.shape_design(design)
    return {"location": design, "spread": shape, "odds": shape}


def shape_scores(model: Model, design: Design, scores: dict[str, Array]) -> Design:
    """From each unit's derivatives in some parts of the shape, to those in its coefficients."""
    parts, shape, count = model.parts, model.shape_design(design), design.dense.shape[1]
    dense, levels = np.zeros((parts.tails.stop - parts.spread.start, count)), []
    for name in REGRESSIONS[1 : 2 + model.is_mixture]:
        own = shape.scaled(scores[name][0] if name in scores else np.zeros(count))
        dense[among_shape(model, name)] = own.dense
        levels += [] if own.levels is None else [own.levels]
    for name in scores.keys() - REGRESSIONS:
        dense[among_shape(model, name)] = scores[name]
    return Design(dense, sparse.hstack(levels, format="csr") if levels else None)


def _gradient(model: Model, designs: dict[str, Design], scores: dict[str, Array]) -> Array:
    gradient = np.zeros(model.parts.shape.stop)
    for name, values in scores.items():
        if name in designs:
            gradient[model.parts.of(name)] = designs[name].sums(values[0])
        else:
            gradient[getattr(model.parts, name)] = values.sum(axis=1)
    return gradient


def _curvatures(
    model: Model, designs: dict[str, Design], evidence: Evidence
) -> tuple[Bordered, Array, Bordered]:
    parts, design = model.parts, designs["location"]
    size = parts.tails.stop - parts.spread.start
    centre, mixed = Bordered.of(np.zeros((0, 0))), np.zeros((parts.centre.stop, size))
    if model.grouped_shape:
        # A level has too few rows for its observed curvature to be positive. Squared scores are.
        if model.free_location:
            centre = design.scaled(np.sqrt(evidence.information)).gram()
        return centre, mixed, shape_scores(model, design, evidence.scores).gram()
    shape = np.zeros((size, size))
    for (a, b), weights in evidence.curvatures().items():
        if a == b == "location":
            centre = _centre_curvature(design, weights[0], evidence)
            continue
        right, columns = (
            designs[b].dense * weights if b in designs else weights,
            among_shape(model, b),
        )
        if a == "location":
            mixed[:, columns] = design.sums(right)
            continue
        block = designs[a].sums(right) if a in designs else right if a == "tails" else right.sum(1)
        shape[among_shape(model, a), columns] = block
        shape.T[among_shape(model, a), columns] = block
    return centre, mixed, Bordered.of(shape)


def _centre_curvature(design: Design, weights: Array, evidence: Evidence) -> Bordered:
    if design.levels is None:
        return Bordered.of(design.sums(design.dense * weights))
    positive = np.maximum(weights, defaults.LEAST_CURVATURE * evidence.information)
    return design.scaled(np.sqrt(positive)).gram()


def among_shape(model: Model, name: str) -> slice:
    part, first = getattr(model.parts, name), model.parts.spread.start
    return slice(part.start - first, part.stop - first)
