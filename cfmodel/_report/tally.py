"""What a fit did to its own rows, from one pass over their posteriors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cfmodel._base.report import Tally
from cfmodel._base.units import Array, Sums, Units
from cfmodel._distributions.base import Distribution
from cfmodel._methods.fit import Fit
from cfmodel._methods.mle import RawRule
from cfmodel._report.reference import CONFIDENCE, wrong_side
from cfmodel._tables import Table
from cfmodel._tables.threads import CHUNK_ROWS

COLUMNS = ["move", "sd", "informative", "estimate", "above", "below"]


def tally_columns(
    fit: Fit, reference: float | None, posterior: Distribution, block: Any
) -> list[Array]:
    """Each row's part of the sums. Without a reference, no row is above or below."""
    family, units = fit.family, fit.prepared(block.units)
    routes, (move, sd, *sure) = fit.screen.routes(family, units), np.zeros((4, len(units)))
    if isinstance(fit.rule, RawRule):
        sd[routes.ordinary] = 1
    else:
        rows = routes.ordinary
        own, mean = fit.screen.regularised(family, units.take(rows)), posterior.mean[rows]
        error = np.sqrt(family.sampling_variance(mean, own.noise))
        move[rows] = np.abs(mean - family.estimate(own)) / error  # NaN, and not summed, if censored
        sd[rows] = np.sqrt(posterior.variance[rows]) / error
    if reference is not None:
        sure = list(wrong_side(posterior, block.units, reference) <= 1 - CONFIDENCE)
    informative = routes.ordinary | routes.exact
    return [move, sd, informative, np.where(informative, posterior.mean, 0), *sure]


def tally_of(fit: Fit, table: Table, sums: Any, reference: float | None) -> Tally:
    """From the sums of those columns."""
    floored = guarded = 0
    if fit.method == "paper":  # no other method mends its estimates
        floored, guarded = table.total(partial(_count_mended, fit), label="Summarising")
    move, sd = (float(sums[name] / fit.census.ordinary) for name in ("move", "sd"))
    sure = () if reference is None else (reference, float(sums["above"]), float(sums["below"]))
    return Tally(table.n_rows, int(floored), int(guarded), move, sd, sure)


def _count_mended(fit: Fit, units: Units) -> Sums:
    chunks = fit.screen.ordinary(fit.family, fit.prepared(units)).blocks(CHUNK_ROWS)
    counts = [np.sum(fit.rule.estimate(fit.family, chunk)[1:], axis=1) for chunk in chunks]
    return tuple(np.sum(counts, axis=0))
