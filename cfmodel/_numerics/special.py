"""Small functions that need care in floating point."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import lapack

from cfmodel._base.units import Array

_FRACTION_FROM = 4.0  # beyond which the fraction is good to about 1e-12
# The continued fraction a₀ / (x + a₁ / (x + ...)) for the remainder of Stirling's formula.
_STIELTJES = (1 / 12, 1 / 30, 53 / 210, 195 / 371, 22999 / 22737, 29944523 / 19733142, 2.2694889742)


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Weights that sum to one down each column, and the log of each column's total."""
    top = log_weights.max(axis=0)
    # Denormal numbers are slow, and weights this small count for nothing.
    weights = log_weights - top
    np.exp(np.maximum(weights, -690.0, out=weights), out=weights)
    total = weights.sum(axis=0)
    weights /= total
    return weights, top + np.log(total)


def dot(weights: Array, values: Array) -> Array:
    """Down each column."""
    return np.einsum("kn,kn->n", weights, values)


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """A polynomial, from its constant term up."""
    if len(coefficients) == 1:
        return coefficients[0]
    out = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        out += coefficient
        out *= x
    out += coefficients[0]
    return out


def log_gamma_remainder(x: Array) -> Array:
    """log Γ(x) less Stirling's approximation, so that differences of it do not cancel."""
    out = x + _STIELTJES[-1] / np.maximum(x, _FRACTION_FROM)
    for term in _STIELTJES[-2:0:-1]:
        np.divide(term, out, out=out)
        out += x
    np.divide(_STIELTJES[0], out, out=out)
    small = x < _FRACTION_FROM
    low = x[small]
    out[small] = special.gammaln(low) - (low - 0.5) * np.log(low) + low - 0.5 * np.log(2 * np.pi)
    return out


def beta_tails(a: Array, b: Array, odds: Array) -> tuple[Array, Array]:
    """The chances that a beta variable's odds are below these, and above."""
    a, b, at = np.broadcast_arrays(a, b, odds / (1 + odds))
    below = special.betainc(a, b, at)
    # SciPy's upper tail takes ten times as long, and is needed only where 1 - below loses digits.
    above, far = 1 - below, below > 0.999
    above[far] = special.betaincc(a[far], b[far], at[far])
    return below, above


def floored_log(probability: Array) -> Array:
    return np.log(np.maximum(probability, 1e-300))


def invert_symmetric(matrix: Array) -> Array:
    """The inverse of a positive definite matrix whose rows may differ greatly in scale."""
    if len(matrix):  # LAPACK's own call, as the optimiser inverts hundreds of small matrices
        nudged = matrix.copy()
        nudged.flat[:: len(matrix) + 1] *= 1 + 1e-13
        factor, failed = lapack.dpotrf(nudged, overwrite_a=True)
        if not failed:
            root = lapack.dtrtri(factor, overwrite_c=True)[0]
            return root @ root.T
    # Rounding error has left it indefinite.
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    outer = np.outer(scale, scale)
    inverse = np.linalg.inv(matrix * outer + 1e-13 * np.eye(len(matrix)))
    return 0.5 * (inverse + inverse.T) * outer


def quadratic_forms(matrix: Array, columns: Array) -> Array:
    """cᵀ A c for each column c of `columns`, for a positive semidefinite A."""
    return np.maximum(dot(matrix @ columns, columns), 0)
