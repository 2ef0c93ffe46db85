"""The prior of the log dispersion, learnt from all the genes.

It is normal below its mode and Student's t above, so an erratic gene is believed to be erratic, and
does not raise the others' dispersions. The mode and both sides' scales are splines in expression.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, optimize, special
from scipy.interpolate import BSpline, CubicSpline

from cfmodel._base.units import Array
from cfmodel._tuning import counts as tuning

LATTICE = np.arange(-10.0, 4.5)  # log dispersions at which every gene's likelihood is worked out
_BIN = 0.25  # genes this close in log mean count share one value of the prior while it is fitted
_LEAST_SCALE = 0.15  # a narrower prior would fall between the points of the grid


def fine_grid(residual_df: float) -> tuple[Array, Array]:
    """A grid that resolves one gene's likelihood, and the interpolation to it from `LATTICE`."""
    parts = int(np.clip(np.ceil(np.sqrt(residual_df / 2)), 4, 20))
    grid = np.linspace(LATTICE[0], LATTICE[-1], parts * (len(LATTICE) - 1) + 1)
    return grid, CubicSpline(LATTICE, np.eye(len(LATTICE)))(grid)


@dataclass(frozen=True)
class DispersionPrior:
    knots: Array
    coefficients: Array  # (3, functions): the mode, and the log scales below it and above
    df: float
    converged: bool = True

    def shape(self, expr: Array) -> Array:
        return self.coefficients @ _basis(self.knots, expr).T

    def mode(self, expr: Array) -> Array:
        return self.shape(expr)[0]

    def log_density(self, grid: Array, expr: Array) -> Array:
        """Shape (grid, genes), up to a constant for each gene."""
        return _log_density(grid, self.shape(expr), self.df)[0]


def _basis(knots: Array, expr: Array) -> Array:
    return BSpline(knots, np.eye(len(knots) - 4), 3)(expr)


def _log_density(grid: Array, shape: Array, df: float) -> tuple[Array, Array, Array, Array]:
    """With it: z, minus its slope in z, and the scale that applies."""
    above = grid[:, None] > shape[0]
    scale = np.where(above, np.exp(shape[2]), np.exp(shape[1]))
    z = (grid[:, None] - shape[0]) / scale
    value = -0.5 * np.where(above, df * np.log1p(z * z / df), z * z)
    return value, z, np.where(above, z / (1 + z * z / df), z), scale


def fit_prior(
    grid: Array, likelihood: Array, expr: Array, copies: Array, earlier: DispersionPrior | None
) -> DispersionPrior:
    """Maximise the marginal likelihood. `likelihood` is (grid, genes), in order of `expr`."""
    edges = np.r_[0, np.flatnonzero(np.diff(np.floor(expr / _BIN))) + 1, len(expr)]
    parts = [(likelihood[:, a:b].T.copy(), 1.0 * copies[a:b]) for a, b in pairwise(edges)]
    counts = np.add.reduceat(copies, edges[:-1])
    pieces = max(1, int(np.ceil((expr[-1] - expr[0]) / tuning.KNOT_SPACING)))
    knots = expr[0] + tuning.KNOT_SPACING * np.arange(-3.0, pieces + 4)
    basis = _basis(knots, np.add.reduceat(expr * copies, edges[:-1]) / counts)
    centre, precision = _hyperprior(basis.shape[1])

    def objective(values: Array) -> tuple[float, Array]:
        shape, df = values[:-1].reshape(3, -1) @ basis.T, np.exp(values[-1])
        inside = shape[1:] > np.log(_LEAST_SCALE)
        shape[1:] = np.clip(shape[1:], np.log(_LEAST_SCALE), 5)
        log_density, z, slope, scale = _log_density(grid, shape, df)
        prior = special.softmax(log_density, axis=0)
        total, surplus = 0.0, np.empty(prior.shape)
        for place, (part, times) in enumerate(parts):
            marginal = part @ prior[:, place] + 1e-300
            total += times @ np.log(marginal)
            surplus[:, place] = (times / marginal) @ part - counts[place]
        surplus *= prior
        by_scale = surplus * slope * z
        by_shape = np.array([surplus * slope / scale, by_scale * (z <= 0), by_scale * (z > 0)])
        by_shape = by_shape.sum(axis=1)
        by_shape[1:] *= inside
        by_df = np.sum(surplus * (z > 0) * (log_density + 0.5 * slope * z))
        penalty = precision @ (values - centre)
        gradient = penalty - np.r_[(by_shape @ basis).ravel(), by_df]
        return 0.5 * penalty @ (values - centre) - total, gradient

    start = centre.copy()
    if earlier is None:
        start[: basis.shape[1]] = _rough_modes(grid, parts, basis, precision)
    else:
        start = np.r_[earlier.coefficients.ravel(), np.log(earlier.df)]
    # In these coordinates the curvature is about the same in every direction.
    information = basis.T @ (basis * counts[:, None] / 4)
    guess = precision + linalg.block_diag(*[information] * 3, counts.sum() / 200)
    root = np.linalg.inv(np.linalg.cholesky(guess)).T

    def scaled(point: Array) -> tuple[float, Array]:
        value, gradient = objective(start + root @ point)
        return value, gradient @ root

    options = {"maxiter": 300, "gtol": 0.02, "ftol": 1e-10, "maxcor": 30}
    found = optimize.minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", options=options)
    values = start + root @ found.x
    coefficients = values[:-1].reshape(3, -1)
    coefficients[1:] = np.maximum(coefficients[1:], np.log(_LEAST_SCALE))
    return DispersionPrior(knots, coefficients, float(np.exp(values[-1])), found.status != 1)


def _hyperprior(size: int) -> tuple[Array, Array]:
    """The mean and precision of the three splines' coefficients, and of the log df."""
    level = np.full((size, size), size**-2.0)
    slopes, curvatures = (np.diff(np.eye(size), order, axis=0) for order in (1, 2))
    mode = level / tuning.MODE_PRIOR[1] ** 2 + slopes.T @ slopes / tuning.MODE_SLOPE_SD**2
    mode += curvatures.T @ curvatures / tuning.MODE_CURVATURE_SD**2
    scale = level / tuning.LOG_SCALE_PRIOR[1] ** 2 + slopes.T @ slopes / tuning.SCALE_SLOPE_SD**2
    centre = np.r_[
        np.repeat(
            [tuning.MODE_PRIOR[0], tuning.LOG_SCALE_PRIOR[0], tuning.LOG_SCALE_PRIOR[0]], size
        ),
        tuning.LOG_DF_PRIOR[0],
    ]
    return centre, linalg.block_diag(mode, scale, scale, tuning.LOG_DF_PRIOR[1] ** -2.0)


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
