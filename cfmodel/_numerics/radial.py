"""Radial basis functions and their centres. Points have shape (n, dimensions)."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array

_KMEANS_POINTS = 2000
_FACTORED_REACH = 200.0  # the exponential of three times this does not overflow


def choose_centres(points: Array, count: int, seed: int) -> Array:
    """At most `count` centres among standardised points, whatever the order of the rows."""
    # Rounding hides the last-digit noise that a change of units leaves behind.
    rounded = np.round(points, 8) + 0.0
    if points.shape[1] == 1:
        distinct = np.unique(rounded)
        if len(distinct) <= count:
            return distinct[:, None]
        levels = np.linspace(0, 1, count)
        evenly = distinct[0] + levels * (distinct[-1] - distinct[0])
        return (0.5 * (np.quantile(distinct, levels) + evenly))[:, None]
    ordered = rounded[np.lexsort(rounded.T[::-1])]
    distinct = ordered[np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1)]]
    if len(distinct) <= count:
        return distinct
    rng = np.random.default_rng(seed)
    sample = distinct[rng.permutation(len(distinct))[: max(_KMEANS_POINTS, 4 * count)]]
    from scipy.cluster.vq import vq

    # Not SciPy's kmeans2, whose warning of an empty cluster cannot be silenced safely in a thread.
    centres = _spread_out(sample, count).copy()
    for _ in range(10):
        nearest = vq(sample, centres)[0]
        sums = np.column_stack([np.bincount(nearest, column, count) for column in sample.T])
        sizes = np.bincount(nearest, minlength=count)[:, None]
        np.divide(sums, sizes, out=centres, where=sizes > 0)
    return centres


def _spread_out(points: Array, count: int) -> Array:
    """Starting centres, each as far as it can be from the earlier ones."""
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.square(points - points[chosen[-1]]).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    return points[chosen]


def squared_distances(centres: Array, points: Array) -> Array:
    """Shape (centres, n)."""
    total = np.zeros((len(centres), len(points)))
    for axis in range(points.shape[1]):
        gap = centres[:, axis, None] - np.ascontiguousarray(points[:, axis])
        gap *= gap
        total += gap
    return total


def matern(centres: Array, points: Array, bandwidth: float) -> Array:
    """The Matérn 5/2 kernel."""
    scale = np.sqrt(5) / bandwidth
    centres, points = centres * scale, points * scale
    if points.shape[1] == 1 and np.abs(centres).max() < _FACTORED_REACH:
        # On a line the exponential factors, so each point needs one, and not one for each centre.
        along = np.clip(points[:, 0], -2 * _FACTORED_REACH, 2 * _FACTORED_REACH)
        distance, rising = np.abs(centres - along), np.exp(along)
        decay = np.exp(-centres) * rising
        np.minimum(decay, np.exp(centres) * (1 / rising), out=decay)
    else:
        distance = np.sqrt(squared_distances(centres, points))
        decay = np.exp(-distance)
    kernel = distance * (1 / 3)
    kernel += 1
    kernel *= distance
    kernel += 1
    kernel *= decay
    return kernel


def gaussian(centres: Array, points: Array, bandwidth: float) -> Array:
    return np.exp(squared_distances(centres, points) * (-0.5 / bandwidth**2))
