"""The prior on the coefficients: S, whose variances the data choose, and the weak prior h."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._prior import defaults
from cfmodel._prior.design import Bordered
from cfmodel._prior.model import REGRESSIONS, Model
from cfmodel._prior.normal import Factoriser, Normal, tidy
from cfmodel._prior.weak_prior import SdPrior, Weak, WeakPrior


@dataclass(frozen=True)
class Ridges:
    """S for m's coefficients or for the shape's: a fixed diagonal, plus each block's over its sd².

    A block of features has a diagonal of ones, and a grouping term has one or two sparse matrices.
    """

    fixed: Array
    members: Array  # (blocks of features, features)
    matrices: tuple[Any, ...]  # each of shape (levels, levels)
    owners: tuple[tuple[str, int], ...]  # each matrix's regression, and its place among the groups
    priors: SdPrior
    sds: Array  # of the blocks of features, and then of the matrices
    held: Array  # the sds that tuning leaves alone
    floors: Array | float = 0.0  # and what it keeps the others above
    factorise: Factoriser = field(default_factory=Factoriser)
    factorise_prior: Factoriser = field(default_factory=Factoriser)

    @cached_property
    def diagonal(self) -> Array:
        return self.fixed + self.sds[: len(self.members)] ** -2 @ self.members

    @cached_property
    def level_blocks(self) -> list[Any]:
        pairs = zip(self.matrices, self.sds[len(self.members) :], strict=True)
        return [matrix * sd**-2 for matrix, sd in pairs]

    @cached_property
    def levels(self) -> Any:
        return tidy(sum(self.level_blocks[1:], self.level_blocks[0])) if self.matrices else None

    def of_groups(self, regression: str) -> Array:
        """Which of `sds` are those of the groups' effects on a regression."""
        return np.array(
            [False] * len(self.members) + [name == regression for name, _ in self.owners]
        )

    @property
    def of_plain_groups(self) -> Array:
        """Which of `sds` are those of a grouping term that is not a map."""
        alone = [self.owners.count(owner) == 1 for owner in self.owners]
        return np.array([False] * len(self.members) + alone)

    def __matmul__(self, vector: Array) -> Array:
        dense = self.diagonal * vector[: len(self.fixed)]
        return np.r_[dense, self.levels @ vector[len(self.fixed) :]] if self.matrices else dense

    def error(self, information: Bordered) -> Normal:
        return Normal.of(information.plus(self.diagonal, self.levels), self.factorise)

    def freedom(self, error: Normal) -> float:
        """The effective number of coefficients."""
        free = len(self.fixed) - self.diagonal @ error.cov.diagonal()
        return free + len(error.coupling) - error.trace(self.levels) if self.matrices else free

    def tuned(self, information: Bordered, target: Array) -> Ridges:
        """Fellner-Schall updates, for the log likelihood bᵀ target - ½ bᵀ information b.

        See Wood and Fasiolo (2017), Biometrics 73, 1071-1081.
        """
        ridges, steps = self, []
        for _ in range(0 if self.held.all() else 2 if self.matrices else defaults.PENALTY_UPDATES):
            energy, freedom = ridges.energy_and_freedom(information, target)
            ratio = (energy + self.priors.rise) / (freedom + self.priors.fall(ridges.sds))
            steps.append(np.where(self.held, 0, np.log(ratio) / 2))
            if self.matrices and len(steps) == 2:  # each is dear, so sum their geometric series
                rate = np.clip(steps[1] * steps[0] / (steps[0] ** 2 + 1e-300), 0, 0.75)
                steps[1] = steps[1] / (1 - rate)
            # Far from the optimum the quadratic model can promise any size of effect.
            lowest = np.maximum(self.sds / defaults.FASTEST_CHANGE, self.floors)
            bounds = lowest, self.sds * defaults.FASTEST_CHANGE
            ridges = replace(self, sds=np.clip(ridges.sds * np.exp(steps[-1]), *bounds))
            if not self.matrices and np.abs(steps[-1]).max() < 0.02:
                break
        return ridges

    def energy_and_freedom(self, information: Bordered, target: Array) -> tuple[Array, Array]:
        """Each block's penalty at the optimum, and what it would be on average under its sd."""
        error, precision = self.error(information), self.sds[: len(self.members)] ** -2
        solution = error.solve(target)
        dense, levels = solution[: len(self.fixed)], solution[len(self.fixed) :]
        energy = self.members @ np.square(dense) * precision
        freedom = self.members @ np.maximum(1 / self.diagonal - error.cov.diagonal(), 0) * precision
        if not self.matrices:
            return energy, freedom
        prior, blocks = self.factorise_prior(self.levels).inverse, self.level_blocks
        used = [max(prior.multiply(block).sum() - error.trace(block), 0) for block in blocks]
        return np.r_[energy, [levels @ (block @ levels) for block in blocks]], np.r_[freedom, used]


@dataclass(frozen=True)
class Penalty:
    """S, β₀ and h of the objective. Without `weak`, the fit is plain maximum likelihood."""

    model: Model
    mean: Array  # β₀
    centre: Ridges
    shape: Ridges
    weak: WeakPrior | None

    @property
    def start(self) -> Array:
        return self.weak.start(self.mean) if self.weak else self.mean

    def pull(self, coefficients: Array) -> Array:
        """S (β - β₀)."""
        distance, parts = coefficients - self.mean, self.model.parts
        return np.concatenate(
            [self.centre @ distance[parts.centre], self.shape @ distance[parts.shape]]
        )

    def log_h(self, coefficients: Array) -> Weak:
        if self.weak:
            return self.weak.at(coefficients)
        size = self.model.among_shape("tails").stop
        return Weak(0.0, np.zeros(len(coefficients)), np.zeros((size, size)))


def initial_penalty(model: Model, weak: WeakPrior | None, rows: float) -> Penalty:
    """The table holds as much evidence on a regression as this many `rows`."""
    parts = model.parts
    mean, fixed = np.zeros(parts.shape.stop), np.full(parts.shape.stop, 1e-10)
    mean[parts.tails] = defaults.TAIL_STEP_MEAN
    fixed[parts.tails] = defaults.TAIL_STEP_SD**-2
    fixed[parts.skew] = defaults.SKEW_SD**-2
    plain = sum(len(block.labels) for block in model.features.blocks if not block.pooled)
    plain_rise = (rows / (defaults.ROWS_TO_POOL * max(plain, 1))) ** 2

    def ridges(names: tuple[str, ...], dense: slice) -> Ridges:
        names = names if weak else ()
        blocks = [each for name in names for each in _feature_blocks(model, name, plain_rise)]
        groups = list(_group_blocks(model, names))
        members = [np.isin(np.arange(dense.start, dense.stop), places) for places, _ in blocks]
        pairs = [prior for _, prior in blocks] + [_sd_prior(owner[0]) for owner, _ in groups]
        priors = SdPrior(*np.array(pairs).reshape(-1, 2).T)
        return Ridges(
            fixed[dense],
            np.array(members, dtype=float).reshape(len(members), dense.stop - dense.start),
            tuple(matrix for _, matrix in groups),
            tuple(owner for owner, _ in groups),
            priors,
            # Tuning falls faster than it rises, so the sds start on the large side.
            np.maximum(
                priors.scale * np.maximum(priors.rise, 1), [0] * len(blocks) + [1] * len(groups)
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
    return SdPrior(defaults.BLOCK_SCALE[name], defaults.BLOCK_RISE)


def _feature_blocks(model: Model, name: str, plain_rise: float) -> Iterator[tuple[Array, SdPrior]]:
    part, features = getattr(model.parts, name), model.features
    owners = features.owners if name == "location" else features.owners[model.shape_rows]
    for number in np.unique(owners[1:]) if part.stop > part.start else ():
        prior = _sd_prior(name)
        if name == "location" and not features.blocks[number].pooled:
            prior = prior._replace(
                rise=min(defaults.BLOCK_RISE + plain_rise, defaults.LARGEST_RISE)
            )
        yield part.start + np.flatnonzero(owners == number), prior


def _group_blocks(model: Model, names: tuple[str, ...]) -> Iterator[tuple[tuple[str, int], Any]]:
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
