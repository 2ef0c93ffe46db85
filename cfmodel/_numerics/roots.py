"""Quantiles of many distributions at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from cfmodel._base.units import Array

# Halley's method triples the digits, so a step from this close lands within about 1e-10.
_NEAR = 3e-4


def invert_tail(
    evaluate: Callable[..., list[Array]],
    columns: list[Array],
    level: Array,
    start: Array,
    low: Array,
    high: Array,
) -> Array:
    """Solve F(x) = level for each unit, between `low` and `high`, by safeguarded Halley steps.

    `evaluate(x, *columns)` gives F and its first two derivatives. The last axis of each column
    runs over units, and solved units are dropped from it.
    """
    root = np.empty(len(level))
    rows = np.arange(len(level))
    x, target = np.clip(start, low, high), special.ndtri(level)
    last_move = np.full(len(level), np.inf)
    for _ in range(200):
        mass, density, bend = evaluate(x, *columns)
        with np.errstate(all="ignore"):
            # On the probit scale a normal CDF is a straight line, and most others nearly so.
            probit = special.ndtri(np.minimum(mass, 1))
            miss = probit - target
            slope = density * np.sqrt(2 * np.pi) * np.exp(0.5 * probit * probit)
            curving = 0.5 * miss / slope * (bend / density + probit * slope)
            step = miss / slope / np.clip(1 - curving, 0.5, 2)
        low, high = np.where(miss < 0, x, low), np.where(miss > 0, x, high)
        near = (np.abs(miss) < _NEAR) & (np.abs(curving) < _NEAR)
        usable = near | ((x - step > low) & (x - step < high) & (np.abs(step) < 0.7 * last_move))
        moved = np.where(usable, x - step, 0.5 * (low + high))
        last_move = np.where(usable, np.abs(step), high - low)
        root[rows] = x = moved
        going = np.flatnonzero(~near & (high - low > 1e-14 * (1 + np.abs(x))))
        if len(going) == 0:
            break
        if len(going) < len(rows):
            rows, x, target, low, high, last_move, *columns = (
                value.take(going, axis=-1)
                for value in (rows, x, target, low, high, last_move, *columns)
            )
    return root
