"""Quantile residuals (Dunn and Smyth 1996) under the fitted prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._methods.fit import Fit
from cfmodel._report.residuals import normal_scores
from cfmodel._report.rows import fitted_prior, shown_rows
from cfmodel._tables import Table
from cfmodel._tables.training import CHUNK_ROWS


class Qq(NamedTuple):
    expected: Array
    residuals: Array
    band_at: Array
    band_lower: Array  # pointwise, 95%
    band_upper: Array
    notes: list[str]


def qq_view(fit: Fit, table: Table) -> Qq:
    shown, family = shown_rows(fit, table, exact=False), fit.family
    # A stream of its own, as simulated data often come from the same seed.
    rng, parts = np.random.default_rng(fit.seed).spawn(1)[0], []
    for units in fit.screen.regularised(family, fit.prepared(shown.units)).blocks(CHUNK_ROWS):
        prior = fitted_prior(fit, units)
        weights = special.log_softmax(prior.log_weight, axis=0)
        tails = family.marginal_tails(units, prior, rng)
        below, above = (special.logsumexp(weights + tail, 0) for tail in tails)
        parts.append(normal_scores(below, above))
    residuals = np.sort(np.concatenate(parts))
    count = len(residuals)
    expected = special.ndtri((np.arange(count) + 0.5) / count)
    knots = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 100)))
    lower, upper = special.ndtri(special.betaincinv(knots + 1, count - knots, [[0.025], [0.975]]))
    return Qq(expected, residuals, expected[knots], lower, upper, shown.notes)
