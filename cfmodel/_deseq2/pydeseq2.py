"""Take PyDESeq2's objects apart."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._counts.containers import pydeseq2_factors
from cfmodel._counts.experiment import dense
from cfmodel._counts.inputs import as_frame
from cfmodel._deseq2.estimates import DataSet
from cfmodel.errors import DataError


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
        # summary() writes to the statistics and to their data set. A data set that was made from
        # an AnnData shares its file manager, which cannot be copied once that AnnData is gone.
        manager = getattr(stats.dds, "file", None)
        stats = copy.deepcopy(stats, {id(manager): manager})
        stats.quiet = True
        stats.summary()
    return stats.results_df.copy()


def data_set(stats: Any, genes: pd.Index) -> DataSet | None:
    """What PyDESeq2 fitted to these genes; None if it lacks some of them."""
    dds = stats.dds
    if dds.var_names.has_duplicates:
        raise DataError("The data set repeats a gene's name. Call var_names_make_unique() first.")
    places = dds.var_names.get_indexer(genes)
    if (places < 0).any():
        return None
    counts, replaced = dense(dds.X)[:, places].T.astype(float), None
    if (refitted := getattr(dds, "counts_to_refit", None)) is not None:
        rows, replaced = refitted.var_names.get_indexer(genes), counts.copy()
        replaced[rows >= 0] = dense(refitted.X)[:, rows[rows >= 0]].T
    factors, source = pydeseq2_factors(dds)
    return DataSet(
        counts=counts,
        replaced=replaced,
        size_factors=factors[places] if factors.ndim == 2 else factors,
        weights=None,
        design=stats.design_matrix.to_numpy(dtype=float),
        names=list(stats.design_matrix.columns),
        coefficients=np.asarray(dds.varm["LFC"], dtype=float)[places] / np.log(2),
        dispersions=dds.var["dispersions"].to_numpy(dtype=float)[places],
        contrast=np.asarray(stats.contrast_vector, dtype=float),
        normalisation=source,
    )
