"""A normal penalty on a regression's coefficients, whose variances the data choose."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._regression.features import CurveBlock, Features, LinearBlock
from cfmodel._regression.groups import GroupBlock
from cfmodel._regression.laplace import Factoriser, Laplace, canonical_csr
from cfmodel._regression.matrix import Bordered
from cfmodel._regression.pool import Pool
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import regression as tuning


class Penalised(NamedTuple):
    """One of the regressions that share a penalty."""

    name: str
    start: int  # of its coefficients, among the dense ones
    rows: Array  # the features that it uses
    prior: SdPrior  # of each block's sd
    # The prior for plain terms, if they are to keep their own however many there are.
    plain_prior: SdPrior | None = None
    curve_start: float | None = None  # of a curve's sd, if it is not to start as the others do


@dataclass(frozen=True)
class RidgePenalty:
    """The precision S: a fixed diagonal, plus each block's matrix over its sd², plus the pools'.

    A block of features has a diagonal of ones, and a grouping term has one or two sparse matrices.
    """

    fixed: Array
    members: Array  # (blocks of features, features)
    pools: tuple[Pool, ...]
    groups: tuple[GroupBlock, ...]  # with the rates of their series, as tuned so far
    grouped: tuple[str, ...]  # the regressions that they act on, in the order of the levels
    priors: SdPrior
    sds: Array  # of the blocks of features, and then of the matrices
    held: Array  # the sds that tuning leaves alone
    floors: Array | float = 0.0  # and what it keeps the others above
    holds_rates: bool = False
    factorise: Factoriser = field(default_factory=Factoriser)
    factorise_prior: Factoriser = field(default_factory=Factoriser)

    @cached_property
    def diagonal(self) -> Array:
        diagonal = self.fixed + self.sds[: len(self.members)] ** -2 @ self.members
        for pool in self.pools:
            diagonal[pool.places] += 1 / pool.variances
        return diagonal

    @cached_property
    def owners(self) -> list[tuple[str, int]]:
        """Each matrix's regression, and its place among the groups."""
        numbers = [number for number, group in enumerate(self.groups) for _ in group.penalties]
        return [(name, number) for name in self.grouped for number in numbers]

    @cached_property
    def level_blocks(self) -> list[Any]:
        matrices = [matrix for group in self.groups for matrix in group.penalties]
        each = self.owners, matrices * len(self.grouped), self.sds[len(self.members) :]
        return [self._placed(owner, one * sd**-2) for owner, one, sd in zip(*each, strict=True)]

    @cached_property
    def levels(self) -> Any:
        blocks = self.level_blocks
        return canonical_csr(sum(blocks[1:], blocks[0])) if blocks else None

    def levels_of(self, owner: tuple[str, int]) -> slice:
        """Where a grouping term's effects on one regression lie among the levels."""
        sizes, (name, number) = [*map(len, self.groups)], owner
        first = self.grouped.index(name) * sum(sizes) + sum(sizes[:number])
        return slice(first, first + sizes[number])

    def of_groups(self, regression: str) -> Array:
        """Which of `sds` are those of the groups' effects on a regression."""
        return np.array(
            [False] * len(self.members) + [name == regression for name, _ in self.owners]
        )

    @property
    def of_plain_groups(self) -> Array:
        """Which of `sds` are those of a grouping term that is neither a map nor a series."""
        plain = [self.groups[number].is_plain for _, number in self.owners]
        return np.array([False] * len(self.members) + plain)

    def __matmul__(self, vector: Array) -> Array:
        dense = self.diagonal * vector[: len(self.fixed)]
        return np.r_[dense, self.levels @ vector[len(self.fixed) :]] if self.owners else dense

    def error(self, information: Bordered) -> Laplace:
        return Laplace.of(information.plus(self.diagonal, self.levels), self.factorise)

    def edf(self, error: Laplace) -> float:
        """The effective number of coefficients."""
        free = len(self.fixed) - self.diagonal @ error.cov.diagonal()
        return free + len(error.coupling) - error.trace(self.levels) if self.owners else free

    def tuned(
        self, information: Bordered, target: Array, *, once: bool = False, near: Array | None = None
    ) -> RidgePenalty:
        """Toward the best variances for the log likelihood bᵀ target - ½ bᵀ information b.

        The updates are Fellner and Schall's; see Wood and Fasiolo (2017), Biometrics 73, 1071-1081.
        They cannot learn a series' rate, so beside a series the groups take Newton's step.
        With `once` there is one update, for an information that holds only nearby. With `near`,
        the groups' effects stay within a step of those coefficients: where the likelihood is nearly
        linear in an effect, the model's optimum and the sd would otherwise raise each other.
        """
        if self.held.all() and not self.pools:
            return self
        penalty, steps, newton = self, [], any(group.series for group in self.groups)
        # Far from the optimum the quadratic model can promise any size of effect.
        fastest = tuning.FASTEST_CHANGE
        lowest, highest = np.maximum(self.sds / fastest, self.floors), self.sds * fastest
        for _ in range(1 if newton or once else 2 if self.owners else tuning.PENALTY_UPDATES):
            error = penalty.error(information)
            solution = error.solve(target)
            if near is not None and self.owners:
                effects, most = slice(len(self.fixed), None), tuning.LONGEST_NEWTON_STEP
                solution[effects] = near[effects] + np.clip((solution - near)[effects], -most, most)
            quadratic_form, edf = penalty.penalties_and_edf(error, solution)
            ratio = (quadratic_form + self.priors.power) / (edf + self.priors.decay(penalty.sds))
            steps.append(np.where(self.held, 0, np.log(ratio) / 2))
            if self.owners and len(steps) == 2:  # each is dear, so sum their geometric series
                rate = np.clip(steps[1] * steps[0] / (steps[0] ** 2 + 1e-300), 0, 0.75)
                steps[1] = steps[1] / (1 - rate)
            groups = self.groups
            if newton:
                own = slice(len(self.members), None)
                steps[-1][own], groups = self._newton(error, solution, (quadratic_form - edf)[own])
            sds = np.clip(penalty.sds * np.exp(steps[-1]), lowest, highest)
            pools = tuple(
                pool.updated(solution, error.cov.diagonal()).near(first, fastest)
                for pool, first in zip(penalty.pools, self.pools, strict=True)
            )
            before, penalty = penalty, replace(self, sds=sds, pools=pools, groups=groups)
            change = np.concatenate([steps[-1], np.log(penalty.diagonal / before.diagonal) / 2])
            if not self.owners and np.abs(change).max() < tuning.SETTLED:
                break
        return penalty

    def penalties_and_edf(self, error: Laplace, solution: Array) -> tuple[Array, Array]:
        """Each block's penalty at the optimum, and what it would be on average under its sd."""
        dense, levels = solution[: len(self.fixed)], solution[len(self.fixed) :]
        precision = self.sds[: len(self.members)] ** -2
        quadratic_form = self.members @ np.square(dense) * precision
        edf = self.members @ np.maximum(1 / self.diagonal - error.cov.diagonal(), 0) * precision
        if not self.owners:
            return quadratic_form, edf
        forms = [levels @ (block @ levels) for block in self.level_blocks]
        used = [max(self._expected_form(error, block), 0) for block in self.level_blocks]
        return np.r_[quadratic_form, forms], np.r_[edf, used]

    def information(self, error: Laplace, solution: Array) -> Array:
        """On the log sds of the matrices, and then on the log rates, with their priors.

        It is the average of the observed and the expected information (Gilmour, Thompson and
        Cullis, 1995), which needs no trace. With Dⱼ = -½ ∂S / ∂θⱼ, effects b and posterior
        precision H, that is 2 (Dⱼ b)ᵀ (S⁻¹ - H⁻¹) Dₖ b.
        """
        count, own = len(self.fixed), slice(len(self.members), None)
        blocks = (*self.level_blocks, *self._rate_blocks.values())
        moved = np.column_stack([block @ solution[count:] for block in blocks])
        padded = np.vstack([np.zeros((count, len(blocks))), moved])
        of_data = 2 * moved.T @ (self._prior_factor.solve(moved) - error.solve(padded)[count:])
        # An sd or a rate that the data hardly bound rests where they balance its prior's power.
        of_sds = (2 * self.priors.power + self.priors.at(self.sds)[2])[own]
        return of_data + np.diag(np.r_[of_sds, self._rates + tuning.RATE_POWER])

    def _newton(
        self, error: Laplace, solution: Array, scores: Array
    ) -> tuple[Array, tuple[GroupBlock, ...]]:
        """The steps in the matrices' log sds, whose `scores` are known, and the moved groups."""
        own, levels = slice(len(self.members), None), solution[len(self.fixed) :]
        of_rates = [
            levels @ (block @ levels) - self._expected_form(error, block)
            for block in self._rate_blocks.values()
        ]
        of_sds = scores + (self.priors.power - self.priors.decay(self.sds))[own]
        score = np.r_[of_sds, tuning.RATE_POWER - self._rates + of_rates]
        stuck = self.held[own] | ((self.sds <= self.floors)[own] & (of_sds < 0))
        free = np.r_[~stuck, np.ones(len(of_rates), dtype=bool)]
        step, information = np.zeros(len(score)), self.information(error, solution)
        step[free] = np.linalg.solve(information[np.ix_(free, free)], score[free])
        step /= max(np.abs(step).max() / tuning.LONGEST_NEWTON_STEP, 1)
        groups = list(self.groups)
        rates = self._rates * np.exp(step[len(scores) :])
        for number, rate in zip(self._rate_blocks, rates, strict=True):
            groups[number] = groups[number].with_rate(float(rate))
        return step[: len(scores)], tuple(groups)

    @cached_property
    def _rate_blocks(self) -> dict[int, Any]:
        """-½ ∂S / ∂ log rate, for each series that is tuned, by its place among the groups."""
        blocks: dict[int, Any] = {}
        for owner, sd in zip(self.owners, self.sds[len(self.members) :], strict=True):
            if (series := self.groups[owner[1]].series) and not self.holds_rates:
                block = self._placed(owner, series.precision_slope() * (-0.5 * sd**-2))
                blocks[owner[1]] = blocks.get(owner[1], 0) + block
        return blocks

    @property
    def _rates(self) -> Array:
        each = (self.groups[number].series for number in self._rate_blocks)
        return np.array([series.rate for series in each if series])

    @cached_property
    def _prior_factor(self) -> Any:
        return self.factorise_prior(self.levels)

    def _expected_form(self, error: Laplace, block: Any) -> float:
        """Of the fitted effects, on average: their covariance is the prior's less the error's."""
        return float(self._prior_factor.inverse.multiply(block).sum() - error.trace(block))

    def _placed(self, owner: tuple[str, int], matrix: Any) -> Any:
        """A grouping term's matrix, within one over all the levels."""
        size, own = len(self.grouped) * sum(map(len, self.groups)), self.levels_of(owner)
        starts = np.pad(matrix.indptr, (own.start, size - own.stop), mode="edge")
        return sparse.csr_array((matrix.data, matrix.indices + own.start, starts), (size, size))


def build_penalty(
    features: Features, regressions: Sequence[Penalised], fixed: Array, *, grouped: bool
) -> RidgePenalty:
    """A start. If the groups act, the levels' coefficients follow in the regressions' order."""
    blocks, priors, pools, starts = [], [], [], []
    for regression in regressions:
        for places, prior, is_pool in _feature_blocks(features, regression):
            if is_pool:
                pools.append(Pool.start(places, prior))
            else:
                blocks.append(np.isin(np.arange(len(fixed)), places))
                priors.append(prior)
                owner = features.owners[regression.rows[places[0] - regression.start]]
                curved = isinstance(features.blocks[owner], CurveBlock)
                # From a small sd, long tails can explain a steep trend and keep it small.
                large = prior.scale * max(prior.power, 1) / 2
                starts.append((curved and regression.curve_start) or large)
    acted_on = regressions if grouped else ()
    groups = features.groups if acted_on else ()
    priors += [each.prior for each in acted_on for group in groups for _ in group.penalties]
    prior = SdPrior(*np.array(priors).reshape(-1, 2).T)
    return RidgePenalty(
        fixed,
        np.array(blocks, dtype=float).reshape(len(blocks), len(fixed)),
        tuple(pools),
        groups,
        tuple(each.name for each in acted_on),
        prior,
        np.r_[starts, np.maximum(prior.scale, 1)[len(starts) :] / 2],
        held=np.zeros(len(priors), dtype=bool),
    )


def _feature_blocks(
    features: Features, regression: Penalised
) -> Iterator[tuple[Array, SdPrior, bool]]:
    """The places of each block's coefficients, the prior of their sd, and whether they are a pool.

    With an sd each, a third of any number of useless terms would be fitted to their noise. So many
    plain terms form one pool.
    """
    owners = features.owners[regression.rows]
    blocks = {number: features.blocks[number] for number in np.unique(owners[owners >= 0])}
    plain = [number for number, block in blocks.items() if not block.pooled]
    if regression.plain_prior is None and len(plain) > tuning.POOLED_TERMS:
        yield regression.start + np.flatnonzero(np.isin(owners, plain)), regression.prior, True
        blocks = {number: block for number, block in blocks.items() if block.pooled}
    for number, block in blocks.items():
        prior = (None if block.pooled else regression.plain_prior) or regression.prior
        is_pool = isinstance(block, LinearBlock) and block.is_pool
        yield regression.start + np.flatnonzero(owners == number), prior, is_pool
