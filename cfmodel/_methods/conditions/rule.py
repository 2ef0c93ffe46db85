"""From the rows of a long table to their posteriors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NoReturn

import numpy as np

from cfmodel._base.across import Across, whole_units
from cfmodel._base.shared import Loadings
from cfmodel._base.units import Array, Units
from cfmodel._conditions.algebra import tiles
from cfmodel._conditions.error import PriorError, split_error
from cfmodel._conditions.prior import JointPosterior, JointPrior
from cfmodel._distributions.mixture import Mixture, NormalMixture
from cfmodel._families.base import Family
from cfmodel._methods.conditions.noise import estimates_of
from cfmodel._methods.rule import Rule
from cfmodel._regression.features import Features
from cfmodel.errors import OptionError

_TILE_NUMBERS = 1_000_000  # in the precisions of the units that are in hand at once


@dataclass(frozen=True)
class ConditionsRule(Rule):
    across: Across
    features: Features
    joint: JointPrior
    shares: Array  # the mean prior weight of each component
    contrast: tuple[int, int] | None = None  # if given, a row stands for this difference
    error: PriorError | None = None

    @property
    def null(self) -> float | None:
        if not self.joint.has_null:
            return None
        return 0.0 if self.contrast else self.joint.origin

    def posteriors(self, rows: Units) -> Iterator[tuple[slice, JointPosterior, Array]]:
        """For some rows at a time, their units' posterior and each row's place in it."""
        prior, (units, runs) = self.joint, whole_units(rows)
        for tile in tiles(len(units), len(prior.typical), _TILE_NUMBERS):
            own = units.take(tile)
            estimates = estimates_of(own, prior.typical, prior.origin if prior.has_null else None)
            posterior = JointPosterior(prior, estimates, features_of(self.features, own))
            part = slice(*np.searchsorted(runs, [tile.start, tile.stop]))
            yield part, posterior, runs[part] - tile.start

    def base(self, family: Family, units: Units) -> Mixture:
        conditions, parts = units.extra["condition"].astype(int), []
        for rows, posterior, places in self.posteriors(units):
            if self.contrast or "factors" in units.extra:
                parts.append(posterior.combined(self._factors(units, rows), places, self.null))
            else:
                parts.append(posterior.marginals(conditions[rows], places))
        return parts[0] if len(parts) == 1 else _joined(parts)

    def loadings(self, family: Family, units: Units) -> Loadings | None:
        """A row also shares its unit's own error, unless it is "apart" from every other row."""
        if self.error is None:
            return None
        size, commons, roots = len(self.across.labels), [], []
        apart = units.extra.get("apart", np.full(len(units), bool(self.contrast))) > 0
        for rows, posterior, places in self.posteriors(units):
            factors = self._factors(units, rows)
            common, own = split_error(posterior, self.error, factors, places)
            commons.append(common)
            roots.append(own * ~apart[rows])
        common, weights = np.hstack(commons), np.hstack(roots)[: 0 if apart.all() else size]
        first = (units.extra["key"] * 2.0**53).astype(np.int64) * size
        variance = np.square(common).sum(axis=0) + np.square(weights).sum(axis=0)
        return Loadings(common, -1 - first - np.arange(len(weights))[:, None], weights, variance)

    def _factors(self, units: Units, rows: slice) -> Array:
        """What each row takes of its unit's effects; shape (conditions, rows)."""
        if "factors" in units.extra:
            return units.extra["factors"][rows].T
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

    def prior(self, family: Family, units: Units) -> NoReturn:
        raise not_across("This")

    def predictors(self, term: int) -> NoReturn:
        raise not_across("plot_partial")

    def held_out_prior(self, family: Family, units: Units) -> NoReturn:
        raise not_across("This")


def not_across(subject: str) -> OptionError:
    return OptionError(
        f"{subject} describes one effect at a time, so it does not suit a fit with across=. See "
        "patterns(), sharing() and get_prior(), or fit one condition alone."
    )


def features_of(features: Features, units: Units) -> Array:
    """A unit whose terms are all undefined is given typical ones."""
    undefined = np.isnan(units.x).any(axis=1)
    matrix = features.matrix(np.nan_to_num(units.x) if undefined.any() else units.x)
    matrix[1:, undefined] = 0
    return matrix


def _joined(parts: list[NormalMixture]) -> NormalMixture:
    """Shorter mixtures repeat their last component, with no weight."""
    most = max(part.components for part in parts)

    def padded(name: str, mode: Literal["constant", "edge"]) -> Array:
        arrays = (getattr(part, name) for part in parts)
        return np.hstack([np.pad(each, ((0, most - len(each)), (0, 0)), mode) for each in arrays])

    return NormalMixture(
        padded("weights", "constant"), padded("means", "edge"), padded("variances", "edge")
    )
