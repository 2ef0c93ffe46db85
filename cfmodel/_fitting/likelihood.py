"""Add up the units' evidence over chunks of rows, in terms of the prior's coefficients."""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._families.base import Family
from cfmodel._prior.evidence import Curvatures, Evidence
from cfmodel._prior.model import REGRESSIONS, ModelMatrices, PriorModel, shape_scores
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.matrix import Bordered, ModelMatrix
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order
from cfmodel._tuning import prior as tuning

Chunk = tuple[Units, ModelMatrices]


class LikelihoodSums(NamedTuple):
    """Sums over units. "The shape" is every coefficient but m's."""

    loglik: Any
    gradient: Any
    # Minus the Hessian, in three blocks.
    centre: Any
    mixed: Any  # (m's coefficients, the shape's but for its levels)
    shape: Any
    with_levels: Any  # a positive definite stand-in for the last block, if the shape has levels
    information: Any  # Hₘ: a positive definite stand-in for the first block
    reml_gradient: Any  # the gradient of -½ log |Hₘ + S|
    leverage: Any  # its sum over the units, by the error in m that was assumed
    inflated_rows: Any
    bias_gradient: Any  # what the gradient in m gains over the error in the groups' effects


def likelihood_sums(
    family: Family,
    model: PriorModel,
    coefficients: Array,
    error: Laplace | None,
    units: Units,
    designs: ModelMatrices,
    *,
    curved: bool = True,
) -> LikelihoodSums:
    """`error` is that of m's coefficients. Without it the REML term is left out.

    Unless `curved`, whatever needs second derivatives is left at zero.
    """
    shared, own = error.variance_parts(designs.centre) if error else (None, 0.0)
    variance = None if shared is None else shared + own
    at = model.predictors(coefficients, designs)
    evidence = Evidence(family, model, at, units, shared)
    by_part = {"location": designs.centre} | dict.fromkeys(REGRESSIONS[1:], designs.shape)
    information = Bordered.of(np.zeros((0, 0)))
    if model.free_location:
        information = designs.centre.scaled(np.sqrt(evidence.information)).gram()
    if not curved:
        first = evidence.loglik.sum(), _gradient(model, by_part, evidence.scores)
        return LikelihoodSums(*first, 0, 0, 0, 0, information, 0, 0, evidence.inflated_rows, 0)
    leverage = np.zeros(0) if variance is None else variance * evidence.information
    reml_gradient = evidence.information_slopes(leverage) if error else {}
    curvatures, bias_gradient = evidence.curvatures(), np.zeros(model.parts.centre.stop)
    if np.any(own) and not family.link.signed:
        bias = family.link_bias(at.location, model.scale**2 * own) / model.scale
        bias_gradient = -designs.centre.sums(evidence.information * bias)
    return LikelihoodSums(
        evidence.loglik.sum(),
        _gradient(model, by_part, evidence.scores),
        *_curvatures(model, by_part, evidence, curvatures),
        _with_levels(model, designs.shape, curvatures) if model.grouped_shape else 0,
        information,
        _gradient(model, by_part, reml_gradient),
        leverage.sum(),
        evidence.inflated_rows,
        bias_gradient,
    )


def _gradient(
    model: PriorModel, designs: dict[str, ModelMatrix], scores: dict[str, Array]
) -> Array:
    gradient = np.zeros(model.parts.shape.stop)
    for name, values in scores.items():
        if name in designs:
            gradient[model.parts.of(name)] = designs[name].sums(values[0])
        else:
            gradient[getattr(model.parts, name)] = values.sum(axis=1)
    return gradient


def _curvatures(
    model: PriorModel, designs: dict[str, ModelMatrix], evidence: Evidence, curvatures: Curvatures
) -> tuple[Bordered, Array, Array]:
    parts, design = model.parts, designs["location"]
    size = parts.tails.stop - parts.spread.start
    centre, mixed = Bordered.of(np.zeros((0, 0))), np.zeros((parts.centre.stop, size))
    shape = np.zeros((size, size))
    for (a, b), weights in curvatures.items():
        if a == b == "location":
            centre = _centre_curvature(design, weights[0], evidence)
            continue
        columns = model.among_shape(b)
        if a == "location":
            mixed[:, columns] = design.sums(designs[b].dense * weights if b in designs else weights)
            continue
        if a in designs:
            block = designs[a].dense @ (designs[b].dense * weights if b in designs else weights).T
        elif b in designs:
            block = weights @ designs[b].dense.T
        else:
            block = weights if a == "tails" else weights.sum(axis=1)
        shape[model.among_shape(a), columns] = block
        shape.T[model.among_shape(a), columns] = block
    return centre, mixed, shape


def _with_levels(model: PriorModel, shape: ModelMatrix, curvatures: Curvatures) -> Bordered:
    """The shape's information, from the positive part of each row's curvature in each regression.

    That overstates it a little, so small groups get effects only if they plainly differ. Squared
    scores would understate it, and let the groups fit their own noise.
    """
    first, *others = (
        shape_scores(model, shape, {name: np.sqrt(np.maximum(curvatures[name, name], 0))}).gram()
        for name in model.shape_regressions
    )
    return sum(others, first)


def _centre_curvature(design: ModelMatrix, weights: Array, evidence: Evidence) -> Bordered:
    if design.levels is None:
        return Bordered.of(design.sums(design.dense * weights))
    positive = np.maximum(weights, tuning.LEAST_CURVATURE * evidence.information)
    return design.scaled(np.sqrt(positive)).gram()


def in_chunks(model: PriorModel, units: Units) -> list[Chunk]:
    """Long chunks, whose arithmetic threads can share without waiting on each other."""
    count = 1 if len(units) <= 2 * CHUNK_ROWS else 2 * -(-len(units) // (6 * CHUNK_ROWS))
    size = max(-(-len(units) // count), model.features.level_count)
    chunks = units.blocks(size)
    return list(map_in_order(lambda chunk: (chunk, model.designs(chunk)), chunks))


def on_chunks(
    family: Family,
    model: PriorModel,
    chunks: list[Chunk],
    coefficients: Array,
    error: Laplace | None,
    curved: bool = True,
) -> LikelihoodSums:
    def sums(chunk: Chunk) -> Sums:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
            return likelihood_sums(family, model, coefficients, error, *chunk, curved=curved)

    with np.errstate(all="ignore"):
        return LikelihoodSums(*reduce(add_sums, map_in_order(sums, chunks)))
