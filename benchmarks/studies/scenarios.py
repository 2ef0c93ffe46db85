"""The data sets of section 4 of Sugasawa and Zhao."""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

Array = NDArray[np.float64]

CONTAMINATION = 0.05  # the share of outlying units in both Mixture scenarios
SHIFT_RANGE = (5.0, 10.0)  # of an outlying Gaussian unit
LOG_NORMAL_SD = 0.2
GAMMA_RATE = 2.0
GAMMA_SHAPES = (2.0, 10.0)  # times η, for an ordinary and an outlying unit


class Study(NamedTuple):
    scenarios: tuple[str, ...]
    sizes: tuple[int, ...]
    largest_w: float


STUDIES = {
    "gaussian": Study(("Gaussian", "Mixture", "Heteroscedastic"), (300,), 2.0),
    "poisson": Study(("Log-Normal", "Gamma", "Mixture"), (300, 600), 1.0),
}


class Trial(NamedTuple):
    """Everything that determines one simulated data set."""

    family: str
    scenario: str
    n: int
    w: float
    replication: int
    seed: int


def plan_trials(replications: int, grid_points: int, seed: int) -> list[Trial]:
    # Replications come outermost, so that the progress bar moves at an even pace.
    return [
        Trial(family, scenario, n, round(float(w), 6), replication, seed)
        for replication in range(replications)
        for family, study in STUDIES.items()
        for scenario in study.scenarios
        for n in study.sizes
        for w in np.linspace(0, study.largest_w, grid_points)
    ]


def gaussian_mean(x1: Array, x2: Array, w: float) -> Array:
    return x1 + w * (2 * np.sin(2 * np.pi * x1 * x2) + 2 * (x1 * x2 - 1) ** 2)


def heteroscedastic_sd(x1: Array, x2: Array) -> Array:
    return 5 * special.expit(4 * (x1 + x2 - 1))


def count_mean(x1: Array, x2: Array, w: float) -> Array:
    return np.exp(2 + x1 + w * (2 * np.sin(np.pi * x1 * x2) + 4 * (x1 * x2 - 1) ** 2 - 3))


def simulate(trial: Trial) -> tuple[pd.DataFrame, Array]:
    """The table that the methods see, and the true values."""
    if trial.scenario not in STUDIES[trial.family].scenarios:
        raise ValueError(f"The {trial.family} study has no scenario {trial.scenario!r}.")
    # A stream for each trial: no result depends on the workers, or on which other trials run.
    setting = zlib.crc32(f"{trial.family} {trial.scenario} {trial.n} {trial.w:.6f}".encode())
    rng = np.random.default_rng([trial.seed, setting, trial.replication])
    x1, x2 = rng.uniform(size=(2, trial.n))
    if trial.family == "poisson":
        rate = _draw_rates(rng, trial.scenario, count_mean(x1, x2, trial.w))
        return pd.DataFrame({"y": rng.poisson(rate), "x1": x1, "x2": x2}), rate
    theta = gaussian_mean(x1, x2, trial.w) + _draw_deviations(rng, trial.scenario, x1, x2)
    sigma = rng.uniform(1, 3, trial.n)
    table = {"y": rng.normal(theta, sigma), "x1": x1, "x2": x2, "sigma2": sigma**2}
    return pd.DataFrame(table), theta


def _draw_deviations(rng: np.random.Generator, scenario: str, x1: Array, x2: Array) -> Array:
    standard = rng.standard_normal(len(x1))
    if scenario == "Heteroscedastic":
        return heteroscedastic_sd(x1, x2) * standard
    if scenario == "Mixture":
        outlying = rng.random(len(x1)) < CONTAMINATION
        return standard + outlying * rng.uniform(*SHIFT_RANGE, len(x1))
    return standard


def _draw_rates(rng: np.random.Generator, scenario: str, eta: Array) -> Array:
    if scenario == "Log-Normal":
        return eta * rng.lognormal(0, LOG_NORMAL_SD, len(eta))
    outlying = rng.random(len(eta)) < (CONTAMINATION if scenario == "Mixture" else 0)
    ordinary_shape, outlying_shape = GAMMA_SHAPES
    return rng.gamma(np.where(outlying, outlying_shape, ordinary_shape) * eta, 1 / GAMMA_RATE)
