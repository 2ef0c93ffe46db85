"""DESeq2's fold changes, as tables to shrink."""

from typing import Any

import numpy as np
import pandas as pd

from cfmodel import datasets
from cfmodel._counts.contrast import parse_contrast
from cfmodel._counts.inputs import align_samples
from cfmodel.errors import DataError, FormulaError
from cfmodel.rbridge._call import Analysis, count_matrix, is_r_object, run_deseq2

_SMALLEST_AIRWAY_TOTAL = 10


def deseq2(
    counts: Any, samples: pd.DataFrame | None = None, *, design: Any = None, contrast: Any
) -> pd.DataFrame:
    """Estimate each gene's log2 fold change and its variance with DESeq2.

    Parameters
    ----------
    counts : DataFrame of shape (genes, samples), SummarizedExperiment or DESeqDataSet
        Raw read counts. R objects come through rpy2. A fitted DESeqDataSet is used as it is,
        unless `design` is given.
    samples : DataFrame, optional
        One row for each column of `counts`, matched by its index and never by position. Text,
        booleans and categories become factors, whose reference level is the first category, or
        else the first in sorted order. Leave it out for an R object, which has its own.
    design : str or R formula, optional
        A one-sided R formula such as ``"~ cell + dex"``. R evaluates it, so it is code. Only a
        DESeqDataSet can do without.
    contrast : tuple, str, list or dict
        What to estimate, in one of these forms:

        - ``("dex", "trt", "untrt")``: a factor, its numerator level and its denominator level.
          If the design has interactions, this is the effect at the other factors' reference levels.
        - ``"dex_trt_vs_untrt"``: a coefficient, named as by DESeq2's ``resultsNames``.
        - ``[["a", "b"], ["c"]]``: coefficients to add and, optionally, to subtract: a + b − c.
          As with R's ``list("a", "c")``, ``["a", "c"]`` is a − c.
        - ``{"a": 0.5, "b": 0.5}``: weights on coefficients, by name.
        - ``[0, 0.5, 0.5]``: a weight for every coefficient, in DESeq2's order.

    Returns
    -------
    DataFrame
        One row for each gene, in the order of `counts` and indexed by gene id, with `y` (the
        log2 fold change), `sigma2` (its squared standard error), `expr` (the natural log of the
        mean normalised count) and DESeq2's `baseMean`, `log2FoldChange`, `lfcSE`, `stat`,
        `pvalue` and `padj`. A gene with no reads has NaN in all but `baseMean`.

    Raises
    ------
    DependencyError
        If R, rpy2 or DESeq2 is missing, or rpy2 does not fit this R. The message gives the cure.
    DataError, FormulaError, OptionError
        If the tables, the design or the contrast cannot be used.

    Warns
    -----
    CfModelWarning
        For each warning or note of DESeq2's about the fit.
    """
    return _analyse(counts, samples, design, contrast).table


def airway() -> pd.DataFrame:
    """Run DESeq2 on the airway counts, to give the table that `load_airway` reads from disk.

    Genes with at least 10 reads in all are fitted with the design ``~ cell + dex``, and treated
    samples are compared with untreated ones.

    Returns
    -------
    DataFrame
        The rows and columns of `cfmodel.datasets.load_airway`.
    """
    counts, samples = datasets.load_airway_counts()
    counts = counts[counts.sum(axis=1) >= _SMALLEST_AIRWAY_TOTAL]
    analysis = _analyse(counts, samples, "~ cell + dex", ("dex", "trt", "untrt"))
    controls = samples.index[samples["dex"] == "untrt"]
    control_mean = (counts / analysis.size_factors)[controls].mean(axis=1)
    return datasets._annotate_airway(analysis.table.assign(expr_control=_log(control_mean)))


def _analyse(counts: Any, samples: pd.DataFrame | None, design: Any, contrast: Any) -> Analysis:
    parsed = parse_contrast(contrast)
    if not (design is None or isinstance(design, str) or is_r_object(design)):
        raise FormulaError(f"The design must be a formula such as '~ cell + dex', not {design!r}.")
    if isinstance(counts, pd.DataFrame):
        if not isinstance(samples, pd.DataFrame) or samples.columns.empty:
            raise DataError("Give samples as a DataFrame that describes each column of counts.")
        samples = align_samples(counts.index, counts.columns, samples)
        analysis = run_deseq2(count_matrix(counts), samples, design, parsed)
        table = analysis.table.set_axis(counts.index.copy())
    elif is_r_object(counts):
        if samples is not None:
            raise DataError("An R object carries its samples in its colData. Leave samples out.")
        analysis = run_deseq2(counts, None, design, parsed)
        table = analysis.table
    else:
        raise DataError(
            f"The counts cannot be a {type(counts).__name__}. Give a pandas DataFrame of genes "
            "by samples, or an R SummarizedExperiment or DESeqDataSet."
        )
    table.insert(0, "y", table["log2FoldChange"].to_numpy(copy=True))
    table.insert(1, "sigma2", table["lfcSE"].to_numpy() ** 2)
    table.insert(2, "expr", _log(table["baseMean"]))
    return Analysis(table, analysis.size_factors)


def _log(mean: pd.Series) -> np.ndarray:
    """The natural log, with NaN and not minus infinity at zero, so that a fit drops the row."""
    return np.log(mean.where(mean > 0).to_numpy())
