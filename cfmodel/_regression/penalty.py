"""A normal penalty on a regression's coefficients, whose variances the data choose."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._regression.laplace import Factoriser, Laplace, canonical_csr
from cfmodel._regression.matrix import Bordered
from cfmodel._tuning import regression as tuning


class SdPrior(NamedTuple):
    """The density s^power (1 + s / scale)^-(power + 1) of log s, for a standard deviation s."""

    scale: Array | float
    power: Array | float

    def at(self, sd: Array) -> tuple[Array, Array, Array]:
        """The log density, its slope in log s, and minus its second derivative."""
        decay = self.decay(sd)
        value = self.power * np.log(sd) - (self.power + 1) * np.log1p(sd / self.scale)
        return value, self.power - decay, decay * self.scale / (sd + self.scale)

    def decay(self, sd: Array) -> Array:
        """How far the slope is below `power`."""
        return (self.power + 1) * sd / (sd + self.scale)


@dataclass(frozen=True)
class RidgePenalty:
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
        return (
            canonical_csr(sum(self.level_blocks[1:], self.level_blocks[0]))
            if self.matrices
            else None
        )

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

    def error(self, information: Bordered) -> Laplace:
        return Laplace.of(information.plus(self.diagonal, self.levels), self.factorise)

    def edf(self, error: Laplace) -> float:
        """The effective number of coefficients."""
        free = len(self.fixed) - self.diagonal @ error.cov.diagonal()
        return free + len(error.coupling) - error.trace(self.levels) if self.matrices else free

    def tuned(self, information: Bordered, target: Array) -> RidgePenalty:
        """Fellner-Schall updates, for the log likelihood bᵀ target - ½ bᵀ information b.

        See Wood and Fasiolo (2017), Biometrics 73, 1071-1081.
        """
        ridges, steps = self, []
        for _ in range(0 if self.held.all() else 2 if self.matrices else tuning.PENALTY_UPDATES):
            quadratic_form, edf = ridges.penalties_and_edf(information, target)
            ratio = (quadratic_form + self.priors.power) / (edf + self.priors.decay(ridges.sds))
            steps.append(np.where(self.held, 0, np.log(ratio) / 2))
            if self.matrices and len(steps) == 2:  # each is dear, so sum their geometric series
                rate = np.clip(steps[1] * steps[0] / (steps[0] ** 2 + 1e-300), 0, 0.75)
                steps[1] = steps[1] / (1 - rate)
            # Far from the optimum the quadratic model can promise any size of effect.
            lowest = np.maximum(self.sds / tuning.FASTEST_CHANGE, self.floors)
            bounds = lowest, self.sds * tuning.FASTEST_CHANGE
            ridges = replace(self, sds=np.clip(ridges.sds * np.exp(steps[-1]), *bounds))
            if not self.matrices and np.abs(steps[-1]).max() < 0.02:
                break
        return ridges

    def penalties_and_edf(self, information: Bordered, target: Array) -> tuple[Array, Array]:
        """Each block's penalty at the optimum, and what it would be on average under its sd."""
        error, precision = self.error(information), self.sds[: len(self.members)] ** -2
        solution = error.solve(target)
        dense, levels = solution[: len(self.fixed)], solution[len(self.fixed) :]
        quadratic_form = self.members @ np.square(dense) * precision
        edf = self.members @ np.maximum(1 / self.diagonal - error.cov.diagonal(), 0) * precision
        if not self.matrices:
            return quadratic_form, edf
        prior, blocks = self.factorise_prior(self.levels).inverse, self.level_blocks
        used = [max(prior.multiply(block).sum() - error.trace(block), 0) for block in blocks]
        return np.r_[quadratic_form, [levels @ (block @ levels) for block in blocks]], np.r_[
            edf, used
        ]
