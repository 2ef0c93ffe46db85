"""Views with one point for each unit."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._base.units import Array, Units
from cfmodel._methods.fit import Fit, in_chunks
from cfmodel._report.reference import reference_value, wrong_side
from cfmodel._report.rows import (
    Covariate,
    Shown,
    not_shown,
    range_ends,
    raw_estimates,
    read_units,
    shown_rows,
)
from cfmodel._tables import Table
from cfmodel._tables.svalues import attach_svalue


class Shrinkage(NamedTuple):
    raw: Array  # NaN where censored
    raw_range: Array  # (2, n): the least and greatest raw estimate that a censored unit may have
    shrunk: Array
    noise: Array
    reference: float | None
    notes: list[str]


class Ma(NamedTuple):
    x: Array
    xlabel: str
    is_noise: bool
    raw: Array  # NaN where censored
    shrunk: Array
    hits: Array
    reference: float | None  # without one there are no hits
    label: str  # of the hits
    notes: list[str]


class Score(NamedTuple):
    x: Array
    xlabel: str
    is_noise: bool
    score: Array
    notes: list[str]


def shrinkage_view(fit: Fit, table: Table, reference: float | None = None) -> Shrinkage:
    value = None if reference is None else reference_value(fit, table, reference)
    shown, family = shown_rows(fit, table), fit.family
    units = shown.units
    ends = np.array([family.estimate(end) for end in range_ends(family, units)])
    shrunk = in_chunks(lambda chunk: fit.distribution(chunk).mean[None])(units)[:, 0]
    return Shrinkage(raw_estimates(family, units), ends, shrunk, units.noise, value, shown.notes)


def ma_view(
    fit: Fit, table: Table, x: Any = None, svalue: float = 0.005, reference: float | None = None
) -> Ma:
    level, value = number("svalue", svalue, 0, 1), reference_value(fit, table, reference)
    shown = shown_rows(fit, table)
    covariate = shown.covariate(x)
    known, notes = _placeable(shown, covariate)

    def columns(units: Units) -> Array:
        posterior = fit.distribution(units)
        lfsr = np.ones(len(units)) if value is None else wrong_side(posterior, value).min(axis=0)
        return np.array([posterior.mean, lfsr])

    # The s-values are the whole frame's, as in summary_frame, with the rows that are not drawn.
    every, positions = read_units(table, shown.frame)
    frame = attach_svalue(pd.DataFrame(in_chunks(columns)(every), positions, ["mean", "lfsr"]))
    frame = frame.loc[shown.positions[known]]
    hits, raw = frame["svalue"].to_numpy() < level, raw_estimates(fit.family, shown.units)[known]
    if np.isnan(raw).any():
        notes.append(f"{np.isnan(raw).sum():,} censored rows have no raw estimate")
    label = "" if value is None else f"Differs from {value:g}, s-value < {level:g} ({hits.sum():,})"
    name, values, is_noise = covariate
    return Ma(
        values[known], name, is_noise, raw, frame["mean"].to_numpy(), hits, value, label, notes
    )


def score_view(fit: Fit, table: Table, x: Any = None) -> Score:
    shown = shown_rows(fit, table, exact=False)
    covariate = shown.covariate(x)
    known, notes = _placeable(shown, covariate)
    score = in_chunks(lambda units: fit.scores(units)[:1])(shown.units.take(known))[:, 0]
    return Score(covariate.values[known], covariate.name, covariate.is_noise, score, notes)


def _placeable(shown: Shown, covariate: Covariate) -> tuple[Array, list[str]]:
    known = np.isfinite(covariate.values)
    lost = [] if known.all() else [not_shown(~known, f"with no finite {covariate.name}")]
    return known, shown.notes + lost
