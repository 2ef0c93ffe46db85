"""Where the search for patterns begins."""

from __future__ import annotations

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.patterns import Pattern, log_likelihoods
from cfmodel._conditions.scatter import Scatter
from cfmodel._tuning import conditions as tuning


def scale_grid(estimates: Estimates, typical: Array) -> Array:
    """Variances, in squared typical errors, whose sds double until they reach every effect.

    The steps lengthen if a few effects lie very far out.
    """
    relative = (estimates.inverse_se * typical[:, None])[estimates.seen]
    least = max(tuning.LEAST_SD / np.quantile(relative, 0.9), 1e-3)
    beyond_noise = np.abs(estimates.y / typical[:, None])[np.abs(estimates.z) > 2]
    most = max(beyond_noise.max(initial=0) / 1.5, 4)
    steps = np.arange(np.ceil(np.log2(most / least)) + 1)
    if len(steps) > tuning.MOST_SCALES:
        near = tuning.MOST_SCALES - 3
        steps = np.r_[steps[:near], np.linspace(near, steps[-1], 3)]
    return (least * 2.0**steps) ** 2


def fixed_patterns(typical: Array, grid: Array) -> list[Pattern]:
    """Effects in one condition alone, equal effects in all, and independent ones."""
    size, variances = len(typical), typical**2
    singles = [Pattern("single", np.array([r]), variances[[r]][None], grid) for r in range(size)]
    if size == 1:
        return singles
    common = np.full((1, 1), np.exp(np.log(variances).mean()))
    equal = Pattern("equal", np.arange(size), common, np.r_[grid[0] / 4, grid])
    return [*singles, equal, Pattern("independent", np.arange(size), np.diag(variances), grid)]


def scatters(strong: UnitLikelihood, typical: Array, grid: Array) -> list[Scatter]:
    """Alike effects and independent ones. In two conditions, the patterns hold every mix.

    Their size follows each condition's errors, or is one for all, as the strong units prefer.
    """
    if len(typical) < 3:
        return []
    half, scales = np.full(len(typical), 0.5), grid[1:]
    finer = np.sort(np.r_[grid[0], scales, 2 * scales])
    # Effects in one condition may run against those in another.
    z = strong.estimates.z
    clear = np.sign(z) * (np.abs(z) > 2)
    agreement = clear @ clear.T * (1 - np.eye(len(z)))
    axis = np.linalg.eigh(agreement)[1][:, -1]
    signs = np.where(axis < 0, -1, 1)
    signs *= 1 if signs.sum() >= 0 else -1
    signs[signs * (agreement @ signs) < tuning.LEAST_AGREEMENT] = 1
    rivals = (
        [
            Scatter(half, signs * usual, tuning.USUAL_SPREAD * usual, usual, finer),
            Scatter(half, 0 * usual, usual, usual, scales),
        ]
        for usual in (typical, np.full(len(typical), typical.min()))
    )

    def fit(pair: list[Scatter]) -> float:
        return float(special.logsumexp(log_likelihoods(tuple(pair), strong), axis=0).sum())

    return max(rivals, key=fit)


def strong_units(likelihood: UnitLikelihood) -> tuple[Array, Array]:
    """Those that stand out from their noise, and those of them that do in several conditions."""
    counts = likelihood.estimates.seen.sum(axis=0)
    distance = np.einsum("rn,rn->n", likelihood.score, likelihood.estimates.y)
    alone = likelihood.score**2 / np.maximum(np.einsum("rrn->rn", likelihood.precision), 1e-300)
    strong = distance > special.chdtri(np.maximum(counts, 1), tuning.START_LEVEL)
    rest = distance - alone.max(axis=0) > special.chdtri(np.maximum(counts - 1, 1), 0.05)
    return strong, strong & rest & (counts > 1)


def clustered_patterns(estimates: Estimates, typical: Array, grid: Array) -> list[Pattern]:
    """One for each cluster of these units' directions."""
    size, count = estimates.y.shape
    if count < tuning.UNITS_IN_A_CLUSTER:
        return []
    points = estimates.y / typical[:, None]
    points *= np.minimum(estimates.inverse_se * typical[:, None], 1)  # by precision
    directions = points / np.linalg.norm(points, axis=0)
    wanted = np.clip(count // tuning.UNITS_IN_A_CLUSTER, 1, min(tuning.MOST_CLUSTERS, size + 2))
    labels, patterns = _clusters(directions, int(wanted)), []
    for label in np.unique(labels):
        own = directions[:, labels == label]
        second = own @ own.T + np.eye(size) / size
        covariance = second / second.diagonal().max() * np.outer(typical, typical)
        patterns.append(Pattern("learnt", np.arange(size), covariance, grid))
    return patterns


def _clusters(directions: Array, count: int) -> Array:
    """Lines through zero. Each new one is the direction that brings the rest nearest to a line."""
    nearness = np.zeros(directions.shape[1])
    order = np.argsort(np.abs(directions).sum(axis=0), kind="stable")
    candidates = directions[:, order[:: 1 + len(order) // 300]]
    squares = np.square(candidates.T @ directions)
    axes: list[Array] = []
    for _ in range(count):
        gains = np.maximum(squares - nearness, 0).sum(axis=1)
        if gains[best := gains.argmax()] < 1 and axes:  # it would serve hardly more than itself
            break
        nearness = np.maximum(nearness, squares[best])
        axes.append(candidates[:, best])
    lines = np.array(axes)
    for _ in range(10):
        along = lines @ directions
        labels = np.abs(along).argmax(axis=0)
        lines = (along * (labels == np.arange(len(lines))[:, None])) @ directions.T + 1e-12 * lines
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    return labels
