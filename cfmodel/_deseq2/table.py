"""What a table of DESeq2's results says about itself."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from cfmodel._base.units import Array
from cfmodel._tables.inputs import column_names
from cfmodel._tuning import genes as tuning
from cfmodel.errors import DataError

Columns = Mapping[str, Array]
_NEEDED = ("baseMean", "log2FoldChange", "lfcSE")

# DESeq2 floors fitted counts at 0.5, so a fit that converges leaves an empty group at 0.5 / e.
EMPTY_GROUP_COUNT = 0.5 / math.e


def unshrunken_columns(table: pd.DataFrame) -> Columns:
    """DESeq2's own columns, as numbers."""
    names = column_names(table)
    if absent := [name for name in _NEEDED if name not in names]:
        raise DataError(
            f"The table has no column {absent[0]!r}, and shrink() needs DESeq2's "
            f"{', '.join(_NEEDED)}. For another table, use fit('y ~ s(x) | se**2', table, null=0)."
        )
    known = [name for name in (*_NEEDED, "stat", "pvalue", "svalue") if name in names]
    columns = {name: _numbers(table, name) for name in known}
    refuse_if_shrunken(columns)
    return columns


def _numbers(table: pd.DataFrame, name: str) -> Array:
    try:
        return pd.to_numeric(table[name]).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} must be one column of numbers ({error}). Convert it with pd.to_numeric."
        ) from error


class GeneVerdicts(NamedTuple):
    estimate: Array  # NaN for a gene without reads; bounded by its reads where it ran away
    runaway: Array  # DESeq2's optimiser drifted along a flat likelihood
    large: Array  # to be checked against the counts, where they are at hand
    outlier: Array  # DESeq2 withheld the p-value, because of Cook's distance


def judge_genes(columns: Columns) -> GeneVerdicts:
    mean, stated = columns["baseMean"], columns["log2FoldChange"]
    # A gene whose only reads were replaced as outliers is written as 0 ± 0, and not as missing.
    stated = np.where((mean == 0) & (stated == 0), np.nan, stated)
    with np.errstate(invalid="ignore", divide="ignore"):
        reads = np.log2(1 + mean)
    runaway = np.isfinite(stated) & (np.abs(stated) > reads + tuning.RUNAWAY)
    # Where a fit that converges leaves the fold change between two equal groups, one of them empty.
    bound = reads + np.log2(2 / EMPTY_GROUP_COUNT)
    untested = np.isnan(columns.get("pvalue", np.zeros(len(mean))))
    outlier = untested & ~np.isnan(stated) & ~untested.all()
    large = np.isfinite(stated) & (np.abs(stated) > tuning.WORTH_CHECKING)
    return GeneVerdicts(np.where(runaway, np.sign(stated) * bound, stated), runaway, large, outlier)


def refuse_if_shrunken(columns: Columns) -> None:
    if _looks_shrunken(columns):
        raise DataError(
            "These fold changes are shrunken already: the table has s-values, or its "
            "log2FoldChange and lfcSE do not give its test. Pass the table from before "
            "lfc_shrink() or lfcShrink(), with its stat column."
        )


def _looks_shrunken(columns: Columns) -> bool:
    """Whether the estimates have changed since they were tested.

    Shrinking replaces the fold change and its standard error, and leaves the test alone.
    """
    if "svalue" in columns:
        return True
    estimate, se = columns["log2FoldChange"], columns["lfcSE"]
    if "stat" in columns:
        z = columns["stat"]
        if not (z < -0.1).any():  # a likelihood ratio, which says nothing of the estimate
            return False
    elif "pvalue" in columns:
        if _tests_a_threshold(np.abs(estimate), se, columns["pvalue"]):
            return False
        z = -special.ndtri(columns["pvalue"] / 2) * np.sign(estimate)
    else:
        return False
    tested = np.isfinite(z) & np.isfinite(estimate) & np.isfinite(se) & (z != 0)
    if not tested.any():
        return False
    estimate, se, z = estimate[tested], se[tested], z[tested]
    rounding = 0.01 * (1 + np.abs(z) + se)  # of a table that was written with two decimals
    # A Wald test, against any threshold, leaves that one threshold for every gene. The estimates
    # may have been negated since, to turn the comparison round.
    thresholds = (
        np.abs(estimate - z * se),
        np.abs(estimate + z * se),
        np.abs(estimate) + np.abs(z) * se,
    )
    return all(np.mean(np.abs(each - np.median(each)) > rounding) > 0.1 for each in thresholds)


def _tests_a_threshold(size: Array, se: Array, pvalue: Array) -> bool:
    """Whether p = Φ((T − size) / se) + Φ((−T − size) / se) for one T, as from DESeq2 1.44."""
    tested = (pvalue > 0) & (pvalue < 1) & np.isfinite(size) & (se > 0) & np.isfinite(se)
    size, se, pvalue = size[tested], se[tested], pvalue[tested]
    if not tested.any():
        return False

    def implied(threshold: float) -> Array:
        return special.ndtr((threshold - size) / se) + special.ndtr((-threshold - size) / se)

    def excess(threshold: float) -> float:
        return float(np.median(implied(threshold) - pvalue))

    if not excess(0) < 0 < excess(30):
        return False
    found = implied(optimize.brentq(excess, 0, 30))
    # A change in the estimate of under 0.01 and a hundredth of its error is rounding.
    moved = np.abs(special.ndtri(found / 2) - special.ndtri(pvalue / 2)) * se
    return bool(np.mean(moved > 0.01 * (1 + se + size / se)) <= 0.1)
