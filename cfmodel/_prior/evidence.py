"""What each unit says about the prior's parameters: its log likelihood, and the derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Derivatives, Family
from cfmodel._numerics.special import dot, normalise
from cfmodel._prior.model import CHOICES, Predictors, PriorModel
from cfmodel._prior.null import Sides

Curvatures = dict[tuple[str, str], Array]

_STEP = 1e-6  # on the link scale, for second derivatives by finite differences
_CUT_STEP = 0.01  # in a cut component's log variance, for central differences


class CutDerivatives(NamedTuple):
    """The derivatives of components that are cut at the null. ℓ is the log likelihood."""

    slopes: Derivatives
    by_side: Array  # ∂ℓ / ∂ζ, which is the posterior chance of the upper side, less ρ
    # Of the components that follow τ, but for the point:
    in_tt: Array  # ∂²ℓ / ∂t²
    in_ts: Array  # ∂²ℓ / ∂t ∂ζ


class Evidence:
    """In three steps: the components' likelihoods, their weights, and their posterior shares.

    Derivatives are by the name of a part, with shape (the part's predictors, n). Those in m are in
    units of the model's scale.
    """

    def __init__(
        self,
        family: Family,
        model: PriorModel,
        at: Predictors,
        units: Units,
        error: Array | None = None,
    ) -> None:
        """`error` is the part of Var m that is not a group's own."""
        self._family, self._model, self._at, self._units = family, model, at, units
        self._as_normal = family.link.signed
        self._location, self._spread = model.conjugates(at)
        self._inflation = None if error is None else self._spike_inflation(error)

        sides = model.sides(family, units, at)
        self._cut = self._cut_derivatives(sides) if sides else None
        self._derivatives = (
            self._cut.slopes if self._cut else self._derivatives_at(self._location, self._spread)
        )
        self._weights = model.weights(at)
        self.shares, self.loglik = normalise(self._derivatives.loglik + self._weights.log)

    @cached_property
    def scores(self) -> dict[str, Array]:
        return self._model.by_part(self._weights, self._first, self.shares)

    def curvatures(self) -> Curvatures:
        """Minus the second derivatives. That of the tails with themselves is summed over units."""
        scores, weights, shares = self.scores, self._weights, self.shares
        found = {(a, b): scores[a] * scores[b] - each for (a, b), each in self._second().items()}
        if not self._model.is_mixture:
            return found
        for name, first in self._first.items():
            for number, choice in enumerate(CHOICES):
                found[name, choice] = scores[name] * scores[choice] - weights.slope(number, first)
        # With w = π for the spike and (1 - π) pₖ for the rest, ∂²w is a multiple of ∂w.
        in_odds, spike = scores["odds"], np.exp(weights.log[0])
        found["odds", "odds"] = in_odds * (in_odds - (1 - 2 * spike))
        found["odds", "tails"] = scores["tails"] * (in_odds + spike)
        together = weights.hessian(1, shares.sum(axis=1))
        found["tails", "tails"] = scores["tails"] @ scores["tails"].T - together
        return found

    @property
    def information(self) -> Array:
        """On m: that of a unit's mean sd.

        It is near a mixture's own, whether the unit's component is clear or not, and unlike the
        observed information it is never negative.
        """
        return np.square(self._model.scale / self._sds[1])

    def information_slopes(self, factors: Array) -> dict[str, Array]:
        """The derivatives of -½ log `information`, times `factors`."""
        slopes, (widths, total) = self._derivatives, self._sds
        widths = widths * (factors / total)
        toward = widths - self.shares * factors
        by_centre, by_spread = toward * slopes.location, toward * slopes.log_spread
        if self._as_normal:
            by_spread += 0.5 * widths * slopes.prior_share
        else:
            widths = 0.5 / _STEP * widths / (slopes.information + 1e-300)
            by_centre -= widths * (self._higher.information - slopes.information)
            by_spread -= widths * (self._wider.information - slopes.information)
        moved = self._model.chain(self._at, by_centre, by_spread)
        return self._model.by_part(self._weights, moved, toward)

    @property
    def prior_share(self) -> Array:
        """The share of a unit's variance that τ accounts for."""
        return (self.shares * self._derivatives.prior_share)[: len(self._first["spread"])].sum(
            axis=0
        )

    @property
    def inflated_rows(self) -> float:
        """About how many rows' likelihoods depend on the error in m."""
        inflation = self._inflation
        return (
            0.0
            if inflation is None
            else float(inflation / (inflation + self._spread[0]) @ self.shares[0])
        )

    @cached_property
    def _sds(self) -> tuple[Array, Array]:
        each = self.shares / np.sqrt(self._derivatives.information + 1e-300)
        return each, each.sum(axis=0)

    @cached_property
    def _first(self) -> dict[str, Array]:
        """Each component's part in the scores."""
        by_centre = self.shares * self._derivatives.location if self._model.free_location else None
        first = self._model.chain(self._at, by_centre, self.shares * self._derivatives.log_spread)
        if self._cut and "side" in self._model.moved_by:
            first["side"] = self.shares * self._cut.by_side
        return first

    def _second(self) -> dict[tuple[str, str], Array]:
        """The likelihood's second derivatives over itself, in the parts that move components."""
        model, at, scale = self._model, self._at, self._model.scale
        if self._cut:
            return self._cut_second(self._cut)
        in_tt, in_mt, in_mm = self._component_hessians()
        second = {("spread", "spread"): in_tt.sum(axis=0)}
        if "width" in model.moved_by:
            second["spread", "width"] = second["width", "width"] = in_tt[0]
        if in_mt is None or in_mm is None:
            return second
        second["location", "location"] = scale**2 * in_mm.sum(axis=0)
        second["location", "spread"] = scale * in_mt.sum(axis=0)
        if "width" in model.moved_by:
            second["location", "width"] = scale * in_mt[0]
        if "skew" in model.moved_by:
            c = np.append(0, model.tau_multiples)
            tau = np.exp(0.5 * at.log_spread)
            half = 0.5 * at.skew
            in_mg, in_gg = (scale**2 * np.array([c, c * c])) @ in_mm[: len(c)] * tau
            in_gg *= tau
            in_tg = scale * tau * (c @ in_mt)
            total_tg = in_tg + half * in_gg + 0.5 * self.scores["skew"][0]
            second["location", "spread"] += half * in_mg
            second["spread", "spread"] += half * (in_tg + total_tg)
            second["location", "skew"], second["spread", "skew"] = in_mg, total_tg
            second["skew", "skew"], second["width", "skew"] = in_gg, np.zeros(len(tau))
        return second

    def _component_hessians(self) -> tuple[Array, Array | None, Array | None]:
        """The same for each component, times its share: t is its log variance, m its centre."""
        scaled = len(self._first["spread"])
        slopes = self._derivatives
        free = self._model.free_location
        by_m = slopes.location
        by_t = slopes.log_spread[:scaled]
        prior_share = slopes.prior_share[:scaled]
        in_mt = in_mm = None
        if self._as_normal:
            excess = by_t - prior_share
            in_tt = excess * excess
            in_tt += by_t
            in_tt -= 1.5 * (prior_share * prior_share)
            if free:
                in_mt, in_mm = excess * by_m[:scaled], by_m * by_m - slopes.information
        else:
            in_tt = by_t * by_t + (self._wider.log_spread[:scaled] - by_t) / _STEP
            if free:
                in_mt = by_m[:scaled] * by_t + (self._wider.location - by_m)[:scaled] / _STEP
                in_mm = by_m * by_m + (self._higher.location - by_m) / _STEP
        for each in (in_tt, in_mt, in_mm):
            if each is not None:
                each *= self.shares[: len(each)]
        return in_tt, in_mt, in_mm

    @cached_property
    def _wider(self) -> Derivatives:
        return self._derivatives_at(self._location, self._spread * (1 + _STEP))

    @cached_property
    def _higher(self) -> Derivatives:
        return self._derivatives_at(self._location + _STEP, self._spread)

    def _spike_inflation(self, error: Array) -> Array | None:
        """What the spike's variance gains at rows that are more precise than m is. None if nothing.

        Otherwise m could pass exactly through a few such rows, and take them for a spike. A
        small group's error is as large as τ, and if added here it would stand in for τ.
        """
        if not self._model.is_mixture:
            return None
        least = self._model.spike_resolution * self._model.scale**2 * error
        inflation = least - self._family.working(self._units)[1]
        return np.maximum(inflation, 0) if (inflation > 0).any() else None

    def _derivatives_at(self, location: Array, spread: Array) -> Derivatives:
        """The components' derivatives, through the family's own form of them."""
        family, model, inflation = self._family, self._model, self._inflation
        total = spread if inflation is None else np.vstack([spread[0] + inflation, spread[1:]])
        if model.is_mixture or model.features.groups:  # groups' effects add on the link scale
            own_location, own_spread, jacobian = family.long_tailed(
                location, total, model.extra_shape
            )
        else:
            own_location, own_spread, jacobian = family.classical(location, total)
        slopes = family.derivatives(self._units, own_location, own_spread)
        if ends := model.end_count:
            # Near a rate of zero it vanishes, and a tiny share would then set a row's mean sd.
            slopes.information[-ends:] = slopes.information[-ends - 1]
        if jacobian is not None:
            by_m, by_t = slopes.location, slopes.log_spread
            m_by_m, m_by_t, t_by_m, t_by_t = jacobian()
            slopes = slopes._replace(
                location=by_m * m_by_m + by_t * t_by_m,
                log_spread=by_m * m_by_t + by_t * t_by_t,
                prior_share=slopes.prior_share * t_by_t,
            )
        if inflation is not None:
            slopes.log_spread[0] *= (own := spread[0] / total[0])
            slopes.prior_share[0] *= own
        return slopes

    def _cut_derivatives(self, sides: Sides) -> CutDerivatives:
        """By differences, as the tails of a gamma or a beta have no derivative in closed form."""
        family, model, units, spread = self._family, self._model, self._units, self._spread
        real, count = slice(1, model.moved_by["spread"].stop), len(spread) - 1
        stacked = np.vstack([spread[1:], *(spread[real] * np.exp(s * _CUT_STEP) for s in (-1, 1))])
        own = family.long_tailed(self._location, stacked, model.extra_shape)
        loglik, above = sides.loglik(units, own[0], own[1])
        narrower, wider = np.split(loglik[count:], 2)
        by_spread, by_side, none = np.zeros((3, *spread.shape))
        by_spread[real] = (wider - narrower) / (2 * _CUT_STEP)
        by_side[1:] = above[:count] - special.expit(self._at.side)
        at_null = family.update(units, self._location, spread[:1]).loglik
        information = 1 / (spread + family.working(units)[1])
        return CutDerivatives(
            Derivatives(
                np.vstack([at_null, loglik[:count]]),
                none,
                by_spread,
                information,
                spread * information,
            ),
            by_side,
            (wider + narrower - 2 * loglik[: len(wider)]) / _CUT_STEP**2,
            (above[-len(wider) :] - above[count : -len(wider)]) / (2 * _CUT_STEP),
        )

    def _cut_second(self, cut: CutDerivatives) -> dict[tuple[str, str], Array]:
        real = slice(1, 1 + len(cut.in_tt))
        shares, by_t = self.shares[real], cut.slopes.log_spread[real]
        second = {("spread", "spread"): dot(shares, by_t * by_t + cut.in_tt)}
        if "side" in self._model.moved_by:
            second["spread", "side"] = dot(shares, by_t * cut.by_side[real] + cut.in_ts)
            second["side", "side"] = -np.tanh(self._at.side / 2) * self.scores["side"][0]
        return second
