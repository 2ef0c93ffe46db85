"""The posterior under the true prior, which no method is told."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from . import scenarios
from .metrics import ALPHA, Answer
from .scenarios import CONTAMINATION, GAMMA_RATE, GAMMA_SHAPES, Array, Trial


def oracle(trial: Trial, data: pd.DataFrame) -> Answer:
    y, x1, x2 = (data[name].to_numpy(float) for name in ("y", "x1", "x2"))
    if trial.family == "poisson":
        eta = scenarios.count_mean(x1, x2, trial.w)
        if trial.scenario == "Log-Normal":
            return Answer(_log_normal_rate(y, eta))
        return Answer(_gamma_rate(y, eta, contaminated=trial.scenario == "Mixture"))
    shifts, weights = _shifts(contaminated=trial.scenario == "Mixture")
    centres = scenarios.gaussian_mean(x1, x2, trial.w) + shifts[:, None]
    spread = np.ones(len(y))
    if trial.scenario == "Heteroscedastic":
        spread = scenarios.heteroscedastic_sd(x1, x2) ** 2
    return _normal_mixture(y, data["sigma2"].to_numpy(), centres, spread, weights)


def _shifts(contaminated: bool) -> tuple[Array, Array]:
    """No shift, and the outliers' uniform one at Gauss-Legendre nodes, with their weights."""
    if not contaminated:
        return np.zeros(1), np.ones(1)
    nodes, weights = special.roots_legendre(16)
    shifts = np.interp(nodes, (-1, 1), scenarios.SHIFT_RANGE)
    return np.r_[0, shifts], np.r_[1 - CONTAMINATION, CONTAMINATION * weights / 2]


def _normal_mixture(
    y: Array, noise: Array, centres: Array, spread: Array, weights: Array
) -> Answer:
    total = spread + noise
    shares = special.softmax(np.log(weights)[:, None] - (y - centres) ** 2 / (2 * total), axis=0)
    means, sd = centres + spread / total * (y - centres), np.sqrt(spread * noise / total)

    def quantile(level: float) -> Array:
        # The mixture's quantile lies between its components'.
        ends = means + sd * special.ndtri(level)
        low, high = ends.min(axis=0), ends.max(axis=0)
        while np.max(high - low) > 1e-8:
            middle = (low + high) / 2
            below = np.sum(shares * special.ndtr((middle - means) / sd), axis=0) < level
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

    return Answer(np.sum(shares * means, axis=0), (quantile(ALPHA / 2), quantile(1 - ALPHA / 2)))


def _log_normal_rate(y: Array, eta: Array) -> Array:
    z = np.linspace(-8, 8, 161)[:, None]
    rates = eta * np.exp(scenarios.LOG_NORMAL_SD * z)
    return np.sum(special.softmax(y * np.log(rates) - rates - z**2 / 2, axis=0) * rates, axis=0)


def _gamma_rate(y: Array, eta: Array, contaminated: bool) -> Array:
    shapes = np.outer(GAMMA_SHAPES, eta)
    means = (shapes + y) / (GAMMA_RATE + 1)
    if not contaminated:
        return means[0]
    evidence = stats.nbinom.logpmf(y, shapes, GAMMA_RATE / (GAMMA_RATE + 1))
    shares = special.softmax(evidence + np.log([[1 - CONTAMINATION], [CONTAMINATION]]), axis=0)
    return np.sum(shares * means, axis=0)
