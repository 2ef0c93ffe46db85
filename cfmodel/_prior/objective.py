"""The log likelihood of the prior's coefficients and its derivatives, as sums over units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families.base import Family, Slopes
from cfmodel._numerics.special import normalise, quadratic_forms
from cfmodel._prior.model import Model

_STEP = 1e-5  # in log τ², for a second derivative by finite differences


class UnitScores(NamedTuple):
    """What a unit adds to the fit, from which the fit without it follows."""

    location: Array  # the gradient in m, in units of the scale
    information: Array  # and its curvature

    shape: Array  # the gradient in all the other coefficients


class Totals(NamedTuple):
    """Sums over units. Lists add by joining."""

    rows: Any
    loglik: Any
    gradient: Any
    curvature: Any  # minus the Hessian; only its upper triangle is filled in
    information: Any  # Hₘ: a positive definite stand-in for m's block of the curvature
    restriction: Any  # the gradient of -½ log |Hₘ|
    scores: list[UnitScores]


def totals(
    family: Family,
    model: Model,
    coefficients: Array,
    location_cov: Array,
    units: Units,
    matrix: Array,
) -> Totals:
    """The gradient is exact. So is the curvature, but that in m it is Fisher's information."""
    at, parts = model.predictors(coefficients, matrix), model.parts
    prior = model.components(at)
    slopes = _slopes(family, model, units, prior.location, prior.spread)
    shares, loglik = normalise(slopes.loglik + prior.log_weight)
    scaled = len(shares) - len(model.slabs)  # the components that follow τ

    def mean(values: Array) -> Array:
        return np.einsum("kn,kn->n", shares[: len(values)], values)

    # Each component's first and second derivatives, divided by its likelihood.
    by_m, by_t = slopes.location * model.scale, slopes.log_spread[:scaled]
    information = slopes.information * model.scale**2
    kept = slopes.kept[:scaled]
    if family.link.signed:  # the normal's own forms, which also serve for Student's t
        by_tt, by_mt = by_t * (by_t + 1 - 2 * kept) - 0.5 * kept * kept, by_t - kept
        by_mt *= by_m[:scaled]
    else:
        wider = _slopes(family, model, units, prior.location, prior.spread[:scaled] * (1 + _STEP))
        by_tt = by_t * by_t + (wider.log_spread - by_t) / _STEP
        by_mt = by_m[:scaled] * by_t + (wider.location * model.scale - by_m[:scaled]) / _STEP
    first, second = {"spread": by_t}, {("spread", "spread"): by_tt}
    if model.spike == "narrow":
        first["width"] = by_t[:1]
        second["spread", "width"] = second["width", "width"] = by_tt[:1]
        if model.free_location:
            second["location", "width"] = by_mt[:1]
    if model.free_location:
        by_mm = by_m * by_m - information
        first["location"] = by_m
        second["location", "location"], second["location", "spread"] = by_mm, by_mt
    if model.skewed:  # a component's centre moves with both γ and τ
        sds = np.r_[0, model.ladder][:, None] * np.exp(0.5 * at.log_spread)
        drift, by_mg = 0.5 * at.skew * sds, sds * by_mm[:scaled]
        first["spread"], first["skew"] = by_t + drift * by_m[:scaled], sds * by_m[:scaled]
        second["location", "spread"] = by_mt + 0.5 * at.skew * by_mg
        mixed = second["location", "spread"] + 0.5 * by_m[:scaled]
        second["spread", "spread"] = by_tt + drift * (by_mt + mixed)
        second["width", "skew"] = by_tt[:0]
        second["location", "skew"], second["spread", "skew"] = by_mg, sds * mixed
        second["skew", "skew"] = sds * by_mg

    shape_matrix = matrix[model.shape_rows]
    rows = {"location": matrix, "spread": shape_matrix, "null": shape_matrix}
    rows["width"] = rows["skew"] = matrix[:1]
    score = {name: mean(values) for name, values in first.items()}
    bend = {(a, b): score[a] * score[b] - mean(values) for (a, b), values in second.items()}
    size = len(coefficients)
    curvature, each = np.zeros((size, size)), np.empty((size - parts.location.stop, len(units)))
    if model.is_mixture:
        null, weights, steps = shares[0], np.exp(at.tails), model.tail_steps
        expected = np.exp(prior.log_weight[0])
        by_tails = shares[1:] - weights * (1 - null)
        for name, values in first.items():
            covariance = shares * -score[name]
            covariance[: len(values)] += shares[: len(values)] * values
            bend[
                (name, "null") if name in ("location", "spread") else ("null", name)
            ] = -covariance[0]
            with_tails = rows[name] @ covariance.T
            with_tails = with_tails[:, 1:] + with_tails[:, :1] * weights.T
            curvature[getattr(parts, name), parts.tails] = -with_tails @ steps
        score["null"] = null - expected
        bend["null", "null"] = expected * (1 - expected) - null * (1 - null)
        curvature[parts.null, parts.tails] = (shape_matrix * null) @ by_tails.T @ steps
        total = by_tails.sum(axis=1)
        among = by_tails @ by_tails.T + weights * total + (weights * total).T - np.diag(total)
        curvature[parts.tails, parts.tails] = steps.T @ among @ steps
        each[parts.tails.start - size :] = steps.T @ by_tails
    for (a, b), weight in bend.items():
        curvature[getattr(parts, a), getattr(parts, b)] = rows[a] @ (rows[b] * weight).T
    start = 0
    for name in ("spread", "null", "width", "skew"):
        if name in score:
            np.multiply(rows[name], score[name], out=each[start : start + len(rows[name])])
            start += len(rows[name])

    gradient, restriction = np.zeros(size), np.zeros(size)
    gradient[parts.location.stop :] = each.sum(axis=1)
    unit, location_information = UnitScores(*np.zeros((2, 1)), each), np.zeros((0, 0))
    if model.free_location:
        # The information of a unit's mean sd is near a mixture's own, whether the unit's component
        # is clear or not, and unlike the observed information it is never negative.
        sds = 1 / np.sqrt(np.maximum(information, 1e-300))
        mean_sd = mean(sds)
        unit = UnitScores(score["location"], 1 / (mean_sd * mean_sd), each)
        weighted = matrix * np.sqrt(unit.information)
        location_information = weighted @ weighted.T
        gradient[parts.location] = matrix @ unit.location
        falling = unit.information * mean(kept * sds[:scaled]) / mean_sd  # -d information / dt
        variance = quadratic_forms(location_cov, matrix)
        restriction[parts.spread] = shape_matrix @ (0.5 * variance * falling)
    return Totals(
        len(units), loglik.sum(), gradient, curvature, location_information, restriction, [unit]
    )


def _slopes(family: Family, model: Model, units: Units, location: Array, spread: Array) -> Slopes:
    """The components' derivatives, through the family's own form of them."""
    form = family.long_tailed if model.is_mixture else family.classical
    location, spread, jacobian = form(location, spread)
    slopes = family.slopes(units, location, spread)
    if jacobian is None:
        return slopes
    by_m, by_t = slopes.location, slopes.log_spread
    return slopes._replace(
        location=by_m * jacobian[0] + by_t * jacobian[2],
        log_spread=by_m * jacobian[1] + by_t * jacobian[3],
        kept=slopes.kept * jacobian[3],
    )
