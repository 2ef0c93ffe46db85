"""The volcano plot, and the dispersions of a fit from read counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._base.units import Array, Units
from cfmodel._families.read_counts import DISPERSIONS, FromCounts
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._tables import Table
from cfmodel._tables.svalues import attach_svalue
from cfmodel.errors import OptionError

_LEAST_SVALUE = 1e-50


class Volcano(NamedTuple):
    """Each array has a value for every row of the table."""

    shrunk: Array
    height: Array  # -log10 of the s-value
    hits: Array
    label: str  # of the hits
    guides: Array  # where the threshold lies
    notes: list[str]


class Dispersions(NamedTuple):
    """In the order of the mean count."""

    mean: Array
    raw: Array
    trend: Array
    shrunk: Array


def volcano_view(fit: Fit, table: Table, svalue: float, threshold: float) -> Volcano:
    level, size = number("svalue", svalue, 0, 1), number("threshold", threshold)
    if size < 0:
        raise OptionError("threshold is a size of effect, so it must be 0 or more.")
    if table.lazy or not fit.family.link.signed:
        raise OptionError(
            "A volcano plot is for effects that have a sign, in a table in memory. Use plot_ma."
        )
    null = fit.rule.null or 0.0

    def columns(units: Units) -> Array:
        posterior = fit.distribution(units)
        ends = (np.full(len(units), null + side * size) for side in (1, -1))
        return np.array(
            [posterior.mean, np.minimum(posterior.cdf(next(ends)), posterior.sf(next(ends)))]
        )

    frame = table.collect(in_chunks(columns), ["mean", "lfsr"])
    svalues = attach_svalue(pd.DataFrame(frame))["svalue"].to_numpy()
    hits, guides = svalues < level, null + size * np.array([-1, 1] if size else [0])
    beyond = f" beyond ±{size:g}" if size else ""
    notes = [f"S-values under {_LEAST_SVALUE:g} are drawn there"] * bool(
        (svalues < _LEAST_SVALUE).any()
    )
    height, label = (
        -np.log10(np.maximum(svalues, _LEAST_SVALUE)),
        f"s-value < {level:g}{beyond} ({hits.sum():,})",
    )
    return Volcano(frame["mean"].to_numpy(), height, hits, label, guides, notes)


def dispersions_view(fit: Fit, table: Table) -> Dispersions:
    if not isinstance(fit.variant, FromCounts):
        raise OptionError("Only a fit from read counts has dispersions. Use fit_fold_changes.")
    frame = table.frame[["expr", *DISPERSIONS]].dropna().sort_values("expr", kind="stable")
    expr, *others = frame.to_numpy().T
    return Dispersions(np.exp(expr), *others)
