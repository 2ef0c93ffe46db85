"""Quantiles of many distributions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cfmodel._base.units import Array

# From points, and the numbers of their problems, to F, F', F'' and the longest step they support.
Evaluate = Callable[[Array, Array], Array]


def invert_tail(
    evaluate: Evaluate, level: Array, start: Array, low: Array, high: Array, near: float, steps: int
) -> Array:
    """Solve F(x) = level for each problem, between `low` and `high`, by safeguarded Halley steps.

    The method triples the digits, so the last step is the first that starts within `near` of the
    level's log odds. The arithmetic is in `start`'s precision.
    """
    root, rows = np.empty_like(start), np.arange(len(level))
    x, odds = np.clip(start, low, high), level / (1 - level)
    last_move, resolution = np.full_like(x, np.inf), 50 * np.finfo(x.dtype).eps
    for _ in range(steps):
        mass, density, density_slope, reach = evaluate(x, rows)
        with np.errstate(all="ignore"):
            # On the logit scale a CDF is nearly straight, and so is a long tail.
            rest = np.maximum(1 - mass, 0)
            miss, slope = np.log(mass / (rest * odds)), density / (mass * rest)
            step = miss / slope
            halley_term = 0.5 * (step * density_slope / density + miss * (mass - rest))
            step /= np.clip(1 - halley_term, 0.5, 2)
            size = np.abs(step)
            done = (np.abs(miss) < near) & (np.abs(halley_term) < near / 2) & (size <= reach)
            root[rows] = x - step
        if len(going := np.flatnonzero(~done)) == 0:
            break
        rows, x, odds, low, high, last_move, miss, step, size = (
            each.take(going) for each in (rows, x, odds, low, high, last_move, miss, step, size)
        )
        low, high = np.where(miss < 0, x, low), np.where(miss >= 0, x, high)
        x -= step
        usable = (x > low) & (x < high) & (size < 0.7 * last_move)
        root[rows] = x = np.where(usable, x, 0.5 * (low + high))
        last_move = np.where(usable, size, high - low)
        if not (wide := high - low > resolution * (np.abs(x) + 1e-3)).all():
            rows, x, odds, low, high, last_move = (
                each[wide] for each in (rows, x, odds, low, high, last_move)
            )
    return root
