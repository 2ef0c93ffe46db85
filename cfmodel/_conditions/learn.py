"""Learn the patterns and the noise's correlation by EM, with weights that ignore the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions import starts
from cfmodel._conditions.evidence import Estimates, Evidence
from cfmodel._conditions.moments import NoiseMoments, gather
from cfmodel._conditions.patterns import Pattern, Patterns, kinds_of, log_likelihoods, places
from cfmodel._conditions.refine import pruned
from cfmodel._conditions.scatter import Scatter
from cfmodel._conditions.shares import best_shares, memberships, prior_counts, relative

MOST_ROUNDS = 80
_SETTLING_ROUNDS, _MOST_SKETCHES = 2, 8  # on the strong units: before any pruning, and in all
_LEAST_UNITS = 0.3  # in a scale that is kept while learning
_TOLERANCE = 2e-4  # of log likelihood, for each estimate


@dataclass(frozen=True)
class Mixture:
    patterns: Patterns
    shares: Array  # of no effect, and then of each pattern's scales
    correlation: Array
    freedom: float = 0.0  # of the learnt patterns
    converged: bool = False


def learn(
    estimates: Estimates,
    weights: Array,
    typical: Array,
    ladder: Array,
    correlation: Array | None,
    advance: Callable[[], None],
) -> Mixture:
    """Each unit stands for `weights` of them. The correlation is fitted unless it is given."""
    mixture = _sketch(estimates, weights, typical, ladder, correlation, advance)
    least_gain = max(_TOLERANCE * (estimates.seen @ weights).sum(), 0.1)
    last, free = -np.inf, correlation is None
    for _ in range(MOST_ROUNDS):
        before = _shape(mixture)
        mixture, value = em_round(estimates, weights, mixture, free, select=True)
        advance()
        if _shape(mixture) == before and abs(value - last) < least_gain:
            return replace(mixture, converged=True)
        last = value
    return mixture


def _sketch(
    estimates: Estimates,
    weights: Array,
    typical: Array,
    ladder: Array,
    correlation: Array | None,
    advance: Callable[[], None],
) -> Mixture:
    """The patterns of the strong units. The costly first rounds need no others."""
    if correlation is None:
        # The quiet units' correlation is the noise's, or that of many small effects. Where some
        # units are null, EM finds out which. Where none is, the likelihood is flat between them.
        quiet = starts.quiet_correlation(estimates, weights)
        evidence, correlation = Evidence.of(estimates, quiet), (quiet + np.eye(len(quiet))) / 2
    else:
        evidence = Evidence.of(estimates, correlation)
    strong, broad = starts.strong_units(estimates, evidence)
    fixed = starts.fixed_patterns(typical, ladder)
    learnt = starts.clustered_patterns(estimates.take(broad), typical, ladder[1:])
    scatters = starts.scatters(Evidence.of(estimates.take(strong), correlation), typical, ladder)
    if learnt:
        mixture, own = _even((*learnt, *scatters, *fixed), correlation), estimates.take(strong)
        for number in range(_MOST_SKETCHES):
            before, select = _shape(mixture), number >= _SETTLING_ROUNDS
            mixture = em_round(own, np.ones(strong.sum()), mixture, False, select=select)[0]
            advance()
            if select and _shape(mixture) == before:
                break
        # The weak units may hold smaller effects of each pattern.
        kept = (p for p in mixture.patterns if isinstance(p, Pattern) and p.kind == "learnt")
        learnt = [replace(each, scales=_with_smaller(each, typical, ladder)) for each in kept]
        found = (each for each in mixture.patterns if isinstance(each, Scatter))
        scatters = [replace(a, scales=b.scales) for a, b in zip(found, scatters, strict=True)]
    return _even((*learnt, *scatters, *fixed), correlation)


def _with_smaller(pattern: Pattern, typical: Array, ladder: Array) -> Array:
    smaller = pattern.scales[0] / 4.0 ** np.arange(3, 0, -1)
    return np.r_[smaller[smaller * pattern.size(typical) > ladder[0] / 2], pattern.scales]


def _even(patterns: Patterns, correlation: Array) -> Mixture:
    """Half null, and the single conditions together count as one pattern."""
    size = len(correlation)
    own = [np.full(len(p.scales), 1 / size if p.kind == "single" else 1) for p in patterns]
    shares = np.concatenate(own)
    return Mixture(patterns, np.r_[shares.sum(), shares] / (2 * shares.sum()), correlation)


def _shape(mixture: Mixture) -> list[int]:
    return [len(pattern.support) for pattern in mixture.patterns if pattern.kind == "learnt"]


def em_round(
    estimates: Estimates, weights: Array, mixture: Mixture, fit_correlation: bool, *, select: bool
) -> tuple[Mixture, float]:
    """The next mixture, and this one's log likelihood. With `select`, it may lose some parts."""
    evidence, patterns = Evidence.of(estimates, mixture.correlation), mixture.patterns
    logs = log_likelihoods(patterns, evidence)
    likelihoods, top = relative(logs)
    counts = prior_counts(kinds := kinds_of(patterns), likelihoods, weights)
    shares, value = best_shares(likelihoods, weights, mixture.shares, counts)
    members = memberships(likelihoods, shares, places(patterns)) * weights

    # Scattered effects know the noise only by its main factor, so they do not teach it.
    noise = (
        NoiseMoments(estimates, members[kinds != "scattered"].sum(axis=0))
        if fit_correlation
        else None
    )
    usual = estimates.sharpness.sum(axis=1) / np.maximum(estimates.seen.sum(axis=1), 1)
    improved, costs = list(patterns), {}
    for number, (pattern, own) in enumerate(zip(patterns, places(patterns), strict=True)):
        if isinstance(pattern, Scatter):
            improved[number] = pattern.improved(evidence, members[own])
        elif stand_in := gather(pattern, evidence, members[own], noise):
            pattern = replace(pattern, covariance=stand_in.improved(pattern.covariance))
            inflation = (members[own] @ weights).sum() / members[own].sum()
            if select:
                pattern, stand_in = pruned(pattern, stand_in, inflation, usual)
            improved[number] = pattern
            costs[number] = stand_in.freedom(pattern.covariance), inflation
    kept = (shares * weights.sum() > _LEAST_UNITS) | (kinds == "null") | (kinds == "scattered")
    if select:
        for number in costs:
            kept[places(patterns)[number]] &= len(improved[number].support) > 1
        for number in _superfluous(likelihoods, weights, shares, counts, patterns, costs):
            kept[places(patterns)[number]] = False
    own_scales = zip(improved, places(patterns), strict=True)
    return Mixture(
        tuple(replace(p, scales=p.scales[kept[own]]) for p, own in own_scales if kept[own].any()),
        shares[kept] / shares[kept].sum(),
        noise.correlation() if noise else mixture.correlation,
        sum(freedom for freedom, _ in costs.values()),
    ), value + float(weights @ (top + evidence.at_zero))


def _superfluous(
    likelihoods: Array,
    weights: Array,
    shares: Array,
    counts: Array,
    patterns: Patterns,
    costs: dict[int, tuple[float, float]],
) -> list[int]:
    """The learnt patterns that do not pay for their parameters, as in AIC, the worst first."""
    kinds, spans = kinds_of(patterns), places(patterns)
    # Exactly equal effects are no substitute: they would deny the differences of nearly equal ones.
    shares, whole = best_shares(likelihoods, weights, shares * (kinds != "equal"), counts)
    found: list[int] = []
    doubtful = list(costs)
    while doubtful:
        trials = {}
        for number in doubtful:
            rest, (freedom, inflation) = shares.copy(), costs[number]
            rest[spans[number]] = 0
            rest, value = best_shares(likelihoods, weights, rest, counts)
            if (margin := (whole - value) / inflation / (freedom + 0.5)) < 1:
                trials[number] = margin, rest, value
        doubtful = sorted(trials, key=lambda number: trials[number][0])
        if doubtful:
            found.append(doubtful.pop(0))
            _, shares, whole = trials[found[-1]]
    return found
