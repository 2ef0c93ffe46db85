"""What the nodes of scattered effects add up to.

A mixture here has a normal for each case, with that case's exact chance, mean and variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.scatter import Given


class Cases(NamedTuple):
    zero: Array  # the chance of exactly no effect
    sums: Array  # (3, cases, ...): each case's chance, and its part of E[θ] and of E[θ²]


def each_effect(given: Given) -> Cases:
    """Of shape (conditions, n). A case is a scale and a sign."""
    share = given.on * given.weights
    first = share * given.mean
    parts = share, first, first * given.mean + share * given.variance
    sums = np.array([part.sum(axis=3) for part in parts])
    sums = sums.reshape(3, len(share), -1, len(given.units)).swapaxes(1, 2)
    return Cases(np.einsum("rsgfn,sgfn->rn", 1 - given.on, given.weights), sums)


def combined(given: Given, factors: Array) -> Cases:
    """Of a sum of each unit's effects. A case also says which of its two main terms are on."""
    order = np.argsort(-np.abs(factors), axis=0, kind="stable")
    order = order[: max(np.count_nonzero(factors, axis=0).max(), 2), None, None, None]
    on, mean, variance, factor = (
        np.take_along_axis(each, order, axis=0)
        for each in (given.on, given.mean, given.variance, factors[:, None, None, None])
    )
    on, mean, variance = on * (factor != 0), mean * factor, variance * factor**2
    rest = (on * mean)[2:].sum(axis=0)
    spread = (on * (variance + (1 - on) * mean**2))[2:].sum(axis=0)
    none, cases = (1 - on[2:]).prod(axis=0), []
    for a, b in ((1, 1), (1, 0), (0, 1), (0, 0)):
        share = given.weights * (on[0] if a else 1 - on[0]) * (on[1] if b else 1 - on[1])
        centre = rest + a * mean[0] + b * mean[1]
        square = centre**2 + spread + a * variance[0] + b * variance[1]
        parts = share if a or b else share * (1 - none), share * centre, share * square
        cases.append([part.sum(axis=2).reshape(-1, len(given.units)) for part in parts])
    return Cases((share * none).sum(axis=(0, 1, 2)), np.concatenate(cases, axis=1))


def normals(sums: Array) -> Array:
    """The cases' weights, means and variances."""
    weights = sums[0] * (sums[0] > 1e-12)
    mean, square = sums[1:] / np.where(weights > 0, weights, np.inf)
    return np.array([weights, mean, np.maximum(square - mean**2, 1e-14 * square)])


def spread_about(given: Given, centre: Array) -> Array:
    """The nodes' part of E[(θ - centre)(θ - centre)']; shape (conditions, conditions, n)."""
    size, count = centre.shape
    gaps = (given.on * given.mean - centre[:, None, None, None]) * np.sqrt(given.weights)
    gaps = np.ascontiguousarray(gaps.reshape(size, -1, count).transpose(2, 0, 1))
    out = (gaps @ gaps.transpose(0, 2, 1)).transpose(1, 2, 0)
    own = given.on * (given.variance + (1 - given.on) * given.mean**2)
    out[np.diag_indices(size)] += np.einsum("rsgfn,sgfn->rn", own, given.weights)
    return out


def scale_means(given: Given) -> Array:
    """Each scale's part of E[θ]; shape (conditions, scales, n)."""
    return np.einsum("rsgfn,sgfn->rsn", given.on * given.mean, given.weights)


def draws(given: Given, places: Array, rng: np.random.Generator) -> Array:
    """One for each of these places among the units, which increase; shape (conditions, places)."""
    below = given.weights.reshape(-1, len(given.units)).cumsum(axis=0)
    # Each unit's cumulative chances are laid end to end, so that one search serves them all.
    steps = (below / below[-1] + np.arange(len(given.units))).T.ravel()
    found = np.searchsorted(steps, places + rng.uniform(size=len(places)), side="right")
    nodes = np.minimum(found - places * len(below), len(below) - 1)
    at = slice(None), *np.unravel_index(nodes, given.weights.shape[:3]), places
    on, mean, variance = (np.broadcast_to(each, given.on.shape)[at] for each in given[2:])
    return rng.normal(mean, np.sqrt(variance)) * (rng.uniform(size=on.shape) < on)
