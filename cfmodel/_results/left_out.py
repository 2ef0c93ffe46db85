"""Losses under fits that leave whole groups of rows out."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families import get_family
from cfmodel._families.base import Moments, moments_of
from cfmodel._methods.fit import Fit, in_chunks, run_fit
from cfmodel._methods.mle import RawRule
from cfmodel._methods.paper import PaperRule
from cfmodel._tables import Table
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.grouping import sorted_labels
from cfmodel._tuning import tables as tuning
from cfmodel.errors import DataError


def read_groups(groups: Any, table: Table) -> Array:
    """The number of each row's group."""
    if table.lazy:
        raise DataError(
            "groups= fits each model many times, so it needs a table in memory. Pass "
            "table.compute(), or a sample of whole groups."
        )
    values = NamedColumns(table.frame, table.source).read("groups", groups)
    return sorted_labels("groups", values).get_indexer(values)


def assign_folds(codes: Array, complete: Array, seed: int) -> Array:
    """Each row's fold. Groups are dealt out from the largest, so that folds are of like size."""
    sizes = np.bincount(codes, complete)
    if (count := int(np.count_nonzero(sizes))) < 2:
        raise DataError("groups has only one group with complete rows, so none can be left out.")
    order = np.lexsort((np.random.default_rng(seed).random(len(sizes)), -sizes))
    return np.where(complete, np.argsort(order)[codes] % min(count, tuning.MOST_GROUP_FOLDS), -1)


def left_out_losses(
    table: Table, whole: Fit, options: dict[str, Any], folds: Array
) -> tuple[Array, bool]:
    """Each row's loss and its raw estimate's, of shape (2, rows), and whether all fits converged.

    `whole` is the fit to every row. Each fold keeps its design, so no level is unknown.
    """
    losses, converged = np.full((2, len(folds)), np.nan), whole.report.converged
    settings = table.design.terms, whole.method, whole.seed, options, whole.variant
    for fold in range(folds.max() + 1):
        others, own = (
            Table(table.frame[rows], table.reader) for rows in (folds != fold, folds == fold)
        )
        try:
            fit = run_fit(others, get_family(whole.family_name), *settings)
        except DataError as error:
            raise DataError(f"With some of the groups left out, the fit fails: {error}") from None
        column = in_chunks(partial(_losses, fit, whole))
        losses[:, folds == fold] = own.collect(column, ["loss", "raw"]).to_numpy().T
        converged &= fit.report.converged
    return losses, converged


def _losses(fit: Fit, whole: Fit, units: Units) -> Array:
    family, out = whole.family, np.full((2, len(units)), np.nan)
    rows = whole.screen.routes(family, whole.prepared(units)).ordinary
    if not rows.any():
        return out
    given, units = units.take(rows), whole.screen.ordinary(family, whole.prepared(units))

    def moments(at: Units) -> Moments:
        if family.has_score:
            return _moments(fit, at)
        # Such a loss is the one that the posterior expects. A fit must not judge its own error in
        # groups that it has not seen, so the fit to every row does.
        mean, (known, variance) = fit.distribution(given).mean, _moments(whole, at)
        return Moments(known, variance + np.square(mean - known))

    loss, raw = family.loss(units, moments)
    shrunk = fit.screen.routes(family, fit.prepared(given)).ordinary
    out[:, rows] = np.where(shrunk & (not isinstance(fit.rule, RawRule)), loss, raw), raw
    return out


def _moments(fit: Fit, units: Units) -> Moments:
    """On the conjugate scale, and with no floor, which would spoil Stein's identity."""
    if isinstance(rule := fit.rule, PaperRule):
        return rule.moments(fit.family, units, rule.coefficients[:, None])[0]
    return moments_of(rule.base(fit.family, units))
