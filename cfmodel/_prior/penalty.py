"""The prior on the coefficients: S, whose variances the data choose, and the weak prior h."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from cfmodel._base.units import Array
from cfmodel._families.base import Family
from cfmodel._prior import defaults
from cfmodel._prior.design import Bordered
from cfmodel._prior.model import REGRESSIONS, Model
from cfmodel._prior.normal import Factoriser, Normal, tidy


class SdPrior(NamedTuple):
    """The density s^rise (1 + s / scale)^-(rise + 1) of log s, for a standard deviation s."""

    scale: Array | float
    rise: Array | float

    def at(self, sd: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope in log s, and minus its second derivative."""
        fall = self.fall(sd)
        value = self.rise * np.log(sd) - (self.rise + 1) * np.log1p(sd / self.scale)
        return value, self.rise - fall, fall * self.scale / (sd + self.scale)

    def fall(self, sd: Array) -> Array:
        """How far the slope is below `rise`."""
        return (self.rise + 1) * sd / (sd + self.scale)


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

    def __matmul__(self, vector: Array) -> Array:
        dense = self.diagonal * vector[: len(self.fixed)]
        return np.r_[dense, self.levels @ vector[len(self.fixed) :]] if self.matrices else dense

    def error(self, information: Bordered) -> Normal:
        return Normal.of(information.plus(self.diagonal, self.levels), self.factorise)

    def freedom(self, error: Normal) -> float:
        """The effective number of coefficients."""
        free = len(self.fixed) - self.diagonal @ error.cov.diagonal()
        return free + len(error.coupling) - error.trace(self.levels) if self.matrices else free

    def tuned(self, information: Bordered, target: Array, updates: int) -> Ridges:
        """Fellner-Schall updates, for the log likelihood bᵀ target - ½ bᵀ information b.

        See Wood and Fasiolo (2017), Biometrics 73, 1071-1081.
        """
        ridges = self
        for _ in range(0 if self.held.all() else updates):
            energy, freedom = ridges._energy_and_freedom(information, target)
            ratio = (energy + self.priors.rise) / (freedom + self.priors.fall(ridges.sds))
            change = np.where(self.held, 1, np.sqrt(ratio))
            # Far from the optimum the quadratic model can promise any size of effect.
            sds = np.minimum(ridges.sds * change, defaults.FASTEST_RISE * self.sds)
            last, ridges = ridges.sds, replace(self, sds=sds)
            if np.abs(sds / last - 1).max() < 0.02:
                break
        return ridges

    def _energy_and_freedom(self, information: Bordered, target: Array) -> tuple[Array, Array]:
        error, precision = self.error(information), self.sds[: len(self.members)] ** -2
        dense, levels = np.split(error.solve(target), [len(self.fixed)])
        energy = self.members @ np.square(dense) * precision
        freedom = self.members @ np.maximum(1 / self.diagonal - error.cov.diagonal(), 0) * precision
        if not self.matrices:
            return energy, freedom
        prior, blocks = self.factorise_prior(self.levels).inverse, self.level_blocks
        used = [max(prior.multiply(block).sum() - error.trace(block), 0) for block in blocks]
        return np.r_[energy, [levels @ (block @ levels) for block in blocks]], np.r_[freedom, used]


@dataclass(frozen=True)
class Penalty:
    """S, β₀ and h of the objective. Without `active`, the fit is plain maximum likelihood."""

    model: Model
    mean: Array  # β₀
    centre: Ridges
    shape: Ridges
    spike_counts: tuple[float, float]
    jeffreys: Callable[[float], tuple[float, float]]
    active: bool

    @property
    def start(self) -> Array:
        """β₀, with π and c₀ where h would have them."""
        start = self.mean.copy()
        start[self.model.parts.odds][:1] = np.log(np.divide(*self.spike_counts))
        start[self.model.parts.width] = 2 * np.log(np.prod(defaults.SPIKE_WIDTH))
        return start

    def pull(self, coefficients: Array) -> Array:
        """S (β - β₀)."""
        distance, parts = coefficients - self.mean, self.model.parts
        return np.r_[self.centre @ distance[parts.centre], self.shape @ distance[parts.shape]]

    def typical(self, coefficients: Array) -> tuple[float, Array, Array]:
        """log h, its gradient, and the diagonal of minus its Hessian."""
        value, gradient, curvature = 0.0, *np.zeros((2, len(coefficients)))
        model, parts = self.model, self.model.parts
        priors = [(parts.spread.start, SdPrior(1.0, defaults.TAU_RISE))] * self.active
        if model.spike == "narrow":
            priors.append((parts.width.start, SdPrior(*defaults.SPIKE_WIDTH)))
        for place, prior in priors:  # the coefficient is the log of a variance
            log_density, slope, bend = prior.at(np.exp(coefficients[place] / 2))
            value += float(log_density)
            gradient[place], curvature[place] = slope / 2, bend / 4
        if self.active and model.free_location:
            log_prior, rise = self.jeffreys(model.centre + model.scale * coefficients[0])
            value, gradient[0] = value + log_prior, rise * model.scale
        if model.skewed:
            place, cost = parts.skew.start, defaults.SKEW_COST
            skew = coefficients[place]
            value, gradient[place] = value - cost * skew**4, -4 * cost * skew**3
            curvature[place] = 12 * cost * skew**2
        if model.is_mixture:
            place, (spikes, effects) = parts.odds.start, self.spike_counts
            odds, share = coefficients[place], special.expit(coefficients[place])
            value += spikes * special.log_expit(odds) + effects * special.log_expit(-odds)
            gradient[place] = spikes - (spikes + effects) * share
            curvature[place] = (spikes + effects) * share * (1 - share)
        return value, gradient, curvature


def initial_penalty(model: Model, family: Family, rows: float, active: bool) -> Penalty:
    parts = model.parts
    mean, fixed = np.zeros(parts.shape.stop), np.full(parts.shape.stop, 1e-10)
    mean[parts.tails] = defaults.TAIL_STEP_MEAN
    mean[parts.tails.stop - len(model.slabs) : parts.tails.stop] = defaults.SLAB_STEP_MEAN
    fixed[parts.tails] = defaults.TAIL_STEP_SD**-2
    fixed[parts.skew] = defaults.SKEW_SD**-2
    plain = sum(len(block.labels) for block in model.features.blocks if not block.pooled)
    plain_rise = (rows / (defaults.ROWS_TO_POOL * max(plain, 1))) ** 2

    def ridges(names: tuple[str, ...], dense: slice) -> Ridges:
        names = names if active else ()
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
            np.asarray(priors.scale * priors.rise),
            np.zeros(len(pairs), dtype=bool),
        )

    return Penalty(
        model,
        mean,
        ridges(REGRESSIONS[:1], parts.location),
        ridges(REGRESSIONS[1:], slice(parts.spread.start, parts.tails.stop)),
        defaults.SPIKE_COUNTS[(model.spike or "narrow") if family.link.signed else "rates"],
        family.jeffreys,
        active,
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
