"""Fit the prior with a null: first the patterns, and then weights that follow the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions import starts
from cfmodel._conditions.evidence import Evidence
from cfmodel._conditions.learn import learn
from cfmodel._conditions.moments import gather
from cfmodel._conditions.patterns import Patterns, kinds_of, log_likelihoods, places
from cfmodel._conditions.prior import JointPrior
from cfmodel._conditions.sample import Learnt, Sample
from cfmodel._conditions.scatter import Scatter
from cfmodel._conditions.shares import expected_counts, memberships, prior_counts, relative
from cfmodel._conditions.weights import FittedWeights, Problem, constant_weights

_SPARE_SCALES = 4.0 ** np.array([2, 5])  # beyond the ladder, for a new unit with a huge effect
_LEAF_UNITS = 0.05  # pseudo-observations of a small scale; wide ones get too few to add variance


def fit_sparse(
    sample: Sample, null: float, correlation: Array | None, advance: Callable[[], None]
) -> Learnt:
    estimates = sample.estimates.less(null)
    ladder = starts.scale_ladder(estimates, sample.typical)
    mixture = learn(estimates, sample.weights, sample.typical, ladder, correlation, advance)
    patterns = _completed(mixture.patterns, sample.typical, ladder)
    logs = log_likelihoods(patterns, Evidence.of(estimates, mixture.correlation))
    leaves, offsets, weights = _weighted(sample, patterns, logs, None)
    parts = leaves, offsets, mixture.correlation, sample.typical, null
    prior = JointPrior(patterns, weights.model, *parts)
    refit = partial(_refitted, sample, prior, weights, logs)
    return Learnt(prior, weights, mixture.freedom, mixture.converged and weights.converged, refit)


def _refitted(
    sample: Sample, prior: JointPrior, weights: FittedWeights, logs: Array, kept: Array
) -> JointPrior:
    """One round on these units. The patterns and the weights each take the other's old value."""
    sample, logs, patterns = sample.take(kept), logs[:, kept], list(prior.patterns)
    evidence = Evidence.of(sample.estimates.less(prior.origin), prior.correlation)
    shares = np.exp(prior.log_weights(sample.features)).mean(axis=1)
    members = memberships(relative(logs)[0], shares, places(prior.patterns)) * sample.weights
    for number, own in enumerate(places(prior.patterns)):
        pattern = patterns[number]
        if isinstance(pattern, Scatter):
            patterns[number] = pattern.improved(evidence, members[own])
        elif stand_in := gather(pattern, evidence, members[own], None):
            patterns[number] = replace(pattern, covariance=stand_in.improved(pattern.covariance))
    _, offsets, weights = _weighted(sample, tuple(patterns), logs, weights)
    return replace(prior, patterns=tuple(patterns), weights=weights.model, offsets=offsets)


def _weighted(
    sample: Sample, patterns: Patterns, logs: Array, start: FittedWeights | None
) -> tuple[Array, Array, FittedWeights]:
    """Each component's leaf and the log of its share of that, and the leaves' weights."""
    likelihoods = relative(logs)[0]
    leaves, kinds, sizes = _leaves(patterns, sample.typical)
    counts = _LEAF_UNITS * np.minimum(4 / np.maximum(sizes, 1e-300), 1) ** 1.25
    counts[0] = 0
    counts += np.bincount(leaves, prior_counts(kinds_of(patterns), likelihoods, sample.weights))
    offsets = _single_shares(patterns, likelihoods, sample.weights, leaves, counts)
    merged = (leaves == np.arange(len(kinds))[:, None]) * offsets @ likelihoods
    problem = Problem(merged, sample.weights, sample.features[1:], sample.blocks[1:], counts)
    if start:
        return leaves, np.log(offsets), problem.fit(start.model, start.sds)
    shares = problem.settled_shares(_first_shares(len(kinds)))
    log_sds = 0.5 * np.log(np.where(kinds < 0, 1, sizes))
    fitted = problem.fit(constant_weights(kinds, log_sds, shares, problem.features))
    return leaves, np.log(offsets), fitted


def _first_shares(count: int) -> Array:
    """Nearly all null, so that effects too small to see are left counted as none."""
    return np.r_[0.9, np.full(count - 1, 0.1 / (count - 1))]


def _completed(patterns: Patterns, typical: Array, ladder: Array) -> Patterns:
    """With the scales and the fixed patterns that learning had no use for, as new units may."""
    learnt = []
    for pattern in (each for each in patterns if each.kind == "learnt"):
        wider = pattern.scales[-1] * 4.0 ** np.arange(1, 4)
        wider = wider[wider * pattern.size(typical) < 4 * ladder[-1]]
        learnt.append(replace(pattern, scales=np.r_[pattern.scales, wider]))
    scatters = (each for each in patterns if each.kind == "scattered")
    return (
        *learnt,
        *scatters,
        *starts.fixed_patterns(typical, np.r_[ladder, ladder[-1] * _SPARE_SCALES]),
    )


def _leaves(patterns: Patterns, typical: Array) -> tuple[Array, Array, Array]:
    """Each component's leaf, and each leaf's kind and size. Single conditions share theirs."""
    leaves, kinds, sizes = [0], [-1], [0.0]
    for number, pattern in enumerate(patterns):
        count = len(pattern.scales)
        if number == 0 or not pattern.kind == patterns[number - 1].kind == "single":
            kinds += [kinds[-1] + 1] * count
            sizes += list(pattern.scales * pattern.size(typical))
        leaves += range(len(kinds) - count, len(kinds))
    return np.array(leaves), np.array(kinds), np.array(sizes)


def _single_shares(
    patterns: Patterns, likelihoods: Array, weights: Array, leaves: Array, counts: Array
) -> Array:
    """Each component's share of its leaf, by EM with one pseudo-observation of each condition."""
    singles = [own for p, own in zip(patterns, places(patterns), strict=True) if p.kind == "single"]
    rows, within = slice(singles[0].start, singles[-1].stop), np.ones(len(leaves))
    within[rows], shares = 1 / len(singles), _first_shares(len(counts))
    for _ in range(40):
        joint = expected_counts(likelihoods, weights, shares[leaves] * within)
        shares = np.bincount(leaves, joint) + counts
        own = joint[rows].reshape(len(singles), -1).sum(axis=1) + 1
        within[rows] = (own / own.sum()).repeat(len(within[rows]) // len(singles))
    return within
