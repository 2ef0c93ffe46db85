"""Mixtures with a point mass at a null, whose other components are whole, or one side of each."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array
from cfmodel._distributions.mixture import Invertible, Mixture
from cfmodel._distributions.tails import TAILS, Tails
from cfmodel._numerics.special import dot, normalise

_LEAST_SIDE = 1e-6  # of a whole mixture's mass; a smaller side's quantiles are found by bisection
_BISECTIONS, _SPAN = 32, 60.0  # over this range of the log of the distance from the null


class WithNull(Invertible):
    """`mass` lies at `null`. The `weights` of the `kind` of components hold the rest."""

    def __init__(
        self,
        kind: type[Mixture],
        null: Array,
        mass: Array,
        weights: Array,
        means: Array,
        variances: Array,
    ) -> None:
        self._kind, self._null, self._mass = kind, null, mass
        self._weights, self._means, self._variances = weights, means, variances
        gaps = means - null
        shift = dot(weights, gaps)
        self.components, self.mean = len(weights) + 1, null + shift
        self.variance = mass * shift**2 + dot(weights, variances + np.square(gaps - shift))
        # A mean far below the null, as of a rate near zero, would lose its digits in the shift.
        self.mean = np.where(mass > 0.5, self.mean, mass * null + dot(weights, means))

    def cdf(self, at: Array) -> Array:
        return self.tails(at)[0]

    def sf(self, at: Array) -> Array:
        return self.tails(at)[1]

    def atom(self, at: Array) -> Array:
        return self._mass * (at == self._null)

    def tails(self, at: Array) -> tuple[Array, Array]:
        below, above = self._sides if np.array_equal(at, self._null) else self._real_tails(at)
        below = below + self._mass * (self._null <= at)
        above = above + self._mass * (self._null >= at)
        return np.minimum(below, 1), np.minimum(above, 1)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        out = np.repeat(self._null[:, None], size, axis=1)
        real = np.flatnonzero(rng.random(out.shape) >= self._mass[:, None])
        out.put(real, self._real.draw(real // size, real.shape, rng))
        return out

    def _solve_tail(self, units: Array, tail: Array, sign: Array, precise: bool) -> Array:
        below, above = self._sides
        before, mass = np.where(sign > 0, below[units], above[units]), self._mass[units]
        out, passed = self._null[units], tail > before + mass
        if len(rows := np.flatnonzero(passed | (tail <= before))):
            units, sign, side = units[rows], sign[rows], np.where(passed, sign, -sign)[rows]
            found = self._solve_real(units, (tail - mass * passed)[rows], sign, side, precise)
            out[rows] = np.where(side * (found - out[rows]) < 0, out[rows], found)
        return out

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """The mass strictly below the null, and strictly above."""
        return self._real_tails(self._null)

    @cached_property
    def _real(self) -> Mixture:
        return self._kind(self._weights / self._weights.sum(axis=0), self._means, self._variances)

    def _real_tails(self, at: Array) -> tuple[Array, Array]:
        return TAILS[self._kind](self._means, self._variances, at).masses(self._weights)

    def _solve_real(
        self, units: Array, tail: Array, sign: Array, side: Array, precise: bool
    ) -> Array:
        """As `solve`, with the point mass left out. The roots lie on this `side` of the null."""
        share = tail / self._weights.sum(axis=0)[units]
        return self._real.solve(units, share, sign, precise)


class WithSides(WithNull):
    """Each of the distributions in `whole` is cut at the null, and has a weight on some sides."""

    def __init__(
        self, kind: type[Mixture], mass: Array, weights: Mapping[int, Array], whole: Tails
    ) -> None:
        self._by_side, self._whole = weights, whole
        moments = zip(*map(whole.moments, weights), strict=True)
        stacked = map(np.vstack, (list(weights.values()), *moments))
        super().__init__(kind, whole.point, mass, *stacked)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        return Invertible.sample(self, size, rng)

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        none = np.zeros((1, len(self._mass)))
        return self._by_side.get(-1, none).sum(axis=0), self._by_side.get(1, none).sum(axis=0)

    def _real_tails(self, at: Array) -> tuple[Array, Array]:
        outer = np.zeros(len(at))
        for side in self._by_side:
            rows = np.flatnonzero((at >= self._null) == (side > 0))
            outer[rows] = self._beyond(side, rows, at[rows])
        (below, above), upper = self._sides, at >= self._null
        own, other = np.where(upper, (above, below), (below, above))
        inner = other + np.maximum(own - outer, 0)
        return np.where(upper, inner, outer), np.where(upper, outer, inner)

    def _beyond(self, side: int, units: Array, at: Array) -> Array:
        """The mass further out than values on one side of the null."""
        whole = self._whole
        there = TAILS[self._kind](whole.means[:, units], whole.variances[:, units], at)
        shares = np.exp(np.minimum(there.log_mass(side) - self._log_masses[side][:, units], 0))
        return dot(self._by_side[side][:, units], shares)

    @cached_property
    def _log_masses(self) -> dict[int, Array]:
        return {side: self._whole.log_mass(side) for side in self._by_side}

    def _solve_real(
        self, units: Array, tail: Array, sign: Array, side: Array, precise: bool
    ) -> Array:
        out, total = self._null[units], np.add(*self._sides)[units]
        outer = np.where(side == sign, np.maximum(total - tail, 1e-300), tail)
        for each in self._by_side:
            if (rows := side == each).any():
                out[rows] = self._with_mass_beyond(each, units[rows], outer[rows])
        return out

    def _with_mass_beyond(self, side: int, units: Array, outer: Array) -> Array:
        """On one side, the density is that of a mixture of the whole distributions."""
        distinct, places = np.unique(units, return_inverse=True)
        weights, whole = self._by_side[side][:, distinct], self._whole
        shares, log_total = normalise(np.log(weights) - self._log_masses[side][:, distinct])
        slight = (np.log(weights.sum(axis=0) / _LEAST_SIDE) < log_total)[places]
        out = np.empty(len(units))
        if len(rows := np.flatnonzero(~slight)):
            mixture = self._kind(shares, whole.means[:, distinct], whole.variances[:, distinct])
            level = outer[rows] * np.exp(-log_total[places[rows]])
            out[rows] = mixture.solve(places[rows], level, -float(side), True)
        if slight.any():
            out[slight] = self._bisect(side, units[slight], outer[slight])
        return out

    def _bisect(self, side: int, units: Array, outer: Array) -> Array:
        null = self._null[units]
        square = self.variance[units] + np.square(self.mean[units] - null)
        high = 0.5 * (np.log(square + 1e-300) - np.log(outer))  # Chebyshev's bound
        low = high - _SPAN
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = self._beyond(side, units, null + side * np.exp(middle)) > outer
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return null + side * np.exp(low)
