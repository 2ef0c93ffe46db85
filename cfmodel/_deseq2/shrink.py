"""Shrink the fold changes of PyDESeq2 or DESeq2."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.options import choice, number
from cfmodel._counts.covariates import aligned_covariates, side_by_side
from cfmodel._counts.experiment import dense
from cfmodel._counts.fit import fit_genes
from cfmodel._counts.inputs import as_frame
from cfmodel._counts.size_factors import pydeseq2_factors
from cfmodel._deseq2.estimates import DataSet, estimates_to_shrink
from cfmodel._deseq2.table import judge_genes, unshrunken_columns
from cfmodel._results.fold_changes import whole_formula
from cfmodel._tables.inputs import is_from
from cfmodel._tables.svalues import attach_svalue
from cfmodel.errors import DataError, OptionError

# DESeq2 overstates the variances of low counts, which shows whenever few genes change.
_EXPECTED = ("negative_risk",)


def shrink(
    stats: Any,
    formula: str = "~ s(expr)",
    *,
    data: Any = None,
    lfc_threshold: float = 0,
    counts: bool = True,
    intervals: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Shrink the log2 fold changes of PyDESeq2 or DESeq2, in place of ``lfc_shrink``.

    Given a `DeseqStats` it works from the counts, as :func:`fit_fold_changes` does, with the data
    set's design, contrast and size factors. Given a table it fits ``log2FoldChange ~ covariates |
    lfcSE**2``, which makes more false calls with few replicates. Both use ``null=0``.

    Parameters
    ----------
    stats : DeseqStats or table
        PyDESeq2's statistics for any contrast, or a table with DESeq2's `baseMean`,
        `log2FoldChange` and `lfcSE`. Keep its `stat` and `pvalue`, which show whether it has been
        shrunken and which genes are count outliers. It is not changed.
    formula : str
        The covariates. It can name `expr` (the natural log of `baseMean`), and then the columns of
        the results, of `data` and of the data set's `var`, in that order of precedence. Genes that
        lack a covariate are treated as in :func:`fit_fold_changes`.
    data : table, optional
        More covariates. Rows are matched to genes by the index, or by position if there is none.
    lfc_threshold : float
        If positive, an s-value counts a log2 fold change smaller than this as an error, as well as
        a wrong sign. The p-values do not change.
    counts : bool
        False uses only the table of a `DeseqStats`, as every method but the default does.
    intervals : bool
        Whether to add `lower` and `upper`, which are a 95% interval, and `lfsr`.
    **options
        Further arguments of :func:`cfmodel.fit`, such as `sides`. `center`, ``null=None`` or
        another `method` turns ``null=0`` off.

    Returns
    -------
    DataFrame
        The same genes and columns, in which `log2FoldChange` is the posterior mean and `lfcSE` the
        posterior standard deviation, and with `svalue` added. A gene with no reads has NaN in all
        three. A count outlier has a NaN `svalue`, as it has a NaN `padj`.

    Raises
    ------
    DataError
        If the fold changes are shrunken already.

    Notes
    -----
    DESeq2 can report a fold change near 25 for a gene with no reads in one group. Given a
    table, its fold change is cut to what its reads allow, its `svalue` is NaN, and a warning names
    it.

    Examples
    --------
    >>> import cfmodel as cf
    >>> genes = cf.datasets.load_airway()
    >>> shrunken = cf.shrink(genes, "~ s(expr) + gene_length")
    >>> called = shrunken[shrunken["svalue"] < 0.005]
    >>> "ZBTB16" in set(called["symbol"])
    True
    """
    whole_formula(formula)  # a slip in it should show before the long part of the work
    options = _with_null(options)
    if number("lfc_threshold", lfc_threshold) < 0:
        raise OptionError("lfc_threshold is a size of fold change, so it must be 0 or more.")
    choice("counts", counts, (True, False))
    choice("intervals", intervals, (True, False))
    counts = counts and options.get("method", "anchored") == "anchored"
    table = _results_table(stats)
    columns, genes, data_set = unshrunken_columns(table), table.index, None
    estimated = ~np.isnan(judge_genes(columns).estimate + columns["lfcSE"])
    sources = [] if data is None else [data]
    if is_stats := is_from(stats, "pydeseq2.ds", "DeseqStats"):
        data_set, sources = _data_set(stats, genes), [*sources, stats.dds.var]
        if stats.lfc_null and not lfc_threshold:
            warn(
                "untested_threshold",
                f"The p-values test lfc_null={stats.lfc_null:g}, but the s-values have no "
                "threshold. To give them one, pass lfc_threshold.",
            )
    covariates = [aligned_covariates(each, genes, estimated) for each in sources]
    own, withheld, normalisation = estimates_to_shrink(
        columns, genes, data_set, counts and is_stats
    )
    frame = side_by_side([own, table, *covariates], genes)
    posterior = fit_genes(formula, frame, normalisation, options, _EXPECTED).get_prediction()

    lfsr = posterior.lfsr(lfc_threshold).reset_index(drop=True).mask(withheld)
    added = {"log2FoldChange": posterior.predicted_mean, "lfcSE": posterior.se_mean}
    added["svalue"] = attach_svalue(lfsr.to_frame("lfsr"))["svalue"]
    if intervals:
        added.update(posterior.conf_int(), lfsr=lfsr)
    return table.assign(**{name: column.to_numpy() for name, column in added.items()})


def _with_null(options: dict[str, Any]) -> dict[str, Any]:
    if "family" in options:
        raise OptionError("Fold changes are always of the gaussian family. Leave family out.")
    if "controls" in options or "size_factors" in options:
        raise OptionError(
            "shrink() uses the normalisation that the data set was fitted with. Set it there and "
            "fit again, or give controls or size_factors to fit_fold_changes()."
        )
    if "center" not in options and options.get("method", "anchored") == "anchored":
        options = {"null": 0, **options}
    return {name: value for name, value in options.items() if name != "null" or value is not None}


def _results_table(stats: Any) -> pd.DataFrame:
    """A copy of the results."""
    if is_from(stats, "pydeseq2.dds", "DeseqDataSet"):
        raise DataError("Choose a comparison first: pass DeseqStats(dds, contrast=...).")
    if not is_from(stats, "pydeseq2.ds", "DeseqStats"):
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


def _data_set(stats: Any, genes: pd.Index) -> DataSet | None:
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
