"""What every batch of distributions offers, and the simplest ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from cfmodel._base.units import Array


class Distribution(ABC):
    """One distribution for each of n units. Arguments and results have shape (n,)."""

    mean: Array
    variance: Array
    components = 1  # the most that one unit has

    @abstractmethod
    def cdf(self, at: Array) -> Array:
        """P(θ ≤ at)."""

    @abstractmethod
    def sf(self, at: Array) -> Array:
        """P(θ ≥ at), computed directly so that small values keep their precision."""

    @abstractmethod
    def quantile(self, level: Array, precise: bool = True) -> Array:
        """The inverse of `cdf`, at levels strictly between 0 and 1 of shape (n,) or (any, n).

        Unless `precise`, far quantiles may have only two or three digits.
        """

    def tails(self, at: Array) -> tuple[Array, Array]:
        """`cdf` and `sf`, which may be quicker together."""
        return self.cdf(at), self.sf(at)

    def quantiles(self, levels: Array, *, precise: bool = True) -> Array:
        """Every unit's quantile at each level; shape (levels, n)."""
        return self.quantile(np.repeat(levels[:, None], len(self.mean), axis=1), precise)

    def atom(self, at: Array) -> Array:
        """P(θ = at)."""
        return np.zeros(len(at))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of shape (n, size)."""
        return self.quantile(rng.uniform(1e-16, 1, (size, len(self.mean)))).T


class Point(Distribution):
    """A value that is known exactly."""

    def __init__(self, value: Array) -> None:
        self.mean, self.variance = value, np.zeros(len(value))

    def cdf(self, at: Array) -> Array:
        return (self.mean <= at).astype(float)

    def sf(self, at: Array) -> Array:
        return (self.mean >= at).astype(float)

    def atom(self, at: Array) -> Array:
        return (self.mean == at).astype(float)

    def quantile(self, level: Array, precise: bool = True) -> Array:
        return np.broadcast_to(self.mean, level.shape)


class Unknown(Distribution):
    """No data and no prior: half the mass lies at each end of the range."""

    def __init__(self, estimate: Array, lowest: float, highest: float = np.inf) -> None:
        self.mean, self.variance = estimate, np.full(len(estimate), np.inf)
        self.lowest, self.highest = lowest, highest

    def cdf(self, at: Array) -> Array:
        return np.select([at <= self.lowest, at >= self.highest], [0.0, 1.0], 0.5)

    def sf(self, at: Array) -> Array:
        return 1 - self.cdf(at)

    def quantile(self, level: Array, precise: bool = True) -> Array:
        return np.select([level < 0.5, level > 0.5], [self.lowest, self.highest], self.mean)


class Monotone(Distribution):
    """A monotone function of a θ that has the distribution `inner`."""

    def __init__(self, inner: Distribution, rising: Array | bool) -> None:
        self.inner, self.components, self._rising = inner, inner.components, rising

    @abstractmethod
    def _forward(self, value: Array) -> Array: ...

    @abstractmethod
    def _inverse(self, at: Array) -> Array: ...

    def cdf(self, at: Array) -> Array:
        return self._tail(self._inverse(at), self._rising)

    def sf(self, at: Array) -> Array:
        return self._tail(self._inverse(at), np.logical_not(self._rising))

    def _tail(self, value: Array, lower: Array | bool) -> Array:
        if np.ndim(lower):
            return np.where(lower, *self.inner.tails(value))
        return self.inner.cdf(value) if lower else self.inner.sf(value)

    def tails(self, at: Array) -> tuple[Array, Array]:
        below, above = self.inner.tails(self._inverse(at))
        return np.where(self._rising, below, above), np.where(self._rising, above, below)

    def atom(self, at: Array) -> Array:
        return self.inner.atom(self._inverse(at))

    def quantile(self, level: Array, precise: bool = True) -> Array:
        level = np.where(self._rising, level, np.minimum(1 - level, 1 - 2e-16))
        return self._forward(self.inner.quantile(level, precise))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._forward(self.inner.sample(size, rng).T).T


class Reciprocal(Monotone):
    """1/θ for a positive θ, centred on 1/E[θ], which exists even where E[1/θ] does not."""

    def __init__(self, inner: Distribution, null: Array | None = None) -> None:
        """`null` is the place of a point mass, which two divisions could move by a last digit."""
        super().__init__(inner, False)
        self.mean, self._null = 1 / inner.mean, null
        self.variance = inner.variance * self.mean**2 * self.mean**2

    def _forward(self, value: Array) -> Array:
        if self._null is None:
            return self._inverse(value)
        return np.where(value == self._inverse(self._null), self._null, self._inverse(value))

    def _inverse(self, at: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / np.maximum(at, 0.0)


class Scaled(Monotone):
    """`origin` + `weight` · (θ - `centre`), in this form so that a point mass stays exact."""

    def __init__(self, inner: Distribution, centre: Array, weight: Array, origin: Array) -> None:
        super().__init__(inner, weight > 0)
        self._centre, self._weight, self._origin = centre, weight, origin
        self.mean, self.variance = self._forward(inner.mean), weight**2 * inner.variance

    def _forward(self, value: Array) -> Array:
        return self._origin + self._weight * (value - self._centre)

    def _inverse(self, at: Array) -> Array:
        return self._centre + (at - self._origin) / self._weight


class Compared(Monotone):
    """θ - `to`, or θ / `to` if `ratio`, for a θ that may have a point mass at `null`.

    Rounding must not move that mass, least of all to one side of `origin`.
    """

    def __init__(
        self, inner: Distribution, to: Array, ratio: bool, null: Array, origin: Array
    ) -> None:
        super().__init__(inner, True)
        self._to, self._ratio, self._null = to, ratio, null
        self.variance = inner.variance / to**2 if ratio else inner.variance
        moved = null / to if ratio else null - to
        sd = np.nan_to_num(np.sqrt(self.variance), posinf=0)
        rounding = 1e-10 * sd + 1e-14 * np.abs(moved if ratio else to)
        self._moved_null = np.where(np.abs(moved - origin) <= rounding, origin, moved)
        self.mean = self._forward(inner.mean)

    def _forward(self, value: Array) -> Array:
        compared = value / self._to if self._ratio else value - self._to
        return np.where(value == self._null, self._moved_null, compared)

    def _inverse(self, at: Array) -> Array:
        exact = (self.variance == 0) & (at == self.mean)
        value = np.where(exact, self.inner.mean, at * self._to if self._ratio else at + self._to)
        return np.where(at == self._moved_null, self._null, value)


class Patchwork(Distribution):
    """Different distributions for different rows; the masks partition the rows."""

    def __init__(self, parts: list[tuple[Array, Distribution]]) -> None:
        self.parts, self.components = parts, max(part.components for _, part in parts)
        self.mean = self._gather(lambda _, part: part.mean)
        self.variance = self._gather(lambda _, part: part.variance)

    def _gather(self, value: Callable[[Array, Distribution], Array], *shape: int) -> Array:
        out = np.empty((len(self.parts[0][0]), *shape))
        for rows, part in self.parts:
            out[rows] = value(rows, part)
        return out

    def cdf(self, at: Array) -> Array:
        return self._gather(lambda rows, part: part.cdf(at[rows]))

    def sf(self, at: Array) -> Array:
        return self._gather(lambda rows, part: part.sf(at[rows]))

    def atom(self, at: Array) -> Array:
        return self._gather(lambda rows, part: part.atom(at[rows]))

    def quantile(self, level: Array, precise: bool = True) -> Array:
        return self._gather(
            lambda rows, part: part.quantile(level[..., rows], precise).T, *level.shape[:-1]
        ).T

    def tails(self, at: Array) -> tuple[Array, Array]:
        below, above = self._gather(lambda rows, part: np.transpose(part.tails(at[rows])), 2).T
        return below, above

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._gather(lambda _, part: part.sample(size, rng), size)


class ExactLimits(Distribution):
    """A raw estimate with the lower half of one distribution and the upper half of another."""

    def __init__(self, mean: Array, variance: Array, lower: Distribution, upper: Distribution):
        self.mean, self.variance, self.lower, self.upper = mean, variance, lower, upper

    def cdf(self, at: Array) -> Array:
        return np.maximum(np.minimum(self.lower.cdf(at), 0.5), self.upper.cdf(at))

    def sf(self, at: Array) -> Array:
        return np.minimum(np.maximum(self.lower.sf(at), 0.5), self.upper.sf(at))

    def atom(self, at: Array) -> Array:
        return np.minimum(np.maximum(self.lower.atom(at), self.upper.atom(at)), 0.5)

    def quantile(self, level: Array, precise: bool = True) -> Array:
        limit = np.where(level < 0.5, self.lower.quantile(level), self.upper.quantile(level))
        return np.where(level == 0.5, self.mean, limit)


def or_end(rows: Array, end: float, others: Distribution) -> Distribution:
    """A point at `end` for these rows, whose counts set no limit, and `others` for the rest."""
    return Patchwork([(rows, Point(np.full(rows.sum(), end))), (~rows, others)])
