"""The posterior under a prior with a point at a null, whose other components may be cut there.

A conjugate F that is cut has the density ρ F(θ) / F(θ > null) above the null, and the like below
with 1 - ρ. So on each side its posterior is F's own, restricted to that side. Its likelihood is
F's, times the side's chance, times the side's mass after the data over its mass before.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._distributions.base import Distribution, Patchwork
from cfmodel._distributions.null import WithNull, WithSides
from cfmodel._distributions.tails import TAILS, Tails
from cfmodel._families.base import Family, Moments, Prior, Update
from cfmodel._families.latent import Cases, cases_of, collapsed
from cfmodel._numerics.normal_scores import normal_cdf
from cfmodel._numerics.special import normalise

# The normal scores of the quantiles at which narrow conjugates trace one side of a prior.
_TRACE_STEP, _TRACE_WIDTH = 0.7, 0.5  # each one's sd, over the distance between them
_TRACE_SCORES = _TRACE_STEP * np.arange(-3, 10)


@dataclass(frozen=True)
class Sides:
    """Where some units' components are cut, and how they divide. All is on the conjugate scale."""

    family: Family
    null: Array
    side: int  # the only one that has any chance: 1 above, -1 below, and 0 if both have
    log_odds: Array  # of the upper side, if both have

    @classmethod
    def of(cls, family: Family, null: Array, side: int, log_odds: Array) -> Sides:
        """From the reported scale."""
        return cls(family, family.conjugate(null), family.order * side, family.order * log_odds)

    def loglik(self, units: Units, location: Array, spread: Array) -> tuple[Array, Array]:
        """Each cut component's log likelihood, and the posterior chance that θ exceeds the null.

        These serve the fit, which needs speed more than digits, and so they use `Tails.scores`.
        """
        family = self.family

        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            each = family.plain.update(cases.units, location, spread)
            before = self._tails(family.prior_moments(location, spread), cases.rows).scores()
            after = self._tails(Moments(each.mean, each.variance), cases.rows).scores()
            if self.side:
                gain = special.log_ndtr(-self.side * after) - special.log_ndtr(-self.side * before)
                return cases.summed(
                    each.loglik + gain, np.full((1, 1, 1), float(family.order * self.side > 0))
                )
            before, after = normal_cdf(before)[0], normal_cdf(after)[0]
            log_odds = self.log_odds[cases.rows]
            lower = special.expit(-log_odds) * after / before
            upper = special.expit(log_odds) * (1 - after) / (1 - before)
            gain = lower + upper
            return cases.summed(each.loglik + np.log(gain), (upper, lower)[family.order < 0] / gain)

        loglik, above = collapsed(family, units, location, spread, collapse, 2)
        return loglik, above

    def update(self, units: Units, location: Array, spread: Array) -> Update:
        """As the family's own. Points are not cut, and the null does not move."""
        family, cut = self.family, spread.any(axis=1)
        location = np.broadcast_to(location, spread.shape)
        out = np.zeros((4, *spread.shape))
        out[:3, ~cut] = family.update(units, location[~cut], spread[~cut])[:3]

        def collapse(cases: Cases, location: Array, spread: Array) -> tuple[Array, ...]:
            each = family.plain.update(cases.units, location, spread)
            after = self._tails(Moments(each.mean, each.variance), cases.rows)
            factors = self._log_factors(cases.rows, location, spread)
            joint = [
                each.loglik + cases.log_weight + own + after.log_mass(s)
                for s, own in factors.items()
            ]
            means, variances = map(np.vstack, zip(*map(after.moments, factors), strict=True))
            shares, loglik = normalise(np.vstack(joint))
            mean = (shares * means).sum(axis=0)
            return loglik, mean, (shares * (variances + np.square(means - mean))).sum(axis=0)

        out[:3, cut] = collapsed(family, units, location[cut], spread[cut], collapse, 3, True)
        return Update(*out)

    def mixture(self, rows: Array | slice, prior: Prior, at_null: Array, each: Update) -> WithSides:
        """From the whole components' updates in each case, and the null's log weight after them."""
        factors, count = self._log_factors(rows, prior.location, prior.spread), len(at_null)
        after = self._tails(Moments(*(v.reshape(-1, count) for v in each[1:3])), rows)
        joint = [
            (each.loglik + prior.log_weight + own).reshape(-1, count) + after.log_mass(side)
            for side, own in factors.items()
        ]
        shares = normalise(np.vstack([at_null, *joint]))[0]
        weights = dict(zip(factors, np.split(shares[1:], len(factors)), strict=True))
        return WithSides(self.family.mixture, shares[0], weights, after)

    def traced(self, prior: Prior) -> Prior:
        """Whole conjugates whose mixture is near the cut prior: its CDF is within about 0.01."""
        family, merged = self.family, _with_one_point(prior, len(self.null))
        points, real = Prior(*(v[:1] for v in merged)), Prior(*(v[1:] for v in merged))
        weights, log_real = normalise(real.log_weight)
        whole = self._tails(family.prior_moments(real.location, real.spread), slice(None))
        # The conjugates' own width would otherwise add to the spread.
        levels = special.ndtr(_TRACE_SCORES * np.sqrt(1 - (_TRACE_STEP * _TRACE_WIDTH) ** 2))
        log_masses = special.log_softmax(-0.5 * _TRACE_SCORES**2)[:, None]
        parts, centre, reach = [points], points.location[0], family.link.reach
        for side, log_chance in self._log_chances(slice(None)).items():
            one = WithSides(family.mixture, np.zeros(len(centre)), {side: weights}, whole)
            with np.errstate(divide="ignore", over="ignore"):  # a far quantile may be at an end
                values = family.conjugate(one.quantiles(levels if side > 0 else 1 - levels))
                location = np.clip(family.link.forward(values), centre - reach, centre + reach)
            spread = np.square(_TRACE_WIDTH * np.gradient(location, axis=0))
            parts.append(Prior(log_masses + log_real + log_chance, location, spread))
        return Prior(*map(np.vstack, zip(*parts, strict=True)))

    def _tails(self, moments: Moments, rows: Array | slice) -> Tails:
        return TAILS[self.family.mixture](*moments, self.null[rows])

    def _log_chances(self, rows: Array | slice) -> dict[int, Array | float]:
        if self.side:
            return {self.side: 0.0}
        return {side: special.log_expit(side * self.log_odds[rows]) for side in (-1, 1)}

    def _log_factors(self, rows: Array | slice, location: Array, spread: Array) -> dict[int, Array]:
        """What multiplies each whole component's density on each side."""
        before = self._tails(self.family.prior_moments(location, spread), rows)
        return {side: own - before.log_mass(side) for side, own in self._log_chances(rows).items()}


def null_posterior(
    family: Family, units: Units, prior: Prior, null: Array, sides: Sides | None
) -> Distribution:
    """On the conjugate scale, as `null` is. The components of no spread lie at the null."""
    merged = _with_one_point(prior, len(units))
    parts: list[tuple[Array, Distribution]] = []
    for cases in cases_of(family, units, merged.location, merged.spread, True):
        rows, mask = cases.rows, np.zeros(len(units), dtype=bool)
        # Indexing would leave them in column order, in which sums over components are slow.
        log_weight, location, spread = (values.take(rows, axis=1) for values in merged)
        each = family.plain.update(cases.units, location[None], spread[None])
        at_null = cases.summed(each.loglik[:, :1])[0][0] + log_weight[0]
        loglik, *others = (values[:, 1:] for values in np.broadcast_arrays(*each))
        each = Update(loglik + cases.log_weight, *others)
        own = Prior(log_weight[1:], location[1:], spread[1:])
        mask[rows] = True
        if sides:
            parts.append((mask, sides.mixture(rows, own, at_null, each)))
            continue
        joint, *moments = (
            v.reshape(-1, len(at_null)) for v in (each.loglik + own.log_weight, *each[1:3])
        )
        shares = normalise(np.vstack([at_null, joint]))[0]
        parts.append((mask, WithNull(family.mixture, null[rows], shares[0], shares[1:], *moments)))
    if not parts:
        return family.posterior(units, prior)
    return parts[0][1] if len(parts) == 1 else Patchwork(parts)


def _with_one_point(prior: Prior, count: int) -> Prior:
    """The first component is a point at the null. Any other points are merged into it."""
    full = Prior(*(np.broadcast_to(part, (len(prior.spread), count)) for part in prior))
    if (is_point := ~prior.spread.any(axis=1)).sum() == 1:
        return full
    merged = Prior(*(part[np.r_[0, np.flatnonzero(~is_point)]] for part in full))
    merged.log_weight[0] = np.logaddexp.reduce(full.log_weight[is_point])
    return merged
