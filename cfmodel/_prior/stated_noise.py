"""What the data show about errors in the stated variances of normal responses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Moments
from cfmodel._prior import defaults


@dataclass(frozen=True)
class Overstatement:
    """Responses that vary less than their stated variances allow, by a share δ(x).

    No prior explains that, and the likelihood answers with a spread of zero that it holds to be
    certain. In truth the variances are too large by δ at least, so they may hide a spread too.
    """

    usual: Array  # a regression of the log stated variance on the features
    ends: Array  # of the usual log variance among the fitted rows
    line: Array  # 1 - δ, as a straight line in the usual log variance's place between those ends
    cov: Array

    def hidden_variance(self, matrix: Array) -> Array:
        """The share δ of the variance that is seen, as far as δ is beyond doubt."""
        level, design = _design(self.usual, self.ends, matrix)
        seen, error = self.line @ design, np.sqrt(((self.cov @ design) * design).sum(axis=0))
        surely = np.maximum(1 - seen - defaults.CLEARLY * error, 0)
        return surely * np.maximum(seen, error) * np.exp(level)


def overstatement(units: Units, matrix: Array, posterior: Moments) -> Overstatement:
    """E[(y − θ)² | y] / σ² averages 1 wherever the model holds, whatever the prior."""
    ratio = (np.square(units.y - posterior.mean) + posterior.variance) / units.noise
    logs = np.log(units.noise)
    logs = np.clip(logs, *np.quantile(logs, [0.01, 0.99]))
    usual = np.linalg.solve(matrix @ matrix.T + np.eye(len(matrix)), matrix @ (logs - logs.mean()))
    usual[0] += logs.mean()
    level = usual @ matrix
    ends = np.array([level.min(), level.max()])
    design = _design(usual, ends, matrix)[1]
    inverse = np.linalg.pinv(design @ design.T, 1e-10, hermitian=True)
    line = inverse @ design @ ratio
    # A few rows can vary little by chance, so their scatter is drawn toward a chi-square's.
    scatter = (np.square(ratio - line @ design).sum() + 2 * len(design)) / len(ratio)
    return Overstatement(usual, ends, line, scatter * inverse)


def _design(usual: Array, ends: Array, matrix: Array) -> tuple[Array, Array]:
    level = np.clip(usual @ matrix, *ends)
    return level, np.array([np.ones(len(level)), level - ends.mean()])
