"""Learn the patterns and the noise's correlation by EM, with weights that ignore the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.fitting import starts
from cfmodel._conditions.fitting.correlation import NoiseMoments, noise_factors, quiet_correlation
from cfmodel._conditions.fitting.pattern_steps import e_step, improved_scatter, pruned
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.patterns import Pattern, Patterns, kinds_of, log_likelihoods, spans
from cfmodel._conditions.scatter import Scatter
from cfmodel._tuning import conditions as tuning


@dataclass(frozen=True)
class EmState:
    patterns: Patterns
    shares: Array  # of no effect, and then of each pattern's scales
    correlation: Array
    edf: float = 0.0  # of the learnt patterns
    converged: bool = False


def learn(
    estimates: Estimates,
    weights: Array,
    typical: Array,
    grid: Array,
    correlation: Array | None,
    advance: Callable[[], None],
) -> EmState:
    """Each unit stands for `weights` of them. The correlation is fitted unless it is given."""
    state = start = _from_strong_units(estimates, weights, typical, grid, correlation, advance)
    least_gain = max(tuning.TOLERANCE * (estimates.seen @ weights).sum(), 0.1)
    last, supports = -np.inf, None
    for _ in range(tuning.MOST_ROUNDS):
        scored = _score(estimates, weights, state)
        if converged := _supports(state) == supports and abs(scored.value - last) < least_gain:
            break
        last, supports = scored.value, _supports(state)
        state = _update(scored, weights, state, correlation is None, select=True)
        advance()
    others = (each for each in state.patterns if not isinstance(each, Scatter))
    patterns: Patterns = (*others, *_with_all_scales(state.patterns, start.patterns))
    return replace(state, patterns=patterns, converged=converged)


def _with_all_scales(found: Patterns, start: Patterns) -> list[Scatter]:
    """The scattered effects that were found, with the scales that they started with."""
    pairs = ([each for each in both if isinstance(each, Scatter)] for both in (found, start))
    return [replace(a, scales=b.scales) for a, b in zip(*pairs, strict=True)]


def _from_strong_units(
    estimates: Estimates,
    weights: Array,
    typical: Array,
    grid: Array,
    correlation: Array | None,
    advance: Callable[[], None],
) -> EmState:
    """The patterns of the strong units. The costly first rounds need no others."""
    if correlation is None:
        # The quiet units' correlation is the noise's, or that of many small effects. Where some
        # units are null, EM finds out which. Where none is, the likelihood is flat between them.
        quiet = quiet_correlation(estimates, weights)
        likelihood = UnitLikelihood.of(estimates, quiet)
        correlation = (quiet + np.eye(len(quiet))) / 2
    else:
        likelihood = UnitLikelihood.of(estimates, correlation)
    strong, broad = starts.strong_units(likelihood)
    fixed = starts.fixed_patterns(typical, grid)
    learnt = starts.clustered_patterns(estimates.take(broad), typical, grid[1:])
    own = estimates.take(strong)
    scatters = starts.scatters(_likelihood(own, correlation), typical, grid)
    if learnt:
        state, ones = _even((*learnt, *scatters, *fixed), correlation), np.ones(strong.sum())
        for number in range(tuning.STRONG_ROUNDS):
            before, select = _supports(state), number >= tuning.SETTLING_ROUNDS
            state = _update(_score(own, ones, state), ones, state, False, select=select)
            advance()
            if select and _supports(state) == before:
                break
        # The weak units may hold smaller effects of each pattern.
        kept = (p for p in state.patterns if isinstance(p, Pattern) and p.kind == "learnt")
        learnt = [replace(each, scales=_with_smaller(each, typical, grid)) for each in kept]
        scatters = _with_all_scales(state.patterns, tuple(scatters))
    return _even((*learnt, *scatters, *fixed), correlation)


def _likelihood(estimates: Estimates, correlation: Array) -> UnitLikelihood:
    return UnitLikelihood.of(estimates, correlation, noise_factors(correlation))


def _with_smaller(pattern: Pattern, typical: Array, grid: Array) -> Array:
    smaller = pattern.scales[0] / 4.0 ** np.arange(3, 0, -1)
    return np.r_[smaller[smaller * pattern.size(typical) > grid[0] / 2], pattern.scales]


def _even(patterns: Patterns, correlation: Array) -> EmState:
    """Half null, and the single conditions together count as one pattern."""
    size = len(correlation)
    own = [np.full(len(p.scales), 1 / size if p.kind == "single" else 1) for p in patterns]
    shares = np.concatenate(own)
    return EmState(patterns, np.r_[shares.sum(), shares] / (2 * shares.sum()), correlation)


def _supports(state: EmState) -> list[int]:
    return [len(pattern.support) for pattern in state.patterns if pattern.kind == "learnt"]


class _Scored(NamedTuple):
    likelihood: UnitLikelihood
    likelihoods: Array  # (components, n), relative to each unit's greatest
    pseudo_counts: Array
    shares: Array  # the best for these components
    value: float  # the log likelihood


def _score(estimates: Estimates, weights: Array, state: EmState) -> _Scored:
    likelihood = _likelihood(estimates, state.correlation)
    likelihoods, top = relative(log_likelihoods(state.patterns, likelihood))
    counts = prior_counts(kinds_of(state.patterns), likelihoods, weights)
    shares, value = best_shares(likelihoods, weights, state.shares, counts)
    value += float(weights @ (top + likelihood.at_zero))
    return _Scored(likelihood, likelihoods, counts, shares, value)


def _update(
    scored: _Scored, weights: Array, state: EmState, fit_correlation: bool, *, select: bool
) -> EmState:
    """The E and M steps. With `select`, patterns may lose conditions, or leave."""
    likelihood, likelihoods, counts, shares, _ = scored
    estimates, patterns, kinds = likelihood.estimates, state.patterns, kinds_of(state.patterns)
    assigned = responsibilities(likelihoods, shares, patterns) * weights

    # Scattered effects know the noise only by its factors, so they do not inform it.
    noise = (
        NoiseMoments(estimates, assigned[kinds != "scattered"].sum(axis=0))
        if fit_correlation
        else None
    )
    usual = estimates.inverse_se.sum(axis=1) / np.maximum(estimates.seen.sum(axis=1), 1)
    together = np.abs(np.triu(state.correlation, 1)).max() > tuning.TOGETHER_CORRELATION
    improved, costs = list(patterns), {}
    for number, (pattern, own) in enumerate(zip(patterns, spans(patterns), strict=True)):
        if isinstance(pattern, Scatter):
            improved[number] = improved_scatter(pattern, likelihood, assigned[own])
        elif surrogate := e_step(pattern, likelihood, assigned[own], noise):
            pattern = replace(pattern, covariance=surrogate.improved(pattern.covariance))
            inflation = (assigned[own] @ weights).sum() / assigned[own].sum()
            if select:
                pattern, surrogate = pruned(pattern, surrogate, inflation, usual, together)
            improved[number] = pattern
            costs[number] = surrogate.edf(pattern.covariance), inflation
    kept = (shares * weights.sum() > tuning.LEAST_UNITS) | (kinds == "null")
    for pattern, own in zip(patterns, spans(patterns), strict=True):
        kept[own.start + shares[own].argmax()] |= isinstance(pattern, Scatter)
    if select:
        for number in costs:
            kept[spans(patterns)[number]] &= len(improved[number].support) > 1
        for number in _superfluous(likelihoods, weights, shares, counts, patterns, costs):
            kept[spans(patterns)[number]] = False
    own_scales = zip(improved, spans(patterns), strict=True)
    return EmState(
        tuple(replace(p, scales=p.scales[kept[own]]) for p, own in own_scales if kept[own].any()),
        shares[kept] / shares[kept].sum(),
        noise.correlation() if noise else state.correlation,
        sum(edf for edf, _ in costs.values()),
    )


def _superfluous(
    likelihoods: Array,
    weights: Array,
    shares: Array,
    counts: Array,
    patterns: Patterns,
    costs: dict[int, tuple[float, float]],
) -> list[int]:
    """The learnt patterns that do not pay for their parameters, as in AIC, the worst first."""
    kinds, places = kinds_of(patterns), spans(patterns)
    # Exactly equal effects are no substitute: they would deny the differences of nearly equal ones.
    shares, whole = best_shares(likelihoods, weights, shares * (kinds != "equal"), counts)
    found: list[int] = []
    doubtful = list(costs)
    while doubtful:
        trials = {}
        for number in doubtful:
            rest, (edf, inflation) = shares.copy(), costs[number]
            rest[places[number]] = 0
            rest, value = best_shares(likelihoods, weights, rest, counts)
            if (margin := (whole - value) / inflation / (edf + 0.5)) < 1:
                trials[number] = margin, rest, value
        doubtful = sorted(trials, key=lambda number: trials[number][0])
        if doubtful:
            found.append(doubtful.pop(0))
            _, shares, whole = trials[found[-1]]
    return found


def relative(log_likelihoods: Array) -> tuple[Array, Array]:
    """The likelihoods over each unit's greatest, and the log of that."""
    top = log_likelihoods.max(axis=0)
    return np.exp(np.maximum(log_likelihoods - top, -200)), top


def expected_counts(likelihoods: Array, weights: Array, shares: Array) -> Array:
    """Of the units in each component."""
    return shares * (likelihoods @ (weights / (shares @ likelihoods)))


def best_shares(
    likelihoods: Array, weights: Array, shares: Array, pseudo_counts: Array, steps: int = 12
) -> tuple[Array, float]:
    """Some steps of EM toward them, and the log likelihood there."""
    for _ in range(steps):
        counts = expected_counts(likelihoods, weights, shares) + pseudo_counts
        shares = counts / counts.sum()
    return shares, float(weights @ np.log(shares @ likelihoods))


def prior_counts(kinds: Array, likelihoods: Array, weights: Array) -> Array:
    """Pseudo-observations of no effect, and of scattered effects of the data's own sizes."""
    counts, own = tuning.NULL_UNITS * (kinds == "null"), kinds == "scattered"
    if own.any():
        # At prior odds of one unit in the whole table, only the clear effects are counted.
        odds = likelihoods[own] / (own.sum() * weights.sum())
        units = odds @ (weights / (likelihoods[0] + odds.sum(axis=0)))
        counts[own] = units * min(tuning.SCATTERED_UNITS / max(units.sum(), 1), 1)
    return counts


def responsibilities(likelihoods: Array, shares: Array, patterns: Patterns) -> Array:
    """Each unit's weight in each component, for the E step."""
    assigned = likelihoods * shares[:, None]
    assigned /= assigned.sum(axis=0)
    assigned *= assigned >= tuning.NEGLIGIBLE * np.minimum(shares[:, None], 1 / len(shares))
    assigned /= assigned.sum(axis=0)
    for pattern, own in zip(patterns, spans(patterns), strict=True):
        if pattern.kind not in ("single", "equal"):  # theirs cost less than thinning would
            assigned[own] = _thinned(assigned[own])
    return assigned


def _thinned(assigned: Array) -> Array:
    """A pattern's weights, of shape (scales, n), with one slight unit standing for several.

    They are chosen at even steps in the order of their size, so no label or chance plays a part.
    """
    totals = assigned.sum(axis=0)
    slight = np.flatnonzero((totals > 0) & (totals < tuning.THINNED))
    slight = slight[np.argsort(totals[slight], kind="stable")]
    chosen = np.diff((totals[slight].cumsum() / tuning.THINNED + 0.5) // 1, prepend=0)
    factors = np.ones(len(totals))
    factors[slight] = chosen * tuning.THINNED / totals[slight]
    return assigned * factors
