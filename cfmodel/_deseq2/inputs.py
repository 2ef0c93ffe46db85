"""Read PyDESeq2's objects, tables of results, and further covariates."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._counts.design import checked_design
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.inputs import as_frame
from cfmodel._deseq2.table import Columns, looks_shrunken
from cfmodel._tables.inputs import column_names
from cfmodel.errors import DataError

_NEEDED = ("baseMean", "log2FoldChange", "lfcSE")


def _is_pydeseq2(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(f"pydeseq2.{module}"), name, ()))


def is_stats(value: Any) -> bool:
    return _is_pydeseq2(value, "ds", "DeseqStats")


def results_table(stats: Any) -> pd.DataFrame:
    """A copy of the results."""
    if _is_pydeseq2(stats, "dds", "DeseqDataSet"):
        raise DataError("Choose a comparison first: pass DeseqStats(dds, contrast=...).")
    if not is_stats(stats):
        return as_frame(stats)
    if stats.shrunk_LFCs:
        raise DataError(
            "These fold changes are shrunken already. Pass a new DeseqStats, on which "
            "lfc_shrink() has not been called."
        )
    if not hasattr(stats, "results_df"):
        stats = copy.deepcopy(stats)  # summary() writes to the statistics and to their data set
        stats.quiet = True
        stats.summary()
    return stats.results_df.copy()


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
    if looks_shrunken(columns):
        raise DataError(
            "These fold changes are shrunken already: the table has s-values, or its "
            "log2FoldChange and lfcSE do not give its test. Pass the table from before "
            "lfc_shrink() or lfcShrink(), with its stat column."
        )
    return columns


def _numbers(table: pd.DataFrame, name: str) -> Array:
    try:
        return pd.to_numeric(table[name]).to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} must be one column of numbers ({error}). Convert it with pd.to_numeric."
        ) from error


def experiment(stats: Any, table: pd.DataFrame) -> Experiment | None:
    """What PyDESeq2 fitted to the table's genes; None if the table is not of that contrast."""
    dds, genes = stats.dds, table.index
    if dds.var_names.has_duplicates:
        raise DataError("The data set repeats a gene's name. Call var_names_make_unique() first.")
    places, contrast = dds.var_names.get_indexer(genes), np.asarray(stats.contrast_vector, float)
    if (places < 0).any():
        return None
    stated = table["log2FoldChange"].to_numpy(dtype=float)
    fitted = np.asarray(dds.varm["LFC"], dtype=float)[places] @ contrast / np.log(2)
    known = np.isfinite(stated + fitted)
    sign = 1 if stated[known] @ fitted[known] >= 0 else -1
    if np.isclose(stated, sign * fitted, atol=0.01)[known].sum() < known.sum() / 2:
        return None
    counts = np.array(dds.X[:, places], dtype=float).T
    if (replaced := getattr(dds, "counts_to_refit", None)) is not None:
        rows = replaced.var_names.get_indexer(genes)
        counts[rows >= 0] = replaced.X[:, rows[rows >= 0]].T
    counts[table["baseMean"].to_numpy() == 0] = 0  # its only reads were replaced as outliers
    sizes, design = dds.obs["size_factors"].to_numpy(float), stats.design_matrix.to_numpy(float)
    design, contrast = checked_design(design, list(stats.design_matrix.columns), contrast)
    return Experiment(counts, sizes, design, sign * contrast)
