"""The prior of the log dispersion, learnt from all the genes.

It is normal below its mode and Student's t above, so an erratic gene is believed to be erratic, and
does not raise the others' dispersions. A t in log φ alone would give every table some dispersions
of 10 or more, which can explain any counts and so any fold change. So above the mode m the density
is tapered by exp(−(φ − m − m log(φ / m)) / (c (1 + m))), which is about exp(−φ / c) if m is small.
The mode, both sides' scales and c are splines in expression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, special
from scipy.interpolate import BSpline, CubicSpline

from cfmodel._base.units import Array
from cfmodel._tuning import counts as tuning

LATTICE = np.arange(-10.0, 4.5)  # log dispersions at which every gene's likelihood is worked out
_BIN = 0.25  # genes this close in log mean count share one value of the prior while it is fitted
_RESTARTS = 20
_LEAST_SCALE = 0.15  # a narrower prior would fall between the points of the grid; c has it too


def fine_grid(residual_df: float) -> tuple[Array, Array]:
    """A grid that resolves one gene's likelihood, and the interpolation to it from `LATTICE`."""
    parts = int(np.clip(np.ceil(np.sqrt(residual_df / 2)), 4, 20))
    grid = np.linspace(LATTICE[0], LATTICE[-1], parts * (len(LATTICE) - 1) + 1)
    return grid, CubicSpline(LATTICE, np.eye(len(LATTICE)))(grid)


@dataclass(frozen=True)
class DispersionPrior:
    knots: Array
    coefficients: Array  # (4, functions): the mode, the log scales below it and above, and log c
    df: float
    converged: bool = True

    def shape(self, expr: Array) -> Array:
        return self.coefficients @ _basis(self.knots, expr).T

    def mode(self, expr: Array) -> Array:
        return self.shape(expr)[0]

    def log_density(self, grid: Array, expr: Array) -> Array:
        """Shape (grid, genes), up to a constant for each gene."""
        value, taper, _ = _log_density(grid, self.shape(expr), self.df)
        return value - taper


def _basis(knots: Array, expr: Array) -> Array:
    return BSpline(knots, np.eye(len(knots) - 4), 3)(expr)


def _log_density(grid: Array, shape: Array, df: float) -> tuple[Array, Array, Array]:
    """The log density before its taper, what the taper takes from it, and z."""
    mode, log_below, log_above, log_taper = shape
    above, gap = grid[:, None] > mode, grid[:, None] - mode
    z = gap * np.where(above, np.exp(-log_above), np.exp(-log_below))
    taper = above * (np.expm1(gap) - gap) * (special.expit(mode) * np.exp(-log_taper))
    return -0.5 * np.where(above, df * np.log1p(z * z / df), z * z), taper, z


def _chances_and_scores(grid: Array, shape: Array, log_df: float) -> tuple[Array, Array]:
    """The prior on the grid, and its log's derivatives in the rows of `shape` and in `log_df`."""
    inside = shape[1:] > np.log(_LEAST_SCALE)
    # A trial step of the optimiser may go anywhere.
    shape, df = np.clip(shape, -20, 20), np.exp(np.clip(log_df, -20, 20))
    shape[1:] = np.maximum(shape[1:], np.log(_LEAST_SCALE))
    value, taper, z = _log_density(grid, shape, df)
    above, share = z > 0, special.expit(shape[0])
    slope = np.where(above, z / (1 + z * z / df), z)
    tapering = share * ((grid[:, None] - shape[0]) * np.exp(-shape[3]) + taper)
    by_mode = np.where(above, slope * np.exp(-shape[2]) + tapering, slope * np.exp(-shape[1]))
    by_scale = slope * z
    by_df = above * (value + 0.5 * by_scale)
    scores = np.array([by_mode, ~above * by_scale, above * by_scale, taper, by_df])
    scores[1:4] *= inside[:, None]
    chances = special.softmax(value - taper, axis=0)
    return chances, scores - (scores * chances).sum(axis=1, keepdims=True)


def fit_prior(
    grid: Array, likelihood: Array, expr: Array, copies: Array, earlier: DispersionPrior | None
) -> DispersionPrior:
    """Maximise the marginal likelihood. `likelihood` is (grid, genes), in order of `expr`."""
    edges = np.r_[0, np.flatnonzero(np.diff(np.floor(expr / _BIN))) + 1, len(expr)]
    parts = [(likelihood[:, a:b].T.copy(), 1.0 * copies[a:b]) for a, b in pairwise(edges)]
    pieces = max(1, int(np.ceil((expr[-1] - expr[0]) / tuning.KNOT_SPACING)))
    knots = expr[0] + tuning.KNOT_SPACING * np.arange(-3.0, pieces + 4)
    totals, counts = (np.add.reduceat(each, edges[:-1]) for each in (expr * copies, copies))
    basis = _basis(knots, totals / counts)
    centre, precision = _hyperprior(basis.shape[1])

    def prior_at(values: Array) -> tuple[Array, Array]:
        return _chances_and_scores(grid, values[:-1].reshape(4, -1) @ basis.T, values[-1])

    def objective(values: Array) -> tuple[float, Array]:
        chances, scores = prior_at(values)
        total, expected = 0.0, np.empty(chances.shape)
        for place, (part, times) in enumerate(parts):
            marginal = part @ chances[:, place] + 1e-300
            total += times @ np.log(marginal)
            expected[:, place] = (times / marginal) @ part * chances[:, place]
        by_bin, penalty = (scores * expected).sum(axis=1), precision @ (values - centre)
        gradient = penalty - np.r_[(by_bin[:4] @ basis).ravel(), by_bin[4].sum()]
        return 0.5 * penalty @ (values - centre) - total, gradient

    def information(values: Array) -> Array:
        """The sum of the outer products of the genes' scores, and the penalty's Hessian."""
        (chances, scores), total = prior_at(values), precision.copy()
        chain = np.eye(5, len(values), len(values) - 5)  # from the coefficients to a bin's shape
        for place, (part, times) in enumerate(parts):
            marginal = part @ chances[:, place] + 1e-300
            own = (scores[..., place] * chances[:, place]) @ part.T / marginal
            chain[:4, :-1] = (np.eye(4)[..., None] * basis[place]).reshape(4, -1)
            total += chain.T @ ((own * times) @ own.T) @ chain
        return total

    if earlier is None:
        values = centre.copy()
        values[: basis.shape[1]] = _rough_modes(grid, parts, basis, precision)
    else:
        values = np.r_[earlier.coefficients.ravel(), np.log(earlier.df)]
    for _ in range(_RESTARTS):
        values, converged = _descend(objective, values, information(values))
        if converged:
            break
    coefficients = values[:-1].reshape(4, -1)
    coefficients[1:] = np.maximum(coefficients[1:], np.log(_LEAST_SCALE))
    return DispersionPrior(knots, coefficients, float(np.exp(values[-1])), converged)


def _descend(
    objective: Callable[[Array], tuple[float, Array]], start: Array, hessian: Array
) -> tuple[Array, bool]:
    """Some steps of L-BFGS, in the coordinates in which `hessian` is the identity."""
    root = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = objective(start + root @ point)
        return value, gradient @ root

    options = {"maxiter": 15, "gtol": 0.02, "ftol": 2e-6}
    found = optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + root @ found.x, found.status != 1


def _hyperprior(size: int) -> tuple[Array, Array]:
    """The mean and precision of the four splines' coefficients, and of the log df."""
    level = np.full((size, size), size**-2.0)
    slopes, curvatures = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    scale = (*tuning.LOG_SCALE_PRIOR, tuning.SCALE_SLOPE_SD)
    mode = (*tuning.MODE_PRIOR, tuning.MODE_SLOPE_SD)
    splines = [mode, scale, scale, (*tuning.LOG_TAPER_PRIOR, tuning.TAPER_SLOPE_SD)]
    blocks = [level / sd**2 + slopes.T @ slopes / slope_sd**2 for _, sd, slope_sd in splines]
    blocks[0] += curvatures.T @ curvatures / tuning.MODE_CURVATURE_SD**2
    log_df, log_df_sd = tuning.LOG_DF_PRIOR
    centre = np.r_[np.repeat([mean for mean, _, _ in splines], size), log_df]
    return centre, linalg.block_diag(*blocks, log_df_sd**-2.0)


def _rough_modes(
    grid: Array, parts: list[tuple[Array, Array]], basis: Array, precision: Array
) -> Array:
    """A smooth curve through each bin's likeliest common dispersion."""
    wide = -0.5 * np.square((grid - tuning.MODE_PRIOR[0]) / tuning.MODE_PRIOR[1])
    modes = np.array([grid[np.argmax(times @ np.log(part + 1e-3) + wide)] for part, times in parts])
    weighted, size = basis.T * np.minimum([times.sum() for _, times in parts], 10), basis.shape[1]
    offsets = np.linalg.solve(
        weighted @ basis + precision[:size, :size], weighted @ (modes - tuning.MODE_PRIOR[0])
    )
    return tuning.MODE_PRIOR[0] + offsets


def quantiles(grid: Array, posterior: Array, scores: Array) -> Array:
    """Each gene's log dispersion at these normal scores of its posterior; (scores, genes)."""
    below = np.cumsum(posterior, axis=0)
    below = np.vstack([np.zeros(posterior.shape[1]), below / below[-1]])
    step, genes = grid[1] - grid[0], np.arange(posterior.shape[1])
    cell = np.array([(below[1:] < level).sum(axis=0) for level in special.ndtr(scores)])
    low, high = (np.clip(special.ndtri(below[end, genes]), -8, 8) for end in (cell, cell + 1))
    found = grid[cell] + step * ((scores[:, None] - low) / (high - low) - 0.5)
    return np.clip(found, grid[0], grid[-1])


def peaks(grid: Array, values: Array) -> Array:
    """Where each column is highest, by a parabola through its three highest neighbours."""
    top, genes = np.clip(values.argmax(axis=0), 1, len(grid) - 2), np.arange(values.shape[1])
    left, centre, right = (values[top + side, genes] for side in (-1, 0, 1))
    offset = 0.5 * (right - left) / np.maximum(2 * centre - left - right, 1e-12)
    return grid[top] + (grid[1] - grid[0]) * np.clip(offset, -1, 1)
