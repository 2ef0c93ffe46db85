"""What the data show about errors in the stated variances of normal responses."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Moments
from cfmodel._prior.stated_noise import Overstatement, level_and_design
from cfmodel._tuning import prior as tuning


def overstatement(units: Units, matrix: Array, posterior: Moments) -> Overstatement:
    """E[(y − θ)² | y] / σ² averages 1 wherever the model holds, whatever the prior."""
    ratio = (np.square(units.y - posterior.mean) + posterior.variance) / units.noise
    logs = np.log(units.noise)
    logs = np.clip(logs, *np.quantile(logs, [0.01, 0.99]))
    usual = np.linalg.solve(matrix @ matrix.T + np.eye(len(matrix)), matrix @ (logs - logs.mean()))
    usual[0] += logs.mean()
    level = usual @ matrix
    ends = np.array([level.min(), level.max()])
    design = level_and_design(usual, ends, matrix)[1]
    inverse = np.linalg.pinv(design @ design.T, 1e-10, hermitian=True)
    line = inverse @ design @ ratio
    # A few rows can vary little by chance, so their scatter is drawn toward a chi-square's.
    scatter = (np.square(ratio - line @ design).sum() + 2 * len(design)) / len(ratio)
    return Overstatement(usual, ends, line, scatter * inverse, tuning.CLEARLY)
