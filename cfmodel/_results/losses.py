"""The rows' losses under several models, made so that they pair up, row by row.

Left alone, models drop different rows as missing or far out, and on a large table each draws its
own pilot sample, on which its risk is measured. With `groups=`, whole groups are left out in turn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import and_
from typing import Any

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._families import get_family
from cfmodel._families.base import Moments, moments_of
from cfmodel._methods.fit import Fit, in_chunks, run_fit
from cfmodel._methods.mle import RawRule
from cfmodel._methods.paper import PaperRule
from cfmodel._numerics.special import normalise
from cfmodel._tables import Table
from cfmodel._tables.training import pilot_size
from cfmodel._targets.columns import NamedColumns
from cfmodel._targets.grouping import sorted_labels
from cfmodel._tuning import tables as tuning
from cfmodel.errors import DataError, OptionError


def complete_in_all(tables: Sequence[Table]) -> Any:
    """For each row, whether every table has it complete. It is lazy if they are."""
    return reduce(and_, (table.collect(_ones, ["kept"])["kept"].notnull() for table in tables))


def _ones(units: Units) -> Array:
    return np.ones((len(units), 1))


class SharedPilot:
    """A table whose samples come from given rows."""

    def __init__(self, table: Table, rows: Units) -> None:
        self._table, self.rows = table, rows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._table, name)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        return self.rows.take(keep(self.rows))

    def losses(self, fit: Fit) -> Array:
        """The fit's loss and the raw estimate's, of shape (2, rows); NaN where it has none."""
        scored = fit.screen.routes(fit.family, fit.prepared(self.rows)).ordinary
        losses = np.full((2, len(self.rows)), np.nan)
        losses[:, scored] = np.asarray(fit.report.loss), np.asarray(fit.report.raw_loss)
        return losses


def shared_pilots(tables: Sequence[Table], seed: int) -> list[SharedPilot]:
    """For tables that have the same complete rows, in the same order."""
    rows = min(pilot_size(table.design.terms) for table in tables)
    across = tables[0].design.across  # each row of a long table carries all of its conditions
    share = rows / (len(across.labels) if across else 1) / tables[0].n_complete
    return [SharedPilot(table, table.read(table.thinned(share, seed)[0]).units) for table in tables]


def require_same_data(pilots: Sequence[SharedPilot]) -> None:
    """The formulas' responses and noise must have the same values, however they are spelt."""

    def data(units: Units) -> Array:
        own = (values for name, values in units.extra.items() if name != "offset")
        return np.concatenate([each.ravel() for each in (units.y, units.noise, *own)])

    first = data(pilots[0].rows)
    for pilot in pilots[1:]:
        other = data(pilot.rows)
        if first.shape != other.shape or not np.allclose(first, other, 1e-12, 0, equal_nan=True):
            raise OptionError(
                f"{pilots[0].design.formula!r} and {pilot.design.formula!r} differ in their "
                "response or noise, so their risks measure different things. Vary only the "
                "covariates."
            )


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


def log_likelihoods(fit: Fit, table: Table) -> Array:
    def marginal(units: Units) -> Array:
        prior = fit.rule.prior(fit.family, units)
        assert prior is not None
        each = fit.family.derivatives(units, prior.location, prior.spread).loglik
        return normalise(each + prior.log_weight)[1][None]

    return table.collect(in_chunks(marginal), ["loglik"])["loglik"].to_numpy()
