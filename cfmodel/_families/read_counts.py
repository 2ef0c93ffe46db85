"""A fold change whose likelihood comes from a gene's read counts, as a mixture of normals.

`y` and `noise` are a raw estimate and its variance. They serve plots and starting values, and the
posterior does not use them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution
from cfmodel._families.base import Family, MomentsAt, Prior
from cfmodel._families.gaussian import GaussianChecks
from cfmodel._families.latent import Cases, NormalMixtureLikelihood
from cfmodel._tuning import counts as tuning

_PARTS = ("log_weights", "means", "variances")
DISPERSIONS = ("dispersion_raw", "dispersion_trend", "dispersion")


class ReadCountChecks(GaussianChecks):
    def largest_scale(self, units: Units) -> float:
        """The unit of τ's weak prior, which is otherwise the noise of the precise rows."""
        return tuning.LARGEST_PRIOR_UNIT * float(units.extra["twofold"][0, 0])


class ReadCounts(NormalMixtureLikelihood):
    checks = ReadCountChecks()
    variant = "the likelihood of read counts"
    parameter = "log2 fold change"
    is_gaussian = False

    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        """A gene fills half of its components, or all of them. An unsampled one has none."""
        width = units.extra[_PARTS[0]].shape[1]
        filled = np.isfinite(units.extra[_PARTS[0]][:, [0, -1]]).sum(axis=1) * width // 2
        for count in np.unique(filled):
            rows = np.flatnonzero(filled == count)
            if count == 0:
                yield Cases(rows, units.y[rows], units.noise[rows], np.zeros((1, 1, len(rows))))
                continue
            log_weight, y, noise = (
                units.extra[part][rows, :count].T.copy()[:, None] for part in _PARTS
            )
            yield Cases(rows, y, noise, log_weight)

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        """The squared errors that the posterior expects, of its mean and of the raw estimate."""
        mean, variance = moments(units)
        return variance / units.noise, (variance + np.square(mean - units.y)) / units.noise

    def unshrunk(self, units: Units) -> Distribution:
        flat = Prior(np.zeros((1, 1)), units.y[None], 1e8 * units.noise[None])
        return _Unshrunk(units.y, units.noise, self.posterior(units, flat))


class _Unshrunk(Distribution):
    """The raw estimate and its variance, with the intervals of the whole likelihood."""

    def __init__(self, mean: Array, variance: Array, likelihood: Distribution) -> None:
        self.mean, self.variance, self._likelihood = mean, variance, likelihood

    def cdf(self, at: Array) -> Array:
        return self._likelihood.cdf(at)

    def sf(self, at: Array) -> Array:
        return self._likelihood.sf(at)

    def quantile(self, level: Array, precise: bool = True) -> Array:
        return self._likelihood.quantile(level)


READ_COUNTS = ReadCounts()


@dataclass(frozen=True)
class FromCounts:
    """The variant: which of the table's columns hold the likelihood."""

    components: int
    normalisation: str = ""  # where the size factors came from

    @property
    def columns(self) -> Mapping[str, tuple[str, ...]]:
        numbers = range(1, self.components + 1)
        mixture = {part: tuple(f"likelihood_{part}_{k}" for k in numbers) for part in _PARTS}
        return {
            **mixture,
            "dispersions": DISPERSIONS,
            "expr": ("expr",),
            "twofold": ("likelihood_twofold",),
        }

    @property
    def names(self) -> list[str]:
        return [name for names in self.columns.values() for name in names]

    def family(self, plain: Family) -> Family:
        return READ_COUNTS
