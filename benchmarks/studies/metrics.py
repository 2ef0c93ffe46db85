"""The paper's measures of error, each an average over the units of one data set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .scenarios import Array

ALPHA = 0.1
METRICS = {
    "weighted_mse": "Weighted MSE",
    "interval_score": "Interval score",
    "coverage": "Coverage",
    "length": "Interval length",
    "scaled_mse": "Scaled MSE",
}


class Answer(NamedTuple):
    """Estimates and the ends of their 90% intervals, of which the count study uses none."""

    mean: Array
    interval: tuple[Array, Array] | None = None


def weighted_mse(estimate: Array, truth: Array, variance: Array) -> float:
    return float(np.mean((estimate - truth) ** 2 / variance))


def scaled_mse(estimate: Array, truth: Array) -> float:
    return float(np.mean((estimate - truth) ** 2 / (truth + 1)))


def interval_metrics(lower: Array, upper: Array, truth: Array) -> dict[str, float]:
    """Gneiting and Raftery's (2007) interval score, with the coverage and the length."""
    miss = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "interval_score": float(np.mean(upper - lower + 2 / ALPHA * miss)),
        "coverage": float(np.mean(miss == 0)),
        "length": float(np.mean(upper - lower)),
    }
