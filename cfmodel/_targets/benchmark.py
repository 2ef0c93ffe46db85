"""Move estimates so that their weighted averages are known figures.

On an unbounded scale the move is λ · weight · variance, which has the least sum of squares in
standard deviations (Datta, Ghosh, Steorts and Maples, 2011). A bounded estimate sets off in the
same direction, and follows a straight line on the log or logit scale.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cfmodel._base.units import Array
from cfmodel._targets.grouping import Assignment, require_estimates, some_labels
from cfmodel.errors import DataError, OptionError

_STEPS = 200


def benchmarked(
    moments: pd.DataFrame, bounds: Array, rows: Assignment, target: Any, grouped: bool
) -> pd.Series:
    """`rows` has weights that sum to 1 in each group, and `bounds` the ends of the range."""
    targets = _read_targets(target, rows.labels, grouped)
    mean, sd = moments.to_numpy().T
    require_estimates(moments.index, (rows.weights != 0) & ~np.isfinite(mean + sd))
    lowest, highest = np.broadcast_to(bounds, (2, len(mean)))
    free = (rows.weights != 0) & (sd > 0) & (lowest < mean) & (mean < highest)
    fixed = (rows.weights != 0) & ~free
    size, codes, weights = len(targets), rows.codes[free], rows.weights[free]
    settled = np.bincount(rows.codes[fixed], (rows.weights * mean)[fixed], size)

    def average(values: Array) -> Array:
        return settled + np.bincount(codes, weights * values, size)

    ends = np.where(weights > 0, [lowest[free], highest[free]], [highest[free], lowest[free]])
    close = 1e-13 * (np.abs(targets) + np.bincount(codes, np.abs(weights * mean[free]), size))
    met = np.abs(average(mean[free]) - targets) <= close
    _require_reachable(targets, average(ends[0]), average(ends[1]), met, rows.labels)
    direction = weights * sd[free] ** 2
    direction /= np.bincount(codes, weights * direction, size)[codes]  # a step of 1 adds about 1
    path = _path(mean[free], lowest[free], highest[free])
    start = np.where(met, 0, targets - average(mean[free]))
    steps = _solve(lambda step: average(path(step[codes] * direction)) - targets, start, close)
    moved = mean.copy()
    moved[free] = path(steps[codes] * direction)
    return pd.Series(moved, index=moments.index.copy(), name="mean")


def _path(mean: Array, lowest: Array, highest: Array) -> Callable[[Array], Array]:
    """From a move to the estimates: `mean` + move at first, and never out of range."""
    below, above = mean - lowest, highest - mean
    floor, ceiling = np.isfinite(below), np.isfinite(above)
    both, one = floor & ceiling, floor ^ ceiling
    end, gap = np.where(floor, lowest, highest)[one], np.where(floor, below, -above)[one]
    odds, slope = np.log(below[both] / above[both]), 1 / below[both] + 1 / above[both]

    def at(move: Array) -> Array:
        values = mean + move
        values[one] = end + gap * np.exp(np.minimum(move[one] / gap, 300))
        share = special.expit(odds + slope * move[both])
        values[both] = lowest[both] + (highest[both] - lowest[both]) * share
        return values

    return at


def _solve(excess: Callable[[Array], Array], start: Array, close: Array) -> Array:
    """Each group's root of a rising function, which lies on the side of zero that `start` does."""
    near, far = np.zeros(len(start)), np.full(len(start), np.nan)
    step, sign = start.copy(), np.sign(start)
    for _ in range(_STEPS):
        miss = excess(step) * sign
        if (done := np.abs(miss) <= close).all():
            break
        near, far = np.where(miss < 0, step, near), np.where(miss > 0, step, far)
        step = np.where(done, step, np.where(np.isnan(far), 4 * step, (near + far) / 2))
    return step


def _require_reachable(
    targets: Array, least: Array, most: Array, met: Array, labels: pd.Index
) -> None:
    if len(bad := np.flatnonzero(~met & ((targets <= least) | (targets >= most)))):
        where, first = f" for {some_labels(labels, bad)}" * (len(labels) > 1), bad[0]
        limits = f"between {least[first]:g} and {most[first]:g}"
        if least[first] == most[first]:
            limits = f"at {least[first]:g}, as the units are exact"
        raise DataError(
            f"The target{where} cannot be reached: it is {targets[first]:g}, and the average must "
            f"lie {limits}. Give it on the scale of the estimates, as an average and not a total."
        )


def _read_targets(target: Any, labels: pd.Index, grouped: bool) -> Array:
    if grouped and isinstance(target, Mapping | pd.Series):
        given = pd.Series(target)
        if not given.index.is_unique:
            raise OptionError("target names a level more than once. Give one figure for each.")
        places = given.index.astype(object).get_indexer(labels.astype(object))
        if len(absent := np.flatnonzero(places < 0)):
            raise OptionError(
                f"target has no figure for {some_labels(labels, absent)}. Give one for each level "
                "of by, under the same label."
            )
        target = given.to_numpy()[places]
    wanted = f"one number, or {len(labels):,}: one for each level of by" if grouped else "a number"
    try:
        values = np.broadcast_to(np.asarray(target, dtype=float), len(labels))
    except (TypeError, ValueError):
        raise OptionError(f"target must be {wanted}.") from None
    if not np.isfinite(values).all():
        raise OptionError(f"target is missing or infinite. It must be {wanted}.")
    return values
