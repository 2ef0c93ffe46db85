"""Fit the prior without a null: a regression for each centre, and one heavy-tailed pattern."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._conditions.evidence import Evidence
from cfmodel._conditions.moments import gather
from cfmodel._conditions.patterns import Pattern, inverse
from cfmodel._conditions.prior import Centres, JointPosterior, JointPrior
from cfmodel._conditions.ridges import retuned
from cfmodel._conditions.sample import Learnt, Sample
from cfmodel._conditions.shares import best_shares, relative
from cfmodel._conditions.weights import FittedWeights, Problem, WeightModel, constant_weights
from cfmodel.errors import DataError

MOST_ROUNDS = 100
_REFITTING_ROUNDS = 5
_TOLERANCE = 1e-4  # of log likelihood, for each estimate
_FLAT = 1e3  # the prior sd of a coefficient that is not pooled, in its condition's spreads
_MOST_COEFFICIENTS = 4000
# The scales, with pseudo-observations that keep the prior normal until the data say otherwise.
_SCALES = np.array([1 / 16, 1 / 4, 1, 4, 16, 64])
_COUNTS = np.array([0.03, 0.3, 5, 0.3, 0.03, 0.003])


@dataclass(frozen=True)
class _State:
    prior: JointPrior
    shares: Array
    sds: Array  # (conditions, blocks), of the centres' coefficients
    edf: Array | None = None
    freedom: float = 0.0


def fit_dense(
    sample: Sample, centre: float | None, correlation: Array, advance: Callable[[], None]
) -> Learnt:
    """A given `centre` serves every condition."""
    if (count := len(sample.typical) * len(sample.features)) > _MOST_COEFFICIENTS:
        raise DataError(
            f"The centres would have {count:,} coefficients, and the limit is "
            f"{_MOST_COEFFICIENTS:,}. Use fewer terms, or a smaller k in s()."
        )
    state, spreads, counts = _start(sample, centre, correlation)
    last, least_gain = -np.inf, max(_TOLERANCE * sample.estimates.seen.sum(), 0.02)
    for number in range(MOST_ROUNDS):
        state, value = _round(sample, state, spreads, counts, tune=number < MOST_ROUNDS // 2)
        advance()
        if converged := number > 2 and abs(value - last) < least_gain:
            break
        last = value
    prior, weights = _weighted(sample, state, counts, None)

    def refit(kept: Array) -> JointPrior:
        other, again = sample.take(kept), state
        for _ in range(_REFITTING_ROUNDS):
            again = _round(other, again, spreads, counts, tune=False)[0]
        return _weighted(other, again, counts, weights.sds)[0]

    return Learnt(prior, weights, state.freedom, converged and weights.converged, refit, state.edf)


def _start(sample: Sample, centre: float | None, correlation: Array) -> tuple[_State, Array, Array]:
    """From medians, which a wild estimate cannot move. Also the spreads and the pseudo-counts."""
    estimates, size = sample.estimates, len(sample.typical)
    y = np.where(estimates.seen, estimates.y, np.nan)
    middle = np.nanmedian(y, axis=1) if centre is None else np.full(size, centre)
    distance = np.abs(y - middle[:, None])
    spreads = np.maximum(np.nanmedian(distance, axis=1) / special.ndtri(0.75), sample.typical)
    farthest = np.nanmax(distance / np.minimum(spreads, 10 * sample.typical)[:, None]) ** 2
    wider = np.geomspace(1024, max(30 * farthest, 16384), 2 + int(np.log10(1 + farthest) / 3))
    scales, counts = np.r_[_SCALES, wider], np.r_[_COUNTS, wider**-1.5]
    pattern = Pattern("learnt", np.arange(size), np.diag(spreads**2), scales)
    centres = None
    if centre is None:
        coefficients = np.zeros((size, len(sample.features)))
        coefficients[:, 0] = middle
        centres = Centres(coefficients, np.zeros((coefficients.size,) * 2))
    shares = counts / counts.sum()
    # Component 0 is the null, which has no weight here.
    leaves, offsets = np.r_[0, np.arange(len(scales))], np.r_[-np.inf, np.zeros(len(scales))]
    weights = _constant(pattern, shares, sample)
    prior = JointPrior(
        (pattern,), weights, leaves, offsets, correlation, sample.typical, centre or 0.0, centres
    )
    sds = spreads[:, None] * np.where(sample.pooled, 1, _FLAT)
    return _State(prior, shares, sds), spreads, counts


def _constant(pattern: Pattern, shares: Array, sample: Sample) -> WeightModel:
    kinds, log_sds = np.zeros(len(shares), dtype=int), 0.5 * np.log(pattern.scales)
    return constant_weights(kinds, log_sds, shares, sample.features[1:])


def _round(
    sample: Sample, state: _State, spreads: Array, counts: Array, *, tune: bool
) -> tuple[_State, float]:
    prior, pattern = state.prior, state.prior.only_pattern
    posterior = JointPosterior(prior, sample.estimates, sample.features)
    value = float(sample.weights @ (posterior.log_ratio + posterior.evidence.at_zero))
    members = posterior.members[1:]
    stand_in = gather(pattern, posterior.evidence, members * (members > 1e-6), None)
    assert stand_in
    if prior.centres:
        state = _regressed(sample, state, posterior, spreads, tune)
        assert state.prior.centres
        # As in REML: the residuals are short of the effects by the error in the centres.
        error = state.prior.centres.mean_error(sample.features)
        pulls = stand_in.pulls + stand_in.precision @ error @ stand_in.precision
        stand_in = replace(stand_in, pulls=pulls)
    pattern = replace(pattern, covariance=stand_in.improved(pattern.covariance, spare=1))
    likelihoods = members / state.shares[:, None]
    shares = best_shares(likelihoods, sample.weights, state.shares, counts, 20)[0]
    prior = replace(state.prior, patterns=(pattern,), weights=_constant(pattern, shares, sample))
    freedom = stand_in.freedom(pattern.covariance)
    return replace(state, prior=prior, shares=shares, freedom=freedom), value


def _regressed(
    sample: Sample, state: _State, posterior: JointPosterior, spreads: Array, tune: bool
) -> _State:
    """One step of penalised generalised least squares, for all the conditions together."""
    assert state.prior.centres
    features, coefficients = sample.features, state.prior.centres.coefficients
    size, width = coefficients.shape
    # A unit's marginal precision is its noise's, times its reliance on the centre.
    reliance = posterior.reliance.transpose(2, 1, 0)
    precision = (reliance @ posterior.evidence.precision.transpose(2, 0, 1)).reshape(
        len(sample), -1
    )
    products = (features[:, None] * features).reshape(width**2, -1)
    information = (products @ precision).reshape(width, width, size, size).transpose(2, 0, 3, 1)
    information = information.reshape(size * width, -1)
    gradient = np.einsum("nrs,sn->rn", reliance, posterior.evidence.pull) @ features.T
    ridge = np.column_stack([_FLAT * spreads, state.sds[:, sample.blocks[1:]]]) ** -2.0
    gradient[:, 1:] -= (ridge * coefficients)[:, 1:]
    cov = inverse((information + information.T) / 2 + np.diag(ridge.ravel()))
    coefficients = coefficients + (cov @ gradient.ravel()).reshape(size, width)
    edf, sds = 1 - ridge * cov.diagonal().reshape(size, width), state.sds
    if tune and sample.pooled.any():
        parts = zip(sds, spreads, coefficients, edf, strict=True)
        found = [retuned(sd, scale, sample.blocks, own, used) for sd, scale, own, used in parts]
        sds = np.where(sample.pooled, found, sds)
    prior = replace(state.prior, centres=Centres(coefficients, cov))
    return replace(state, prior=prior, sds=sds, edf=edf)


def _weighted(
    sample: Sample, state: _State, counts: Array, sds: Array | None
) -> tuple[JointPrior, FittedWeights]:
    prior = state.prior
    evidence = Evidence.of(sample.estimates.less(prior.centre(sample.features)), prior.correlation)
    likelihoods = relative(prior.patterns[0].log_likelihoods(evidence))[0]
    problem = Problem(likelihoods, sample.weights, sample.features[1:], sample.blocks[1:], counts)
    fitted = problem.fit(prior.weights, sds)
    return replace(prior, weights=fitted.model), fitted
