"""Quick normal, gamma and beta CDFs. A mixture's quantile needs one for each component.

SciPy's cost 25 to 500 ns a value. These are several times quicker, as they give up its relative
accuracy far out in the tails.

A gamma or beta CDF is Φ(z), where z is near w, the signed root of the deviance (Temme, 1979).
z - w is a power series in w, d = (b - a) / √(ab(a + b)) and e = 1 / (a + b), and a gamma is the
limit b = ∞. A few terms, fitted to SciPy's values, do much better than the series cut short.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._numerics.special import horner

_STEPS, _REACH = 256, 9  # of the normal table: entries for each unit of z, and its largest z
_GRID = np.arange(-_STEPS * _REACH, _STEPS * _REACH + 1) / _STEPS
_MASSES, _HEIGHTS = special.ndtr(_GRID), np.exp(-0.5 * _GRID**2) / np.sqrt(2 * np.pi)
_FITTED_REACH = 5.5


def rough_normal_cdf(z: Array) -> Array:
    """Within 2e-4, in z's own precision (Page, 1977)."""
    z = np.clip(z, -8, 8)
    out = z * z
    out *= -0.070566
    out -= 1.5976
    out *= z
    np.exp(out, out=out)
    out += 1
    return np.reciprocal(out, out=out)


def normal_cdf(z: Array) -> tuple[Array, Array]:
    """The CDF within 1e-9, and the density within 1e-6: Taylor's series from a table."""
    offset = np.clip(z, -_REACH, _REACH)
    offset *= _STEPS
    node = np.rint(offset)
    offset -= node
    places = node.astype(np.intp)
    places += _STEPS * _REACH
    height = _HEIGHTS.take(places, mode="clip")
    node *= offset
    node *= height
    node *= 0.5 / _STEPS**2
    height -= node
    offset *= height
    offset *= 1 / _STEPS
    offset += _MASSES.take(places, mode="clip")
    height -= node
    return offset, height


class ScoreSeries(NamedTuple):
    """z - w as a polynomial, for shapes from `least_shape` up."""

    least_shape: float
    degree: int  # in w
    order: int  # in d, with e counted twice

    def coefficients(self, d: Array, e: Array | None) -> list[Array]:
        """Of each power of w, in d's precision. `e` is None for a gamma."""
        squared, out = d * d, []
        for power, table in enumerate(_fitted(self)):
            rows = [horner(row, squared) for row in table[: 1 if e is None else None]]
            total = rows[0] if e is None else horner(rows, e)
            out.append(total * d if power % 2 == 0 else total)
        return out


ROUGH = ScoreSeries(0.5, 2, 4)  # within about 1e-3 where it counts
FINE = ScoreSeries(4.0, 6, 8)  # and within 1e-7


def score(w: Array, short: Array, coefficients: list[Array]) -> Array:
    """z. The small z - w is computed from `short`, which is w in the coefficients' precision."""
    return w + horner(coefficients, np.clip(short, -_FITTED_REACH, _FITTED_REACH))


@cache
def _fitted(series: ScoreSeries) -> list[list[list[float]]]:
    """For each power of w, and then of e, the coefficients of d²; even powers of w take a d."""
    roots = np.sin(np.linspace(0.01, np.pi / 2, 10)) / np.sqrt(series.least_shape)
    a, b, z = (
        values.ravel()
        for values in np.meshgrid(roots**-2, roots**-2, np.linspace(-_FITTED_REACH, -0.1, 14))
    )
    size, x = a + b, special.betaincinv(a, b, special.ndtr(z))
    w = -np.sqrt(-2 * (a * np.log(x * size / a) + b * np.log((1 - x) * size / b)))
    w *= np.sign(a / size - x)
    d, e = (b - a) / np.sqrt(a * b * size), 1 / size
    # Swapping a and b negates z, w and d. That fixes the terms' parity, so one tail is enough.
    terms = [
        (i, j, k)
        for i in range(series.degree + 1)
        for k in range(series.order // 2 + 1)
        for j in range((i + 1) % 2, series.order - 2 * k + 1, 2)
        if j + 2 * k > i
    ]
    weight = np.exp(-np.maximum(z * z - 5, 0) / 2)
    matrix = np.array([w**i * d**j * e**k * weight for i, j, k in terms]).T
    scale = np.abs(matrix).max(axis=0)
    solution = np.linalg.lstsq(matrix / scale, (z - w) * weight, rcond=None)[0] / scale
    tables: list[list[list[float]]] = [[] for _ in range(series.degree + 1)]
    for (i, j, k), value in zip(terms, solution.tolist(), strict=True):
        if k == len(tables[i]):
            tables[i].append([0.0] * (j // 2))
        tables[i][k].append(value)
    return tables
