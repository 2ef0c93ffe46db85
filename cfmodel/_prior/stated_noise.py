"""What the data show about errors in the stated variances of normal responses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array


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
    margin: float = 3.0  # the standard errors by which δ must exceed zero

    def hidden_variance(self, matrix: Array) -> Array:
        """The share δ of the variance that is seen, as far as δ is beyond doubt."""
        level, design = level_and_design(self.usual, self.ends, matrix)
        seen, error = self.line @ design, np.sqrt(((self.cov @ design) * design).sum(axis=0))
        surely = np.maximum(1 - seen - self.margin * error, 0)
        return surely * np.maximum(seen, error) * np.exp(level)


def level_and_design(usual: Array, ends: Array, matrix: Array) -> tuple[Array, Array]:
    level = np.clip(usual @ matrix, *ends)
    return level, np.array([np.ones(len(level)), level - ends.mean()])
