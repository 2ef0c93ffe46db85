"""Ignatiadis and Wager's (2019) empirical Bayes with cross-fitting.

Each fold is shrunk toward a flexible regression on the other folds, by an amount that minimises
Stein's risk estimate within the fold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.options import whole_number
from cfmodel._base.report import Report
from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, Prior
from cfmodel._fitting.inference import describe
from cfmodel._fitting.integration import plug_in
from cfmodel._fitting.solve import conjugate_model, solve
from cfmodel._methods.linear import LinearRule, Regressing, floored_estimate, linear_rule
from cfmodel._methods.rule import Estimate, Rule, held_out_loss
from cfmodel._numerics.hashing import fold_numbers
from cfmodel._regression.build import build_features
from cfmodel._tables.training import Training
from cfmodel.errors import DataError


@dataclass(frozen=True)
class Folds:
    """Assigns a unit by the far digits of its standardised values, so row order cannot matter."""

    count: int
    origin: Array
    scale: Array
    salt: Array

    def of(self, units: Units) -> Array:
        values = (
            np.column_stack([units.y, np.log(units.noise), units.x]) - self.origin
        ) / self.scale
        return fold_numbers(values, self.salt, self.count)


@dataclass(frozen=True)
class EbcfRule(Rule):
    folds: Folds
    regressions: tuple[Regressing, ...]
    spreads: Array

    def prior(self, family: Family, units: Units) -> Prior:
        return self.by_fold(family, units)[0]

    def by_fold(self, family: Family, units: Units) -> tuple[Prior, Array]:
        fold = self.folds.of(units)
        location, known, beyond = np.empty((3, len(units)))
        for index, rule in enumerate(self.regressions):
            rows = fold == index
            own = units.take(rows)
            location[rows], _, known[rows], beyond[rows] = rule.regression(family, own)
        # Extrapolation, or a level that only this fold holds, leaves the regression unsure.
        return Prior(np.zeros((1, 1)), location, (self.spreads[fold] + beyond)[None]), known

    def base(self, family: Family, units: Units) -> Mixture:
        return family.posterior(units, self.by_fold(family, units)[0])

    def estimate(self, family: Family, units: Units) -> Estimate:
        return floored_estimate(family, units, *self.by_fold(family, units))


def fit(training: Training, *, folds: int = 5) -> tuple[Rule, Report]:
    family, pilot = training.family, training.pilot
    split = _folds(training, whole_number("folds", folds, 2, 20))
    fold = split.of(pilot)
    if len(pilot) - np.bincount(fold).max() < 5:
        raise DataError(
            "method='ebcf' has too few distinct rows to fit a regression outside each fold. "
            "Use the default method."
        )
    model = conjugate_model(training, build_features(training))

    def regression(index: int) -> tuple[LinearRule, bool]:
        others = training.subset(lambda units: split.of(units) != index)
        solution = solve(others, model)
        return linear_rule(others, solution), solution.converged

    regressions, converged = zip(*map(regression, range(split.count)), strict=True)
    location = (
        EbcfRule(split, regressions, np.zeros(split.count)).by_fold(family, pilot)[0].location
    )
    squares = (pilot.y - location) ** 2
    # A fold too small to choose its own spread borrows the others' residuals.
    members = [fold == i if np.sum(fold == i) >= 20 else fold >= 0 for i in range(split.count)]
    spreads = np.array([_stein_spread(squares[rows], pilot.noise[rows]) for rows in members])
    rule = EbcfRule(split, regressions, spreads)
    overall = solve(training, model)
    fields = describe(training, overall, plug_in(training, overall))
    fields["converged"] &= all(converged)
    details = {"Prior sd in each fold": ", ".join(f"{sd:.3g}" for sd in np.sqrt(spreads))}
    prior, change = rule.by_fold(family, pilot)[0], np.zeros(len(pilot))
    for index, rows in enumerate(members):
        own = fold == index
        change[own] = (
            _held_out_spreads(squares[rows], pilot.noise[rows])[own[rows]] - spreads[index]
        )
    held_out = prior._replace(spread=prior.spread + change)
    return rule, Report(*held_out_loss(family, pilot, held_out), details=details, **fields)


def _folds(training: Training, count: int) -> Folds:
    screen, pilot = training.screen, training.pilot
    origin = np.r_[screen.centre, np.log(pilot.noise).mean(), training.x_mean]
    scale = np.r_[screen.scale, 1, np.where(training.usable, training.x_sd, np.inf)]
    salt = np.random.default_rng(training.seed).integers(2**63, size=len(origin), dtype=np.uint64)
    # Covariates that the fit leaves out count for nothing, and use up no salt.
    return Folds(count, origin, scale, 2 * salt[np.cumsum(np.isfinite(scale)) - 1] + np.uint64(1))


def _stein_spread(squares: Array, noise: Array) -> float:
    """The prior variance with the least estimated variance-weighted risk, on a fine grid."""
    ends = _spread_range(squares, noise)
    for _ in range(3):
        grid = np.geomspace(*ends, 41)
        best = int(_risks(grid, squares, noise).sum(axis=1).argmin())
        ends = grid[max(best - 1, 0)], grid[min(best + 1, 40)]
    return float(grid[best])


def _held_out_spreads(squares: Array, noise: Array) -> Array:
    """The spread chosen without each unit, so that no unit is scored on its own choice."""
    grid = np.geomspace(*_spread_range(squares, noise), 201)
    risks = _risks(grid, squares, noise)
    return grid[(risks.sum(axis=1, keepdims=True) - risks).argmin(axis=0)]


def _spread_range(squares: Array, noise: Array) -> tuple[float, float]:
    return 1e-4 * float(np.quantile(noise, 0.1)), 10 * max(squares.max(), noise.max())


def _risks(spreads: Array, squares: Array, noise: Array) -> Array:
    """Stein's estimate, less a constant; shape (spreads, n)."""
    total = spreads[:, None] + noise
    return (squares / total - 2) * noise / total
