"""Radial basis functions and their centres. Points have shape (n, dimensions)."""

from __future__ import annotations

import warnings

import numpy as np

from cfmodel._base.units import Array

_KMEANS_POINTS = 2000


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
    from scipy.cluster.vq import kmeans2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an emptied cluster keeps its centre
        return kmeans2(sample, _spread_out(sample, count), iter=10, minit="matrix")[0]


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
    squared = squared_distances(centres * scale, points * scale)
    distance = np.sqrt(squared)
    squared /= 3
    squared += distance
    squared += 1
    squared *= np.exp(np.negative(distance, out=distance), out=distance)
    return squared


def gaussian(centres: Array, points: Array, bandwidth: float) -> Array:
    return np.exp(squared_distances(centres, points) * (-0.5 / bandwidth**2))
