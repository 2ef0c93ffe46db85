"""Mixture weights that are the same for every unit."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array

NULL_UNITS = 2.0  # pseudo-observations of no effect
SCATTERED_UNITS = 4.0  # and at most this many of scattered effects
_SLIGHT = 0.1  # a smaller membership of a pattern is thinned
_NEGLIGIBLE = 0.03  # of a component's mean membership; the E step leaves out smaller ones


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
    """Pseudo-observations of no effect, and of scattered effects of the sizes that the data have.

    Until enough units show a pattern, an effect in one condition is then no promise of another.
    """
    counts, own = NULL_UNITS * (kinds == "null"), kinds == "scattered"
    if own.any():
        # At prior odds of one unit in the whole table, only the plain effects are counted.
        odds = likelihoods[own] / (own.sum() * weights.sum())
        units = odds @ (weights / (likelihoods[0] + odds.sum(axis=0)))
        counts[own] = units * min(SCATTERED_UNITS / max(units.sum(), 1), 1)
    return counts


def memberships(likelihoods: Array, shares: Array, spans: list[slice]) -> Array:
    """Each unit's weight in each component, for the E step. `spans` are the patterns' places."""
    members = likelihoods * shares[:, None]
    members /= members.sum(axis=0)
    members *= members >= _NEGLIGIBLE * np.minimum(shares[:, None], 1 / len(shares))
    members /= members.sum(axis=0)
    for own in spans:
        members[own] = _thinned(members[own])
    return members


def _thinned(members: Array) -> Array:
    """A pattern's members, of shape (scales, n), with one slight unit standing for several.

    They are chosen at even steps in the order of their size, so no label or chance plays a part.
    """
    totals = members.sum(axis=0)
    slight = np.flatnonzero((totals > 0) & (totals < _SLIGHT))
    slight = slight[np.argsort(totals[slight], kind="stable")]
    chosen = np.diff((totals[slight].cumsum() / _SLIGHT + 0.5) // 1, prepend=0)
    factors = np.ones(len(totals))
    factors[slight] = chosen * _SLIGHT / totals[slight]
    return members * factors
