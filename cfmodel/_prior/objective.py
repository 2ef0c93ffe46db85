"""The log likelihood of the prior's coefficients and its derivatives, as sums over units."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Slopes
from cfmodel._numerics.special import dot, normalise, quadratic_forms
from cfmodel._prior import defaults
from cfmodel._prior.model import INTERCEPT_ONLY, Model, Predictors

_STEP = 1e-5  # in log τ², for a second derivative by finite differences


class UnitScores(NamedTuple):
    """What a unit adds to the fit, from which the fit without it follows."""

    score: dict[str, Array]  # the gradient in each parameter; that in m is in units of the scale
    tails: Array  # the gradient in the steps of log p
    information: Array  # on m


class Totals(NamedTuple):
    """Sums over units. Lists add by joining."""

    rows: Any
    loglik: Any
    gradient: Any
    curvature: Any  # minus the Hessian; only its upper triangle is filled in
    information: Any  # Hₘ: a positive definite stand-in for m's block of the curvature
    restriction: Any  # the gradient of -½ log |Hₘ|
    blurred: Any  # about how many rows' likelihoods depend on the error in m
    scores: list[UnitScores]


class _Derivatives(NamedTuple):
    """Derivatives of a unit's likelihood f, divided by f, in the parameters of the components."""

    first: dict[str, Array]  # (components, n): each one's share of the sum. Some leave out a slab.
    second: dict[tuple[str, str], Array]  # (n,)


def totals(
    family: Family,
    model: Model,
    coefficients: Array,
    location_cov: Array,
    units: Units,
    matrix: Array,
) -> Totals:
    """The gradient is exact. So is the curvature, but that in m it is Fisher's information."""
    at, parts, size = model.predictors(coefficients, matrix), model.parts, len(coefficients)
    prior = model.components(at)
    error = quadratic_forms(location_cov, matrix) if location_cov.any() else None
    blur = None if error is None else _blur(family, model, units, error)
    slopes_at = partial(_slopes, family, model, units, blur, prior.location)
    slopes = slopes_at(prior.spread)
    shares, loglik = normalise(slopes.loglik + prior.log_weight)
    first, second = _derivatives(family, model, at, prior.spread, slopes, slopes_at, shares)
    rows = {"location": matrix, **model.shape_features(matrix)}

    # From f to log f, and on to the weights.
    score = {name: values.sum(axis=0) for name, values in first.items()}
    bend = {(a, b): score[a] * score[b] - values for (a, b), values in second.items()}
    curvature, by_tails = np.zeros((size, size)), np.zeros((0, len(units)))
    if model.is_mixture:
        null, expected = shares[0], np.exp(prior.log_weight[0])
        weights, steps = np.exp(at.tails), model.tail_steps
        for name, values in first.items():
            # Minus the covariance of the score with each component's indicator.
            if name in INTERCEPT_ONLY:
                bend["null", name] = null * score[name] - values[0]
                mixed = (shares @ score[name])[None]
                mixed[0, : len(values)] -= values.sum(axis=1)
            else:
                covariance = shares * score[name]
                covariance[: len(values)] -= values
                bend[name, "null"], mixed = covariance[0], rows[name] @ covariance.T
            mixed = mixed[:, 1:] + mixed[:, :1] * weights.T
            curvature[getattr(parts, name), parts.tails] = mixed @ steps
        score["null"] = null - expected
        bend["null", "null"] = expected * (1 - expected) - null * (1 - null)
        by_logits = shares[1:] - weights * (1 - null)
        by_tails, total = steps.T @ by_logits, by_logits.sum(axis=1)
        curvature[parts.null, parts.tails] = rows["null"] @ (by_tails * null).T
        among = weights * total + (weights * total).T - np.diag(total)
        curvature[parts.tails, parts.tails] = by_tails @ by_tails.T + steps.T @ among @ steps
    for (a, b), weight in bend.items():
        right = weight[None] if b in INTERCEPT_ONLY else rows[b] * weight
        curvature[getattr(parts, a), getattr(parts, b)] = rows[a] @ right.T
    gradient, restriction = np.zeros(size), np.zeros(size)
    for name, values in score.items():
        gradient[getattr(parts, name)] = rows[name] @ values
    gradient[parts.tails] = by_tails.sum(axis=1)

    information, location_information = np.zeros(len(units)), np.zeros((0, 0))
    if model.free_location:
        # The information of a unit's mean sd is near a mixture's own, whether the unit's component
        # is clear or not, and unlike the observed information it is never negative.
        sds = shares / np.sqrt(slopes.information + 1e-300)
        sds *= (root := 1 / sds.sum(axis=0))
        root, scaled = model.scale * root, len(shares) - len(model.slabs)
        information, weighted = root * root, matrix * root
        location_information = weighted @ weighted.T
    if error is not None:
        # The information falls as a component widens, and as weight moves to the wider ones.
        leverage = error * information
        toward = sds - shares

        def falling(own: slice) -> Array:
            widening = 0.5 * dot(sds[own], slopes.kept[own])
            return leverage * (widening + dot(toward[own], slopes.log_spread[own]))

        restriction[parts.spread] = rows["spread"] @ falling(slice(scaled))
        if model.is_mixture:
            moved = toward @ leverage
            restriction[parts.width] = falling(slice(1)).sum()
            restriction[parts.null] = rows["null"] @ (leverage * toward[0])
            restriction[parts.tails] = steps.T @ (moved[1:] + weights[:, 0] * moved[0])
    own = UnitScores(score, by_tails, information)
    blurred = 0.0 if blur is None else np.sum(blur / (blur + prior.spread[0]) * shares[0])
    sums = loglik.sum(), gradient, curvature, location_information, restriction, blurred
    return Totals(len(units), *sums, [own])


def _blur(family: Family, model: Model, units: Units, error: Array) -> Array | None:
    """What the spike's variance gains at rows that are more precise than m is. None if nothing.

    Otherwise m could pass exactly through a few such rows, and take them for a spike.
    """
    if not model.is_mixture:
        return None
    blur = defaults.SPIKE_RESOLUTION * model.scale**2 * error - family.working(units)[1]
    return np.maximum(blur, 0) if (blur > 0).any() else None


def _derivatives(
    family: Family,
    model: Model,
    at: Predictors,
    spread: Array,
    slopes: Slopes,
    slopes_at: Callable[[Array], Slopes],
    shares: Array,
) -> _Derivatives:
    scaled = len(shares) - len(model.slabs)  # the components that follow τ
    by_m, by_t, kept = slopes.location, slopes.log_spread[:scaled], slopes.kept[:scaled]
    in_m, in_t = shares * by_m, shares[:scaled] * by_t
    if family.link.signed:  # the normal's own forms, which also serve for Student's t
        in_mt = by_t - kept
        in_tt = in_mt * in_mt
        in_tt += by_t
        in_tt -= 1.5 * (kept * kept)
        in_tt *= shares[:scaled]
        in_mt *= in_m[:scaled]
    else:
        wider = slopes_at(spread[:scaled] * (1 + _STEP))
        in_tt = in_t * by_t + shares[:scaled] * (wider.log_spread - by_t) / _STEP
        in_mt = in_m[:scaled] * by_t + shares[:scaled] * (wider.location - by_m[:scaled]) / _STEP
    first, second = {"spread": in_t}, {("spread", "spread"): in_tt.sum(axis=0)}
    if model.spike == "narrow":
        first["width"] = in_t[:1].copy()
        second["spread", "width"] = second["width", "width"] = in_tt[0]
    if not model.free_location:
        return _Derivatives(first, second)

    scale = model.scale
    in_mm = by_m * by_m
    in_mm -= slopes.information
    in_mm *= shares
    first["location"] = np.multiply(in_m, scale, out=in_m)
    second["location", "location"] = scale**2 * in_mm.sum(axis=0)
    second["location", "spread"] = scale * in_mt.sum(axis=0)
    if model.spike == "narrow":
        second["location", "width"] = scale * in_mt[0]
    if model.skewed:  # the centre of component k moves by γ cₖ τ
        c, tau, half = np.append(0, model.ladder), np.exp(0.5 * at.log_spread), 0.5 * at.skew
        first["skew"] = in_m[:scaled] * tau
        first["skew"] *= c[:, None]
        in_t += half * first["skew"]
        in_mg, in_gg = (scale**2 * np.array([c, c * c])) @ in_mm[:scaled] * tau
        in_gg *= tau
        in_tg = scale * tau * (c @ in_mt)
        total_tg = in_tg + half * in_gg + 0.5 * first["skew"].sum(axis=0)
        second["location", "spread"] += half * in_mg
        second["spread", "spread"] += half * (in_tg + total_tg)
        second["location", "skew"], second["spread", "skew"] = in_mg, total_tg
        second["skew", "skew"], second["width", "skew"] = in_gg, np.zeros(len(tau))
    return _Derivatives(first, second)


def _slopes(
    family: Family, model: Model, units: Units, blur: Array | None, location: Array, spread: Array
) -> Slopes:
    """The components' derivatives, through the family's own form of them."""
    form = family.long_tailed if model.is_mixture else family.classical
    total = spread if blur is None else np.vstack([spread[0] + blur, spread[1:]])
    *own_form, jacobian = form(location, total)
    slopes = family.slopes(units, *own_form)
    if jacobian is not None:
        by_m, by_t = slopes.location, slopes.log_spread
        slopes = slopes._replace(
            location=by_m * jacobian[0] + by_t * jacobian[2],
            log_spread=by_m * jacobian[1] + by_t * jacobian[3],
            kept=slopes.kept * jacobian[3],
        )
    if blur is not None:
        slopes.log_spread[0] *= (own := spread[0] / total[0])
        slopes.kept[0] *= own
    return slopes
