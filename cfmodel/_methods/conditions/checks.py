"""Signs, in the z-scores about the centres, that the noise is not as stated."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates

_FALSE_ALARM = 1e-4
_DEPENDENT = 1e-5  # an eigenvalue of the estimates' correlations
_SLACK = 0.85  # stated variances are often this far out, to no harm


def _too_little(squares: Array, freedom: Array) -> Array:
    """The chance of so small a sum of squares, as effects only add to the noise."""
    return np.where(freedom >= 10, special.chdtr(freedom.clip(1), squares.clip(0) / _SLACK), 1)


def overstated(residuals: Estimates, fitted: float) -> Array:
    """The conditions that vary less than their noise alone would. Each centre used `fitted` df."""
    chance = _too_little(np.square(residuals.z).sum(axis=1), residuals.seen.sum(axis=1) - fitted)
    return chance * len(chance) < _FALSE_ALARM


def correlated_pair(residuals: Estimates, fitted: float) -> tuple[int, int] | None:
    """Two conditions that agree more closely than independent noise would let them."""
    z, seen = residuals.z, residuals.seen * ~overstated(residuals, fitted)[:, None] * 1.0
    squares, cross = np.square(z) @ seen.T, z @ z.T
    larger = (squares + squares.T) / 2 + np.hypot((squares - squares.T) / 2, cross)
    least = (squares * squares.T - cross**2) / np.maximum(larger, 1e-300)  # the other eigenvalue
    chance = _too_little(least, seen @ seen.T - fitted - 1) + np.eye(len(z))
    first, second = sorted(np.unravel_index(chance.argmin(), chance.shape))
    return (int(first), int(second)) if chance.min() * len(z) ** 2 < _FALSE_ALARM else None


def dependent(estimates: Estimates, typical: Array) -> Array:
    """Conditions of which one is a sum of the others in every unit. Mere copies do no harm."""
    y = (estimates.y / typical[:, None])[:, estimates.seen.all(axis=0) & estimates.y.any(axis=0)]
    y = y / np.abs(y).max(axis=0, initial=0)
    if y.shape[1] < 2 * len(y) or not y.any(axis=1).all():
        return np.zeros(0, dtype=int)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    products = y @ y.T
    own = np.flatnonzero(~np.tril(np.abs(products) > 1 - _DEPENDENT, -1).any(axis=1))
    values, vectors = np.linalg.eigh(products[np.ix_(own, own)])
    return own[(np.abs(vectors[:, 0]) > 0.02) & (values[0] < _DEPENDENT)]
