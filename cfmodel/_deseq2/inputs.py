"""Read PyDESeq2's objects, tables of results, and further covariates."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel._deseq2.refit import Counts
from cfmodel._deseq2.table import Columns, looks_shrunken
from cfmodel._tables.inputs import column_names, is_dask, keep_columns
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
        return _as_frame(stats)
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


def _as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return table.compute() if is_dask(table) else keep_columns(table, column_names(table))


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


def aligned_covariates(data: Any, genes: pd.Index, needed: Array) -> pd.DataFrame:
    """A row of `data` for each gene: by label if both have labels, and otherwise by position."""
    data = _as_frame(data)
    if data.index.equals(genes):
        return data
    unlabelled = [index.equals(pd.RangeIndex(len(index))) for index in (data.index, genes)]
    # A sorted or filtered table keeps its row numbers, which are then its labels.
    numbered = all(pd.api.types.is_integer_dtype(index) for index in (data.index, genes))
    if any(unlabelled) and not numbered:
        if len(data) != len(genes):
            raise DataError("data needs the genes' names as its index, or one row for each gene.")
        return data
    data = data[data.index.isin(genes)]
    if data.index.has_duplicates:
        raise DataError("The index of data repeats a gene. Keep one row for each.")
    if (absent := needed & ~genes.isin(data.index)).any():
        raise DataError(
            f"The index of data lacks {name_genes(genes[absent])} of the results. Add those genes "
            "to data, or remove them from the results."
        )
    return data.reindex(genes)


def name_genes(genes: pd.Index) -> str:
    shown = ", ".join(map(repr, genes[:5].tolist())) + (", ..." if len(genes) > 5 else "")
    return f"gene {shown}" if len(genes) == 1 else f"{len(genes)} genes ({shown})"


def count_model(stats: Any, genes: pd.Index) -> Counts:
    """What PyDESeq2 fitted to these genes."""
    dds = stats.dds
    if dds.var_names.has_duplicates:
        raise DataError("The data set repeats a gene's name. Call var_names_make_unique() first.")
    places = dds.var_names.get_indexer(genes)
    counts = np.array(dds.X[:, places], dtype=float).T
    if (replaced := getattr(dds, "counts_to_refit", None)) is not None:
        rows = replaced.var_names.get_indexer(genes)
        counts[rows >= 0] = replaced.X[:, rows[rows >= 0]].T
    return Counts(
        counts,
        size_factors=dds.obs["size_factors"].to_numpy(dtype=float),
        weights=1.0,
        dispersions=dds.var["dispersions"].to_numpy(dtype=float)[places],
        design=stats.design_matrix.to_numpy(dtype=float),
        contrast=np.asarray(stats.contrast_vector, dtype=float),
    )
