"""Where the search for patterns begins: their scales, the fixed ones, and clusters of units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.patterns import Pattern, Patterns, log_likelihoods
from cfmodel._conditions.scatter import Scatter
from cfmodel._numerics.special import dot, normalise
from cfmodel._tuning import conditions as tuning


@dataclass(frozen=True)
class ScaleGrid:
    median_se: Array  # each condition's standard error
    scales: Array  # variances, in the squares of those

    @classmethod
    def of(cls, estimates: Estimates, median_se: Array) -> ScaleGrid:
        """The sds double until they reach every effect, in longer steps if a few lie far out."""
        ratios = (estimates.inverse_se * median_se[:, None])[estimates.observed]
        least = max(tuning.LEAST_SD / np.quantile(ratios, 0.9), 1e-3)
        beyond_noise = np.abs(estimates.y / median_se[:, None])[np.abs(estimates.z) > 2]
        most = max(beyond_noise.max(initial=0) / 1.5, 4)
        steps = np.arange(np.ceil(np.log2(most / least)) + 1)
        if len(steps) > tuning.MOST_SCALES:
            near = tuning.MOST_SCALES - 3
            steps = np.r_[steps[:near], np.linspace(near, steps[-1], 3)]
        return cls(median_se, (least * 2.0**steps) ** 2)

    def completed(self, patterns: Patterns, *, wider: bool) -> Patterns:
        """With the fixed patterns, and the scales that EM had no use for, as other units may.

        Weak units need smaller scales of the learnt patterns, and new units `wider` ones of all.
        """
        grid = self.scales
        found: list[Pattern | Scatter] = []
        for each in patterns:
            if each.kind == "learnt":
                size, steps = each.size(self.median_se), 4.0 ** np.arange(1, 4)
                more = each.scales[-1] * steps if wider else each.scales[0] / steps
                more = more[more * size < 4 * grid[-1] if wider else more * size > grid[0] / 2]
                found.append(replace(each, scales=np.sort(np.r_[each.scales, more])))
            elif isinstance(each, Scatter):
                found.append(replace(each, scales=self.scatter_scales(each.signs)))
        spare = grid[-1] * tuning.SPARE_SCALES if wider else []
        return (*found, *fixed_patterns(self.median_se, np.r_[grid, spare]))

    def scatter_scales(self, signs: int) -> Array:
        """Effects that share a sign have a narrow slab, and so need a finer grid."""
        scales = self.scales[1:]
        return scales if signs == 1 else np.sort(np.r_[self.scales, 2 * scales])


def fixed_patterns(median_se: Array, scales: Array) -> list[Pattern]:
    """Effects in one condition alone, equal effects in all, and independent ones."""
    size, variances = len(median_se), median_se**2
    singles = [Pattern("single", np.array([r]), variances[[r]][None], scales) for r in range(size)]
    if size == 1:
        return singles
    common = np.full((1, 1), np.exp(np.log(variances).mean()))
    equal = Pattern("equal", np.arange(size), common, np.r_[scales[0] / 4, scales])
    return [*singles, equal, Pattern("independent", np.arange(size), np.diag(variances), scales)]


def scatters(strong: UnitLikelihood, grid: ScaleGrid) -> Patterns:
    """Effects that share a sign, and independent ones. In two conditions, patterns hold every mix.

    Their size follows each condition's errors, or is one for all, as the strong units prefer.
    """
    if len(z := strong.estimates.z) < 3:
        return ()
    # Effects in one condition may run against those in another.
    clear, half = np.sign(z) * (np.abs(z) > 2), np.full(len(z), 0.5)
    agreement = clear @ clear.T * (1 - np.eye(len(z)))
    signs = np.where(np.linalg.eigh(agreement)[1][:, -1] < 0, -1, 1)
    signs *= 1 if signs.sum() >= 0 else -1
    signs[signs * (agreement @ signs) < tuning.LEAST_AGREEMENT] = 1
    fine, coarse = grid.scatter_scales(2), grid.scatter_scales(1)
    candidates = (
        (
            Scatter(half, signs * sizes, tuning.USUAL_SPREAD * sizes, sizes, fine),
            Scatter(half, 0 * sizes, sizes, sizes, coarse),
        )
        for sizes in (grid.median_se, np.full(len(z), grid.median_se.min()))
    )
    return max(candidates, key=lambda pair: normalise(log_likelihoods(pair, strong))[1].sum())


def strong_units(likelihood: UnitLikelihood) -> tuple[Array, Array]:
    """Those that stand out from their noise, and those of them that do in several conditions."""
    counts = likelihood.estimates.observed.sum(axis=0)
    distance = dot(likelihood.score, likelihood.estimates.y)
    alone = likelihood.score**2 / np.maximum(np.einsum("rrn->rn", likelihood.precision), 1e-300)
    strong = distance > special.chdtri(np.maximum(counts, 1), tuning.START_LEVEL)
    rest = distance - alone.max(axis=0) > special.chdtri(np.maximum(counts - 1, 1), 0.05)
    return strong, strong & rest & (counts > 1)


def clustered_patterns(estimates: Estimates, grid: ScaleGrid) -> list[Pattern]:
    """One for each cluster of these units' directions."""
    (size, count), median_se = estimates.y.shape, grid.median_se
    if count < tuning.UNITS_IN_A_CLUSTER:
        return []
    points = estimates.y / median_se[:, None]
    points *= np.minimum(estimates.inverse_se * median_se[:, None], 1)  # by precision
    directions = points / np.linalg.norm(points, axis=0)
    wanted = np.clip(count // tuning.UNITS_IN_A_CLUSTER, 1, min(tuning.MOST_CLUSTERS, size + 2))
    labels, patterns = _clusters(directions, int(wanted)), []
    for label in np.unique(labels):
        own = directions[:, labels == label]
        second = own @ own.T + np.eye(size) / size
        covariance = second / second.diagonal().max() * np.outer(median_se, median_se)
        patterns.append(Pattern("learnt", np.arange(size), covariance, grid.scales[1:]))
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
