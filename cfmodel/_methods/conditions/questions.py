"""The questions that are about a unit's conditions together, for a block of rows."""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array, Sums, Units
from cfmodel._methods.conditions.rule import ConditionsRule
from cfmodel._methods.fit import Fit
from cfmodel.errors import OptionError


def rule_of(fit: Fit, subject: str) -> ConditionsRule:
    if not isinstance(fit.rule, ConditionsRule):
        raise OptionError(
            f"{subject} is for units in several conditions. Fit them with unit= and across=."
        )
    return fit.rule


def null_in_all(fit: Fit, units: Units) -> Array:
    parts = rule_of(fit, "by_unit").posteriors(fit.prepared(units))
    return np.concatenate([joint.responsibilities[0, places] for _, joint, places in parts])[
        :, None
    ]


def draws(fit: Fit, count: int, entropy: int, rows: Units, rng: np.random.Generator) -> Array:
    """Shape (rows, count). Every block has the same `entropy`, for the error in the centres."""
    rule, out = rule_of(fit, "sample"), np.empty((len(rows), count))
    rows, conditions = fit.prepared(rows), rows.extra["condition"].astype(int)
    for own, joint, places in rule.posteriors(rows):
        values = joint.draws(count, rng, [entropy, 1])
        if rule.contrast:
            out[own] = values[rule.contrast[0], places] - values[rule.contrast[1], places]
        else:
            out[own] = values[conditions[own], places]
    return np.where((rows.noise == 0)[:, None], rows.y[:, None], out)


def sharing_counts(fit: Fit, factor: float, lfsr: float, rows: Units) -> Sums:
    """For each two conditions, the units that share an effect, and those that might have."""
    rule, size = rule_of(fit, "sharing"), rows.extra["ys"].shape[1]
    shared, either = np.zeros((2, size, size))
    for _, joint, _ in rule.posteriors(fit.prepared(rows)):
        seen = joint.residuals.seen
        effects = joint.marginals(*np.indices(seen.shape).reshape(2, -1))
        origin = np.full(seen.size, rule.joint.origin)
        sure = (np.minimum(*effects.tails(origin)) < lfsr).reshape(seen.shape)
        means = (effects.mean - origin).reshape(seen.shape)
        for r, (mean, sizes) in enumerate(zip(means, np.abs(means), strict=True)):
            counted = (sure[r] | sure) & seen[r] & seen
            alike = np.minimum(sizes, np.abs(means)) >= factor * np.maximum(sizes, np.abs(means))
            either[r] += counted.sum(axis=1)
            shared[r] += (counted & alike & (mean * means > 0)).sum(axis=1)
    return shared, either
