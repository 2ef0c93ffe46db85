"""The prior on the coefficients: S, whose variances the data choose, and the weak prior h."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._fitting.weak_prior import LogDensity, WeakPrior
from cfmodel._prior.model import REGRESSIONS, PriorModel
from cfmodel._regression.penalty import RidgePenalty, SdPrior
from cfmodel._tuning import prior as tuning


@dataclass(frozen=True)
class Penalty:
    """S, β₀ and h of the objective. Without `weak`, the fit is plain maximum likelihood."""

    model: PriorModel
    mean: Array  # β₀
    centre: RidgePenalty
    shape: RidgePenalty
    weak: WeakPrior | None

    @property
    def start(self) -> Array:
        return self.weak.start(self.mean) if self.weak else self.mean

    def gradient(self, coefficients: Array) -> Array:
        """S (β - β₀)."""
        distance, parts = coefficients - self.mean, self.model.parts
        return np.concatenate(
            [self.centre @ distance[parts.centre], self.shape @ distance[parts.shape]]
        )

    def log_h(self, coefficients: Array) -> LogDensity:
        if self.weak:
            return self.weak.at(coefficients)
        size = self.model.among_shape("tails").stop
        return LogDensity(0.0, np.zeros(len(coefficients)), np.zeros((size, size)))


def initial_penalty(model: PriorModel, weak: WeakPrior | None, rows: float) -> Penalty:
    """The table holds as much evidence on a regression as this many `rows`."""
    parts = model.parts
    mean, fixed = np.zeros(parts.shape.stop), np.full(parts.shape.stop, 1e-10)
    mean[parts.tails] = tuning.TAIL_STEP_MEAN
    fixed[parts.tails] = tuning.TAIL_STEP_SD**-2
    fixed[parts.skew] = tuning.SKEW_SD**-2
    plain = sum(len(block.labels) for block in model.features.blocks if not block.pooled)
    plain_power = (rows / (tuning.ROWS_TO_POOL * max(plain, 1))) ** 2

    def ridges(names: tuple[str, ...], dense: slice) -> RidgePenalty:
        names = names if weak else ()
        blocks = [each for name in names for each in _feature_blocks(model, name, plain_power)]
        groups = list(_group_blocks(model, names))
        members = [np.isin(np.arange(dense.start, dense.stop), places) for places, _ in blocks]
        pairs = [prior for _, prior in blocks] + [_sd_prior(owner[0]) for owner, _ in groups]
        priors = SdPrior(*np.array(pairs).reshape(-1, 2).T)
        return RidgePenalty(
            fixed[dense],
            np.array(members, dtype=float).reshape(len(members), dense.stop - dense.start),
            tuple(matrix for _, matrix in groups),
            tuple(owner for owner, _ in groups),
            priors,
            # Tuning falls faster than it rises, so the sds start on the large side.
            np.maximum(
                priors.scale * np.maximum(priors.power, 1), [0] * len(blocks) + [1] * len(groups)
            )
            / 2,
            np.zeros(len(pairs), dtype=bool),
        )

    return Penalty(
        model,
        mean,
        ridges(REGRESSIONS[:1], parts.location),
        ridges(REGRESSIONS[1:], slice(parts.spread.start, parts.tails.stop)),
        weak,
    )


def _sd_prior(name: str) -> SdPrior:
    return SdPrior(tuning.BLOCK_SCALE[name], tuning.BLOCK_POWER)


def _feature_blocks(
    model: PriorModel, name: str, plain_power: float
) -> Iterator[tuple[Array, SdPrior]]:
    part, features = getattr(model.parts, name), model.features
    owners = features.owners if name == "location" else features.owners[model.shape_rows]
    for number in np.unique(owners[1:]) if part.stop > part.start else ():
        prior = _sd_prior(name)
        if name == "location" and not features.blocks[number].pooled:
            prior = prior._replace(
                power=min(tuning.BLOCK_POWER + plain_power, tuning.LARGEST_POWER)
            )
        yield part.start + np.flatnonzero(owners == number), prior


def _group_blocks(
    model: PriorModel, names: tuple[str, ...]
) -> Iterator[tuple[tuple[str, int], Any]]:
    features, acting = (
        model.features,
        model.free_location if "location" in names else model.grouped_shape,
    )
    size = features.level_count * len(names)
    for order, name in enumerate(names if acting else ()):
        for number, group in enumerate(features.groups):
            first = order * features.level_count + features.level_starts[number]
            for matrix in map(sparse.coo_array, group.penalties()):
                places = matrix.row + first, matrix.col + first
                yield (name, number), sparse.csr_array((matrix.data, places), (size, size))
