"""A fitted rule: what a method has learnt, from which any unit's posterior follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cfmodel._base.shared import Interval, LevelEffects, LevelError, Loadings
from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior, moments_of
from cfmodel._score.tweedie import Basis, tweedie
from cfmodel._tables.threads import CHUNK_ROWS, map_in_order


class Estimate(NamedTuple):
    distribution: Distribution  # on the reported scale
    floored: Array  # the fitted variance was too small to believe
    guarded: Array  # the fitted mean was too far out to believe


class Expansion(NamedTuple):
    basis: Basis
    coefficients: Array


class Predictor(NamedTuple):
    """What one term adds to one part of the prior: `coefficients @ matrix(x)`."""

    matrix: Callable[[Array], Array]  # from `Units.x` to shape (coefficients, n)
    coefficients: Array
    cov: Array


class Rule(ABC):
    @property
    def null(self) -> float | str | None:
        """The value at which the prior has a point mass, or the name of a column of them."""
        return None

    @property
    def sides(self) -> str:
        """How real effects divide about the null, as the option says it."""
        return "equal"

    def nulls(self, units: Units) -> Array:
        """Each unit's null; zero if the prior has none."""
        return units.nulls(self.null)

    def prior(self, family: Family, units: Units) -> Prior | None:
        """Each unit's fitted prior, if the method has one."""
        return None

    def predictors(self, term: int) -> dict[str, Predictor] | None:
        """The parts that a term acts on, of "location", "spread", "null" and "side".

        None if the method has no one regression for its prior.
        """
        return None

    def held_out_prior(self, family: Family, units: Units) -> Prior | None:
        """The prior that each fitted unit would have, had the fit not seen it."""
        return None

    def held_out_loss(self, family: Family, units: Units) -> tuple[Array, Array]:
        """Of fitted units, for a rule that has a `held_out_prior`."""
        prior = self.held_out_prior(family, units)
        assert prior is not None
        return held_out_loss(family, units, prior)

    def loadings(self, family: Family, units: Units) -> Loadings | None:
        """How each posterior moves with the error in the prior; None if the rule cannot say."""
        return None

    @property
    def level_error(self) -> LevelError | None:
        """None if the model has no groups."""
        return None

    def standard_deviations(self, alpha: float) -> dict[int | None, Interval] | None:
        """On the link scale: between units under None, and each grouping term's by its number."""
        return None

    def correlations(self) -> dict[int, tuple[float, float]]:
        """For each series, by its term's number: the correlation, and the step that it is for."""
        return {}

    def level_effects(self, term: int) -> dict[str, LevelEffects] | None:
        """A grouping term's effects on each of the parts that it acts on."""
        return None

    def without_error(self) -> Rule:
        """The rule with its fitted centre taken as known."""
        return self

    @abstractmethod
    def base(self, family: Family, units: Units) -> Mixture:
        """The posterior under the base marginal, on the conjugate scale."""

    def expansion(self, family: Family, units: Units) -> Expansion | None:
        return None

    @property
    def design_labels(self) -> tuple[str, ...]:
        return ("anchor",)

    def estimate(self, family: Family, units: Units) -> Estimate:
        return plain_estimate(family.report(self.base(family, units)))

    @property
    def for_vague(self) -> Rule | None:
        """The rule that gives the prior, for units without information; None if there is none."""
        return self

    def design(self, family: Family, units: Units) -> tuple[Array, Array]:
        """The score's columns, the base's first, and their slopes in y; shape (columns, n)."""
        score, slope = tweedie(family).score(units, moments_of(self.base(family, units)))
        expansion = self.expansion(family, units)
        if expansion is None:
            return score[None], slope[None]
        z, w = tweedie(family).score_basis(expansion.basis, units.y)
        return np.vstack([score, z]), np.vstack([slope, w])

    def score(self, family: Family, units: Units) -> tuple[Array, Array]:
        score, slope = tweedie(family).score(units, moments_of(self.base(family, units)))
        if expansion := self.expansion(family, units):
            z, w = tweedie(family).score_basis(expansion.basis, units.y)
            return score + expansion.coefficients @ z, slope + expansion.coefficients @ w
        return score, slope

    def log_mgfs(self, family: Family, units: Units, points: Array) -> Array:
        """Theorem 2 at each point t: the integral of the score from y to y + φt."""
        base, expansion = self.base(family, units), self.expansion(family, units)
        results = np.array([tweedie(family).log_mgf(base, t) for t in points])
        if expansion:
            basis, coefficients = expansion
            start = coefficients @ basis.values(units.y)
            for t, result in zip(points, results, strict=True):
                end = units.y + np.where(
                    np.isfinite(result), tweedie(family).dispersion(units) * t, 0
                )
                result += coefficients @ basis.values(end) - start
        return results


def plain_estimate(distribution: Distribution) -> Estimate:
    nothing = np.zeros(len(distribution.mean), dtype=bool)
    return Estimate(distribution, nothing, nothing)


def held_out_loss(family: Family, units: Units, prior: Prior) -> tuple[Array, Array]:
    """The losses under priors that were fitted without their own units."""
    return family.loss(units, lambda at: moments_of(family.posterior(at, prior)))


def held_out_losses(rule: Rule, family: Family, units: Units) -> tuple[Array, Array]:
    """The same for a rule's own units."""
    of_chunk = partial(rule.held_out_loss, family)
    return join_losses(list(map_in_order(of_chunk, units.blocks(2 * CHUNK_ROWS))))


def join_losses(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
