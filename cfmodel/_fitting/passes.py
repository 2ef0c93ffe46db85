"""Pass over rows in memory, and start the objective on them."""

from __future__ import annotations

from functools import reduce

import numpy as np

from cfmodel._base.units import Array, Sums, Units, add_sums
from cfmodel._families.base import Family
from cfmodel._fitting.coefficient_prior import Penalty
from cfmodel._fitting.likelihood import LikelihoodSums, likelihood_sums
from cfmodel._fitting.newton import Optimum
from cfmodel._fitting.objective import Iterate, RowPass, objective
from cfmodel._prior.model import ModelMatrices, PriorModel
from cfmodel._regression.laplace import Laplace
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order

Chunk = tuple[Units, ModelMatrices]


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
) -> LikelihoodSums:
    def sums(chunk: Chunk) -> Sums:
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then shortened
            return likelihood_sums(family, model, coefficients, error, *chunk)

    with np.errstate(all="ignore"):
        return LikelihoodSums(*reduce(add_sums, map_in_order(sums, chunks)))


def _restricted(penalty: Penalty) -> bool:
    """Whether the objective integrates m out."""
    return penalty.weak is not None and penalty.model.free_location


def first_point(rows: RowPass, penalty: Penalty) -> Iterate:
    point = objective(rows, penalty, penalty.start, None)
    if not _restricted(penalty):
        return point
    return objective(rows, penalty, penalty.start, point.centre_error)


def continued(rows: RowPass, found: Optimum, growth: float) -> Iterate:
    """Where a fit ended, on `growth` times as many rows."""
    penalty, error = found.point.penalty, None
    if _restricted(penalty):
        error = penalty.centre.error(found.point.sums.information * growth)
    return objective(rows, penalty, found.coefficients, error)
