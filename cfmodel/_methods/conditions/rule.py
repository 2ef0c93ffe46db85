"""From the rows of a long table to their posteriors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np

from cfmodel._base.across import Across, whole_units
from cfmodel._base.shared import LevelEffects, LevelError, Loadings
from cfmodel._base.units import Array, Sums, Units
from cfmodel._conditions.algebra import tiles
from cfmodel._conditions.loadings import JointPriorError, split_error
from cfmodel._conditions.posterior import TILE_NUMBERS, JointPosterior
from cfmodel._conditions.prior import Covariates, JointPrior
from cfmodel._distributions.mixture import Mixture, NormalMixture
from cfmodel._families.base import Family
from cfmodel._methods.conditions.noise import estimates_of
from cfmodel._methods.rule import Rule
from cfmodel._regression.features import Features
from cfmodel.errors import OptionError


@dataclass(frozen=True)
class ConditionsRule(Rule):
    across: Across
    features: Features
    joint: JointPrior
    shares: Array  # the mean prior weight of each component
    contrast: tuple[int, int] | None = None  # if given, a row stands for this difference
    error: JointPriorError | None = None
    t_matching: tuple[float, float] = (1.96, 5.0)  # see `estimates_of`

    @property
    def null(self) -> float | None:
        if not self.joint.has_null:
            return None
        return 0.0 if self.contrast else self.joint.origin

    def posteriors(self, rows: Units) -> Iterator[tuple[slice, JointPosterior, Array]]:
        """For some rows at a time, their units' posterior and each row's place in it."""
        prior, (units, runs) = self.joint, whole_units(rows)
        for tile in tiles(len(units), len(prior.median_se), TILE_NUMBERS):
            own = units.take(tile)
            null = prior.origin if prior.has_null else None
            estimates = estimates_of(own, prior.median_se, null, self.t_matching)
            posterior = JointPosterior(prior, estimates, covariates_of(self.features, own))
            part = slice(*np.searchsorted(runs, [tile.start, tile.stop]))
            yield part, posterior, runs[part] - tile.start

    def base(self, family: Family, units: Units) -> Mixture:
        conditions, parts = units.extra["condition"].astype(int), []
        for rows, posterior, places in self.posteriors(units):
            if self.contrast or "multipliers" in units.extra:
                parts.append(posterior.combined(self._multipliers(units, rows), places, self.null))
            else:
                parts.append(posterior.marginals(conditions[rows], places))
        return parts[0] if len(parts) == 1 else _joined(parts)

    def loadings(self, family: Family, units: Units) -> Loadings | None:
        """A row also shares its unit's own error, unless it is "apart" from every other row."""
        if self.error is None:
            return None
        size, parts = len(self.across.labels), []
        apart = units.extra.get("apart", np.full(len(units), bool(self.contrast))) > 0
        first = (units.extra["key"] * 2.0**53).astype(np.int64) * size
        for rows, posterior, places in self.posteriors(units):
            shared, own = split_error(posterior, self.error, self._multipliers(units, rows), places)
            own = (own * ~apart[rows])[: 0 if apart.all() else size]
            keys = np.vstack([shared.levels, -1 - first[rows] - np.arange(len(own))[:, None]])
            variance = shared.variance + np.square(own).sum(axis=0)
            parts.append((shared.common, keys, np.vstack([shared.weights, own]), variance))
        common, levels, weights, variances = zip(*parts, strict=True)
        slots = _side_by_side(levels, "edge"), _side_by_side(weights, "constant")
        return Loadings(np.hstack(common), *slots, np.concatenate(variances))

    @property
    def level_error(self) -> LevelError | None:
        return self.joint.groups.error.factor if self.joint.groups else None

    def level_effects(self, term: int) -> dict[str, LevelEffects]:
        """With fitted centres, each condition is a part."""
        prior, features, found = self.joint, self.features, {}
        names = [*map(str, self.across.labels)] if prior.centres else ["null", "spread"]
        for number, group in enumerate(features.groups):
            if group.term == term and prior.groups:
                ses = np.sqrt(prior.groups.error.level_variances()).reshape(len(names), -1)
                own = slice(*features.level_starts[number : number + 2])
                both = np.array([prior.groups.values, ses])[:, :, own] / group.slope_scale
                found = {name: LevelEffects(*both[:, i]) for i, name in enumerate(names)}
        return found if prior.centres or prior.has_null else {"spread": found["spread"]}

    def _multipliers(self, units: Units, rows: slice) -> Array:
        """What each row takes of its unit's effects; shape (conditions, rows)."""
        if "multipliers" in units.extra:
            return units.extra["multipliers"][rows].T
        each, conditions = np.eye(len(self.across.labels)), units.extra["condition"][rows]
        if self.contrast:
            return np.outer(np.subtract(*each[list(self.contrast)]), np.ones(len(conditions)))
        return each[:, conditions.astype(int)]

    def score(self, family: Family, units: Units) -> tuple[Array, Array]:
        """Each row's part of ∇ log m(y), and of the diagonal of its derivative."""
        conditions, out = units.extra["condition"].astype(int), np.empty((2, len(units)))
        for rows, posterior, places in self.posteriors(units):
            out[:, rows] = posterior.score()[:, conditions[rows], places]
        return out[0], out[1]

    def design(self, family: Family, units: Units) -> tuple[Array, Array]:
        score, slope = self.score(family, units)
        return score[None], slope[None]

    def sharing_counts(self, rows: Units, factor: float, lfsr: float) -> Sums:
        """For each two conditions, the units that share an effect, and those that might have."""
        shared, either = np.zeros((2, *self.joint.correlation.shape))
        for _, posterior, _ in self.posteriors(rows):
            observed = posterior.residuals.observed
            effects = posterior.marginals(*np.indices(observed.shape).reshape(2, -1))
            origin = np.full(observed.size, self.joint.origin)
            sure = (np.minimum(*effects.tails(origin)) < lfsr).reshape(observed.shape)
            means = (effects.mean - origin).reshape(observed.shape)
            sizes = np.abs(means)
            for r, mean in enumerate(means):
                counted = (sure[r] | sure) & observed[r] & observed
                alike = np.minimum(sizes[r], sizes) >= factor * np.maximum(sizes[r], sizes)
                either[r] += counted.sum(axis=1)
                shared[r] += (counted & alike & (mean * means > 0)).sum(axis=1)
        return shared, either

    def prior(self, family: Family, units: Units) -> NoReturn:
        raise _not_across("This")

    def predictors(self, term: int) -> NoReturn:
        raise _not_across("plot_partial")

    def held_out_prior(self, family: Family, units: Units) -> NoReturn:
        raise _not_across("This")


def across_conditions(rule: Rule, subject: str) -> ConditionsRule:
    if not isinstance(rule, ConditionsRule):
        raise OptionError(
            f"{subject} is for units in several conditions. Fit them with unit= and across=."
        )
    return rule


def _not_across(subject: str) -> OptionError:
    return OptionError(
        f"{subject} describes one effect at a time, so it does not suit a fit with across=. See "
        "patterns(), sharing() and get_prior(), or fit one condition alone."
    )


def covariates_of(features: Features, units: Units) -> Covariates:
    """A unit whose terms are all undefined is given typical ones."""
    undefined = np.isnan(units.x).any(axis=1)
    x = np.nan_to_num(units.x) if undefined.any() else units.x
    matrix = features.matrix(x)
    matrix[1:, undefined] = 0
    if not features.groups:
        return Covariates(matrix)
    levels, ys = features.levels(x), units.extra["ys"] * (units.extra["noises"] < np.inf)
    levels = levels._replace(multipliers=levels.multipliers * ~undefined)
    # One number stands for a unit's estimates, as no whole multiples of these weights cancel.
    whole = Units((ys * np.cos(np.arange(ys.shape[1]))).sum(axis=1), np.ones(len(x)), x)
    return Covariates(matrix, levels, features.level_count, features.fingerprints(whole))


def _joined(parts: list[NormalMixture]) -> NormalMixture:
    """Shorter mixtures repeat their last component, with no weight."""
    return NormalMixture(
        _side_by_side([part.weights for part in parts], "constant"),
        _side_by_side([part.means for part in parts], "edge"),
        _side_by_side([part.variances for part in parts], "edge"),
    )


def _side_by_side(arrays: Sequence[Array], mode: Literal["constant", "edge"]) -> Array:
    most = max(map(len, arrays))
    return np.hstack([np.pad(each, ((0, most - len(each)), (0, 0)), mode) for each in arrays])
