"""The error that units share, because one fitted prior serves them all.

To first order, unit i's parameter is its posterior mean, plus an error of its own, plus

    commonᵢ · z  +  Σₛ weightsₛᵢ · u[levelsₛᵢ]

z are independent standard normals. u[j] for j ≥ 0 is the error in a fitted group's effect, which is
independent of z. For j < 0 it is a standard normal, shared by the rows that hold the same j.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from cfmodel._base.units import Array


class RealEffect(NamedTuple):
    """A posterior given that the unit is not null, on the conjugate scale."""

    mean: Array
    sd: Array
    # In the common factors: of the log odds of not being null, of the mean in sds, and of log sd.
    slopes: Array  # (3, factors, n)


class Loadings(NamedTuple):
    """On the reported scale. The shared part never has more variance than the posterior has."""

    common: Array  # (factors, n)
    levels: Array  # (slots, n), whole numbers
    weights: Array  # (slots, n)
    variance: Array  # (n,), of the whole shared part
    # The slopes of the log of the posterior variance in the last factors, on the conjugate scale.
    # Only draws need them, so they are worked out on request.
    of_log_variance: Callable[[], Array] | None = None
    real_effect: Callable[[], RealEffect] | None = None  # if the prior has a null
    posterior: Callable[[], Any] | None = None  # the rule's estimate, from work already done


class LevelError(Protocol):
    """The joint normal distribution of u, for the fitted groups."""

    @property
    def size(self) -> int: ...

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Shape (size, count)."""

    def variances(self, combinations: Any) -> Array:
        """Of each row of a sparse matrix, of shape (m, size), times u."""


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


class LevelEffects(NamedTuple):
    """A grouping term's effects on one part of the prior, in the order of the term's labels."""

    effect: Array
    se: Array
