"""Learn the patterns and the noise's correlation by EM, with weights that ignore the covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._conditions.fitting import starts
from cfmodel._conditions.fitting.correlation import NoiseMoments, noise_factors, null_correlation
from cfmodel._conditions.fitting.pattern_steps import m_step, pruned
from cfmodel._conditions.fitting.regressions import UnitSample
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.patterns import Pattern, Patterns, components, kinds_of, log_likelihoods
from cfmodel._tuning import conditions as tuning


@dataclass(frozen=True)
class EmState:
    patterns: Patterns
    shares: Array  # of no effect, and then of each pattern's scales
    correlation: Array
    edf: float = 0.0  # of the learnt patterns

    @classmethod
    def start(cls, patterns: Patterns, correlation: Array) -> EmState:
        """Half null, and the single conditions together count as one pattern."""
        shares = np.where(kinds_of(patterns)[1:] == "single", 1 / len(correlation), 1)
        return cls(patterns, np.r_[shares.sum(), shares] / (2 * shares.sum()), correlation)

    @property
    def supports(self) -> list[int]:
        return [len(pattern.support) for pattern in self.patterns if pattern.kind == "learnt"]


def learn(sample: UnitSample, grid: starts.ScaleGrid) -> tuple[EmState, bool]:
    """Also whether EM converged. The sample's estimates are measured from the null."""
    tolerance = max(tuning.TOLERANCE * (sample.estimates.observed @ sample.weights).sum(), 0.1)
    with progress(tuning.MOST_ROUNDS, "Learning patterns") as advance:
        state, last, supports = _from_strong_units(sample, grid, advance), -np.inf, None
        for _ in range(tuning.MOST_ROUNDS):
            step = _Iteration(sample.estimates, sample.weights, state)
            if state.supports == supports and abs(step.log_likelihood - last) < tolerance:
                return state, True
            last, supports = step.log_likelihood, state.supports
            state = step.updated(fit_correlation=sample.correlation is None, select=True)
            advance()
    return state, False


def _from_strong_units(
    sample: UnitSample, grid: starts.ScaleGrid, advance: Callable[[], None]
) -> EmState:
    """The patterns of the strong units. The costly first rounds need no others."""
    estimates = sample.estimates
    if sample.correlation is None:
        # The correlation of weak units is the noise's, or that of many small effects. Where some
        # units are null, EM finds out which. Where none is, the likelihood is flat between them.
        apparent = null_correlation(estimates, sample.weights)
        correlation = (apparent + np.eye(len(apparent))) / 2
    else:
        apparent = correlation = sample.correlation
    strong, broad = starts.strong_units(UnitLikelihood(estimates, apparent))
    learnt, own = starts.clustered_patterns(estimates.take(broad), grid), estimates.take(strong)
    scatters = starts.scatters(factored_likelihood(own, correlation), grid)
    fixed = starts.fixed_patterns(grid.median_se, grid.scales)
    state = EmState.start((*learnt, *scatters, *fixed), correlation)
    for number in range(tuning.STRONG_ROUNDS if learnt else 0):
        before, select = state.supports, number >= tuning.SETTLING_ROUNDS
        step = _Iteration(own, np.ones(strong.sum()), state)
        state = step.updated(fit_correlation=False, select=select)
        advance()
        if select and state.supports == before:
            break
    return EmState.start(grid.completed(state.patterns, wider=False), correlation)


def factored_likelihood(estimates: Estimates, correlation: Array) -> UnitLikelihood:
    return UnitLikelihood(estimates, correlation, noise_factors(correlation))


class _Iteration:
    """A state's likelihood at the best shares of its components. A unit stands for `weights`."""

    def __init__(self, estimates: Estimates, weights: Array, state: EmState) -> None:
        self.weights, self.state, self.kinds = weights, state, kinds_of(state.patterns)
        self.likelihood = factored_likelihood(estimates, state.correlation)
        self.likelihoods, top = scaled_likelihoods(log_likelihoods(state.patterns, self.likelihood))
        self.pseudo_counts = pseudo_counts_of(self.kinds, self.likelihoods, weights)
        self.shares, value = self._fit_shares(state.shares)
        self.log_likelihood = value + float(weights @ (top + self.likelihood.at_zero))

    def _fit_shares(self, start: Array) -> tuple[Array, float]:
        return fit_shares(self.likelihoods, self.weights, start, self.pseudo_counts)

    def updated(self, *, fit_correlation: bool, select: bool) -> EmState:
        """The E and M steps. With `select`, patterns may lose conditions, or leave."""
        state, shares, estimates = self.state, self.shares, self.likelihood.estimates
        assigned = responsibilities(self.likelihoods, shares, state.patterns) * self.weights
        normal = assigned[self.kinds != "scattered"].sum(axis=0)
        noise = NoiseMoments(estimates, normal) if fit_correlation else None
        inverse_se = estimates.inverse_se.sum(axis=1) / np.maximum(
            estimates.observed.sum(axis=1), 1
        )
        together = np.abs(np.triu(state.correlation, 1)).max() > tuning.TOGETHER_CORRELATION
        kept = (shares * self.weights.sum() > tuning.LEAST_UNITS) | (self.kinds == "null")
        patterns, costs = [], []
        for pattern, own in components(state.patterns):
            pattern, surrogate = m_step(pattern, self.likelihood, assigned[own], noise)
            kept[own.start + shares[own].argmax()] |= pattern.kind == "scattered"
            if surrogate and isinstance(pattern, Pattern):
                inflation = (assigned[own] @ self.weights).sum() / assigned[own].sum()
                if select:
                    pattern, surrogate = pruned(pattern, surrogate, inflation, inverse_se, together)
                    kept[own] &= len(pattern.support) > 1
                costs.append((own, surrogate.edf(pattern.covariance), inflation))
            patterns.append((pattern, own))
        for own in self._rejected_by_aic(costs) if select else ():
            kept[own] = False
        return EmState(
            tuple(replace(p, scales=p.scales[kept[own]]) for p, own in patterns if kept[own].any()),
            shares[kept] / shares[kept].sum(),
            noise.correlation(state.correlation) if noise else state.correlation,
            sum(edf for _, edf, _ in costs),
        )

    def _rejected_by_aic(self, costs: list[tuple[slice, float, float]]) -> Iterator[slice]:
        """The learnt patterns that do not pay for their parameters, as in AIC, the worst first."""
        # Exactly equal effects are no substitute: they deny the differences of nearly equal ones.
        shares, whole = self._fit_shares(self.shares * (self.kinds != "equal"))
        while costs:
            trials = []
            for own, edf, inflation in costs:
                rest = shares.copy()
                rest[own] = 0
                rest, value = self._fit_shares(rest)
                if (margin := (whole - value) / inflation / (edf + 0.5)) < 1:
                    trials.append((margin, rest, value, (own, edf, inflation)))
            trials.sort(key=lambda trial: trial[0])
            costs = [trial[-1] for trial in trials[1:]]
            if trials:
                _, shares, whole, (own, _, _) = trials[0]
                yield own


def scaled_likelihoods(log_likelihoods: Array) -> tuple[Array, Array]:
    """The likelihoods over each unit's greatest, and the log of that."""
    top = log_likelihoods.max(axis=0)
    return np.exp(np.maximum(log_likelihoods - top, -200)), top


def expected_counts(likelihoods: Array, weights: Array, shares: Array) -> Array:
    """Of the units in each component."""
    return shares * (likelihoods @ (weights / (shares @ likelihoods)))


def fit_shares(
    likelihoods: Array, weights: Array, shares: Array, pseudo_counts: Array, steps: int = 12
) -> tuple[Array, float]:
    """Some steps of EM toward them, and the log likelihood there."""
    for _ in range(steps):
        counts = expected_counts(likelihoods, weights, shares) + pseudo_counts
        shares = counts / counts.sum()
    return shares, float(weights @ np.log(shares @ likelihoods))


def pseudo_counts_of(kinds: Array, likelihoods: Array, weights: Array) -> Array:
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
    for pattern, own in components(patterns):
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
