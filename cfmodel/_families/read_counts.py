"""A fold change whose likelihood comes from a gene's read counts, as a mixture of normals.

`y` and `noise` are a raw estimate and its variance. They serve plots and starting values, and the
posterior does not use them.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, MomentsAt
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._families.gaussian import Gaussian
from cfmodel._families.latent import Cases, Latent

_PARTS = ("log_weights", "means", "variances")
DISPERSIONS = ("dispersion_raw", "dispersion_trend", "dispersion")


class ReadCounts(Latent, Gaussian):
    methods = ("anchored", "mle")
    variant = "the likelihood of read counts"
    parameter = "log2 fold change"
    is_gaussian = False
    plain = GAUSSIAN

    def cases(self, units: Units, location: Array, spread: Array, moments: bool) -> Iterator[Cases]:
        log_weight, y, noise = (units.extra[part].T[:, None] for part in _PARTS)
        if (plain := np.isnan(log_weight[0, 0]) | (units.noise > 1e20)).any():
            log_weight = np.where(plain, 0, log_weight)
            y, noise = np.where(plain, units.y, y), np.where(plain, units.noise, noise)
        yield Cases(np.arange(len(units)), y, noise, log_weight)

    def loss(self, units: Units, moments: MomentsAt) -> tuple[Array, Array]:
        return moments(units).variance / units.noise, np.ones(len(units))


READ_COUNTS = ReadCounts()


@dataclass(frozen=True)
class FromCounts:
    """The variant: which of the table's columns hold the likelihood."""

    components: int

    @property
    def columns(self) -> Mapping[str, tuple[str, ...]]:
        numbers = range(1, self.components + 1)
        mixture = {part: tuple(f"likelihood_{part}_{k}" for k in numbers) for part in _PARTS}
        return {**mixture, "dispersions": DISPERSIONS, "expr": ("expr",)}

    def family(self, plain: Family) -> Family:
        return READ_COUNTS
