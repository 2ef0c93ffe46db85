"""From the objective's maximum to a `FittedPrior`, which is averaged over the error in it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Moments, moments_of
from cfmodel._fitting.objective import positive
from cfmodel._fitting.solve import Solution
from cfmodel._fitting.variance_components import variance_components
from cfmodel._numerics.special import invert_symmetric
from cfmodel._prior.error import PriorError, symmetric_root
from cfmodel._prior.fitted import FittedPrior
from cfmodel._prior.stated_noise import Overstatement, level_and_design
from cfmodel._tables.training import Training
from cfmodel._tuning import prior as tuning


def plug_in(training: Training, solution: Solution) -> FittedPrior:
    """The prior at the fitted coefficients, with their error."""
    model, family, chunks = solution.model, training.family, solution.chunks
    at = np.hstack(
        [model.predictors(solution.coefficients, designs).fitted for _, designs in chunks]
    )
    reach = np.array([family.link.reach, 1, 1, 1])
    limits = np.array([at.min(axis=1) - reach, at.max(axis=1) + reach])
    if model.is_mixture and family.link.signed:
        largest = _largest_log_spread(family, solution)
        limits[1, 1] = np.clip(largest, np.median(at[1]), limits[1, 1])
    found = variance_components(family, solution, training.census.ordinary)
    fitted = FittedPrior(model, solution.means, laplace_error(solution), limits, found)
    if not model.features.groups:
        return fitted
    marks = [model.features.fingerprints(units) for units, _ in chunks]
    return replace(
        fitted,
        members=np.unique(np.concatenate(marks)),
        members_by_covariates=True,
        new_level_limit=float(limits[1, 1]),
    )


def _largest_log_spread(family: Family, solution: Solution) -> float:
    """The greatest t that the rows support.

    At the far end of a skewed covariate a line in t can pass it, since too large a τ costs the few
    rows there only log τ each.
    """
    model, farthest = solution.model, 0.0
    for units, designs in solution.chunks:
        link, variance = family.working(units)
        centre = model.predictors(solution.coefficients, designs).location
        farthest = max(farthest, np.max(np.square(link - centre) + variance))
    return float(np.log(tuning.LARGEST_TAU**2 * farthest / model.scale**2))


def integrated(training: Training, solution: Solution) -> FittedPrior:
    """The same, averaged over whether m is zero, and widened where the noise is overstated."""
    model, family, fitted = solution.model, training.family, plug_in(training, solution)
    if "skew" in model.moved_by:
        chance = chance_of_zero(solution, fitted.coefficients, fitted.error)
        fitted = replace(fitted, at_zero=chance, zero_width=tuning.NEGLIGIBLE)
    if not family.is_gaussian or model.has_null:
        return fitted
    units, designs = solution.sample
    posterior = moments_of(fitted.on(family, units, designs).posterior)
    return replace(fitted, overstated=overstatement(units, designs.centre.dense, posterior))


def laplace_error(solution: Solution) -> PriorError:
    point = solution.point
    follow = point.profile[1]
    curvature = positive(point.profile_curvature) + np.diag(point.penalty.shape.diagonal)
    root = symmetric_root(invert_symmetric(curvature))
    return PriorError(point.centre_error, point.shape_error, root, follow @ root)


def chance_of_zero(solution: Solution, coefficients: Array, error: PriorError) -> float:
    """That the spike is a point at zero: m is zero everywhere, and c₀ is too.

    Otherwise a drift of m that is inside its own error would give every null a confident sign.
    """
    model, point = solution.model, solution.point
    distance, ridges = coefficients[model.parts.centre].copy(), point.penalty.centre
    distance[0] += model.centre / model.scale
    log_prior = np.log(ridges.diagonal[1:]).sum()
    log_prior += ridges.factorise_prior(ridges.levels).logdet if ridges.owners else 0
    squares = distance @ (point.sums.information @ distance + ridges @ distance)
    of_m = 0.5 * (point.centre_error.log_precision - log_prior - squares)  # Savage and Dickey
    # The likelihood is nearly quadratic in c₀², and its slope there balances h's.
    weak, own = point.penalty.log_h(coefficients), model.among_shape("width").start
    slope = -weak.gradient[model.parts.width.start]
    hessian = 1 / np.square(error.shape_root[own]).sum() - weak.curvature[own, own] + slope
    chance = special.expit([of_m, np.log(tuning.ZERO_ODDS) - slope - max(hessian, 0) / 2]).prod()
    return max(float(chance) - tuning.NEGLIGIBLE, 0.0)


def overstatement(units: Units, matrix: Array, posterior: Moments) -> Overstatement:
    """E[(y − θ)² | y] / σ² averages 1 wherever the model holds, whatever the prior."""
    ratio = (np.square(units.y - posterior.mean) + posterior.variance) / units.noise
    logs = np.log(units.noise)
    logs = np.clip(logs, *np.quantile(logs, [0.01, 0.99]))
    usual = np.linalg.solve(matrix @ matrix.T + np.eye(len(matrix)), matrix @ (logs - logs.mean()))
    usual[0] += logs.mean()
    level = usual @ matrix
    ends = np.array([level.min(), level.max()])
    design = level_and_design(usual, ends, matrix)[1]
    inverse = np.linalg.pinv(design @ design.T, 1e-10, hermitian=True)
    line = inverse @ design @ ratio
    # A few rows can vary little by chance, so their scatter is drawn toward a chi-square's.
    scatter = (np.square(ratio - line @ design).sum() + 2 * len(design)) / len(ratio)
    return Overstatement(usual, ends, line, scatter * inverse, tuning.CLEARLY)
