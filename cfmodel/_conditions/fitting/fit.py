"""Fit the prior: first its patterns by EM, and then weights that follow the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._conditions.fitting import em, starts
from cfmodel._conditions.fitting.pattern_steps import e_step, m_step
from cfmodel._conditions.fitting.regressions import (
    FittedWeights,
    UnitSample,
    VectorRegression,
    WeightLikelihood,
    centre_penalty,
    centre_step,
    constant_weights,
)
from cfmodel._conditions.patterns import Pattern, Patterns, components, kinds_of, log_likelihoods
from cfmodel._conditions.posterior import CentreSlopes, JointPosterior
from cfmodel._conditions.prior import Centres, Covariates, JointPrior, WeightModel
from cfmodel._regression.penalty import RidgePenalty
from cfmodel._tuning import conditions as tuning

_AVERAGED_UNITS = 500  # enough for the mean error of the centres


@dataclass(frozen=True)
class LearntPrior:
    prior: JointPrior
    weights: FittedWeights
    pattern_edf: float
    converged: bool
    refit: Callable[[Array], JointPrior]  # on some units, with the same patterns and penalties
    centres: VectorRegression | None = None


def fit_with_null(sample: UnitSample, null: float) -> LearntPrior:
    sample, median_se = replace(sample, estimates=sample.estimates.centred(null)), sample.median_se
    grid = starts.ScaleGrid.of(sample.estimates, median_se)
    state, converged = em.learn(sample, grid)
    patterns, correlation = grid.completed(state.patterns, wider=True), state.correlation
    likelihood = em.factored_likelihood(sample.estimates, correlation)
    likelihoods = em.scaled_likelihoods(log_likelihoods(patterns, likelihood))[0]
    leaves, offsets, weights = _leaf_weights(sample, patterns, likelihoods, None)
    parts = patterns, weights.model, leaves, offsets, correlation, median_se, null
    prior = JointPrior(*parts, factors=likelihood.factors)

    def refit(kept: Array) -> JointPrior:
        """One round, in which the patterns and the weights each take the other's old value."""
        own, likelihoods_kept = sample.take(kept), likelihoods.compress(kept, axis=1)
        likelihood = prior.likelihood(own.estimates)
        shares = np.exp(prior.log_weights(own.covariates)).mean(axis=1)
        assigned = em.responsibilities(likelihoods_kept, shares, patterns) * own.weights
        moved = tuple(m_step(each, likelihood, assigned[at])[0] for each, at in prior.components)
        _, offsets, again = _leaf_weights(own, moved, likelihoods_kept, weights)
        return replace(prior, patterns=moved, weights=again.model, offsets=offsets)

    return LearntPrior(prior, weights, state.edf, converged and weights.converged, refit)


def _leaf_weights(
    sample: UnitSample, patterns: Patterns, likelihoods: Array, start: FittedWeights | None
) -> tuple[Array, Array, FittedWeights]:
    """Each component's leaf and the log of its share of that, and the leaves' weights."""
    leaves, kinds, sizes = _leaves(patterns, sample.median_se)
    counts = tuning.LEAF_UNITS * np.minimum(4 / np.maximum(sizes, 1e-300), 1) ** 1.25
    counts[0] = 0
    counts += np.bincount(
        leaves, em.pseudo_counts_of(kinds_of(patterns), likelihoods, sample.weights)
    )
    offsets = _single_shares(patterns, likelihoods, sample.weights, leaves, counts)
    merged = (leaves == np.arange(len(kinds))[:, None]) * offsets @ likelihoods
    objective = WeightLikelihood(sample, merged, counts)
    if start:
        return leaves, np.log(offsets), objective.fit(start.model, start.regression.penalty)
    shares = em.fit_shares(merged, sample.weights, _first_shares(len(kinds)), counts, 150)[0]
    log_sds = 0.5 * np.log(np.where(kinds < 0, 1, sizes))
    model = constant_weights(kinds, log_sds, shares, sample.covariates.features)
    return leaves, np.log(offsets), objective.fit(model)


def _first_shares(count: int) -> Array:
    """Nearly all null, so that effects too small to see are left counted as none."""
    return np.r_[0.9, np.full(count - 1, 0.1 / (count - 1))]


def _leaves(patterns: Patterns, median_se: Array) -> tuple[Array, Array, Array]:
    """Each component's leaf, and each leaf's kind and size. Single conditions share theirs."""
    leaves, kinds, sizes = [0], [-1], [0.0]
    for number, pattern in enumerate(patterns):
        count = len(pattern.scales)
        if number == 0 or not pattern.kind == patterns[number - 1].kind == "single":
            kinds += [kinds[-1] + 1] * count
            sizes += list(pattern.scales * pattern.size(median_se))
        leaves += range(len(kinds) - count, len(kinds))
    return np.array(leaves), np.array(kinds), np.array(sizes)


def _single_shares(
    patterns: Patterns, likelihoods: Array, weights: Array, leaves: Array, counts: Array
) -> Array:
    """Each component's share of its leaf, by EM with one pseudo-observation of each condition."""
    singles = [own for pattern, own in components(patterns) if pattern.kind == "single"]
    rows, within = slice(singles[0].start, singles[-1].stop), np.ones(len(leaves))
    within[rows], shares = 1 / len(singles), _first_shares(len(counts))
    for _ in range(40):
        joint = em.expected_counts(likelihoods, weights, shares[leaves] * within)
        shares = np.bincount(leaves, joint) + counts
        own = joint[rows].reshape(len(singles), -1).sum(axis=1) + 1
        within[rows] = (own / own.sum()).repeat(len(within[rows]) // len(singles))
    return within


@dataclass(frozen=True)
class _CentreState:
    """A fit without a null, between two rounds: one pattern whose scales give it heavy tails."""

    prior: JointPrior
    shares: Array  # of the scales
    pseudo_counts: Array
    penalty: RidgePenalty | None  # of the centres
    centres: VectorRegression | None = None
    edf: float = 0.0


def fit_without_null(sample: UnitSample, centre: float | None) -> LearntPrior:
    """A given `centre` serves every condition."""
    state, most = _from_medians(sample, centre), tuning.MOST_CENTRE_ROUNDS
    last, tolerance = -np.inf, max(tuning.CENTRE_TOLERANCE * sample.estimates.observed.sum(), 0.02)
    with progress(most, "Learning patterns") as advance:
        for number in range(most):
            state, value = _centre_iteration(sample, state, tune=number < most // 2)
            advance()
            if converged := number > 2 and abs(value - last) < tolerance:
                break
            last = value
    prior, weights = _scale_weights(sample, state, None)

    def refit(kept: Array) -> JointPrior:
        other, again = sample.take(kept), state
        for _ in range(tuning.REFITTING_ROUNDS):
            again = _centre_iteration(other, again, tune=False)[0]
        return _scale_weights(other, again, weights.regression.penalty)[0]

    converged = converged and weights.converged
    return LearntPrior(prior, weights, state.edf, converged, refit, state.centres)


def _from_medians(sample: UnitSample, centre: float | None) -> _CentreState:
    """A wild estimate cannot move them."""
    estimates, size = sample.estimates, len(sample.median_se)
    y = np.where(estimates.observed, estimates.y, np.nan)
    middle = np.nanmedian(y, axis=1) if centre is None else np.full(size, centre)
    distance = np.abs(y - middle[:, None])
    spreads = np.maximum(np.nanmedian(distance, axis=1) / special.ndtri(0.75), sample.median_se)
    farthest = np.nanmax(distance / np.minimum(spreads, 10 * sample.median_se)[:, None]) ** 2
    wider = np.geomspace(1024, max(30 * farthest, 16384), 2 + int(np.log10(1 + farthest) / 3))
    scales, counts = np.r_[tuning.SCALES, wider], np.r_[tuning.SCALE_COUNTS, wider**-1.5]
    pattern = Pattern("learnt", np.arange(size), np.diag(spreads**2), scales)
    centres, penalty, shares = None, None, counts / counts.sum()
    if centre is None:
        penalty = centre_penalty(sample.features, spreads)
        coefficients = np.outer(middle, sample.features.owners < 0)
        centres = Centres(coefficients, np.zeros((coefficients.size,) * 2))
    # Component 0 is the null, which has no weight here.
    leaves, offsets = np.r_[0, np.arange(len(scales))], np.r_[-np.inf, np.zeros(len(scales))]
    correlation = np.eye(size) if sample.correlation is None else sample.correlation
    parts = (pattern,), _constant(pattern, shares, sample), leaves, offsets, correlation
    prior = JointPrior(*parts, sample.median_se, centre or 0.0, centres)
    return _CentreState(prior, shares, counts, penalty)


def _constant(pattern: Pattern, shares: Array, sample: UnitSample) -> WeightModel:
    kinds, log_sds = np.zeros(len(shares), dtype=int), 0.5 * np.log(pattern.scales)
    return constant_weights(kinds, log_sds, shares, sample.covariates.features)


def _centre_iteration(
    sample: UnitSample, state: _CentreState, *, tune: bool
) -> tuple[_CentreState, float]:
    """The next state, and this one's log likelihood."""
    prior, pattern = state.prior, state.prior.only_pattern
    posterior = JointPosterior(prior, sample.estimates, sample.covariates)
    value = float(sample.weights @ (posterior.log_ratio + posterior.likelihood.at_zero))
    assigned = posterior.responsibilities[1:]
    slopes = CentreSlopes(pattern, posterior.likelihood, assigned) if prior.centres else None
    surrogate = e_step(pattern, posterior.likelihood, assigned * (assigned > 1e-6), slopes=slopes)
    assert surrogate
    if prior.centres and state.penalty and slopes:
        centres, found = centre_step(sample, prior.centres, state.penalty, slopes, tune)
        state = replace(state, penalty=found.penalty, centres=found)
        prior = replace(prior, centres=centres)
        # As in REML: the residuals are short of the effects by the error in the centres.
        some = sample.covariates.take(slice(None, None, 1 + len(sample) // _AVERAGED_UNITS))
        error = surrogate.precision @ centres.covariances(some).mean(axis=2) @ surrogate.precision
        surrogate = replace(surrogate, score_products=surrogate.score_products + error)
    pattern = surrogate.updated(pattern, spare=1)
    likelihoods = assigned / state.shares[:, None]
    shares = em.fit_shares(likelihoods, sample.weights, state.shares, state.pseudo_counts, 20)[0]
    prior = replace(prior, patterns=(pattern,), weights=_constant(pattern, shares, sample))
    return replace(state, prior=prior, shares=shares, edf=surrogate.edf(pattern.covariance)), value


def _scale_weights(
    sample: UnitSample, state: _CentreState, penalty: RidgePenalty | None
) -> tuple[JointPrior, FittedWeights]:
    prior = state.prior
    likelihood = prior.likelihood(sample.estimates.centred(prior.centre(sample.covariates)))
    likelihoods = em.scaled_likelihoods(prior.only_pattern.log_likelihoods(likelihood))[0]
    if prior.centres:  # the groups act on those alone
        sample = replace(sample, features=replace(sample.features, groups=()))
        sample = replace(sample, covariates=Covariates(sample.covariates.features))
    weights = WeightLikelihood(sample, likelihoods, state.pseudo_counts).fit(prior.weights, penalty)
    return replace(prior, weights=weights.model), weights
