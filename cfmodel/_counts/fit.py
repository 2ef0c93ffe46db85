"""`fit_fold_changes`, and the table of likelihoods that it shares with `shrink` and with R."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._counts.checks import check_counts
from cfmodel._counts.containers import choose_size_factors, held_normalisation
from cfmodel._counts.contrast import design_and_contrast, parse_contrast
from cfmodel._counts.covariates import aligned_covariates, fill_gaps, side_by_side
from cfmodel._counts.curves import COMPONENTS
from cfmodel._counts.design import read_design
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.inputs import read_counts
from cfmodel._counts.likelihood import gene_likelihoods
from cfmodel._counts.size_factors import warn_of_shift
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula import parse_formula
from cfmodel._results.fold_changes import whole_formula
from cfmodel._results.model import open_model
from cfmodel._results.results import CfResults
from cfmodel._tables.training import LEAST_ROWS
from cfmodel.errors import DataError

FROM_COUNTS = FromCounts(2 * COMPONENTS)


def fit_fold_changes(
    counts: Any,
    samples: Any = None,
    *,
    design: str,
    contrast: Any,
    formula: str = "~ s(expr)",
    data: Any = None,
    size_factors: Any = None,
    controls: Any = None,
    null: float | str | None = 0,
    sides: str = "equal",
) -> CfResults:
    """Estimate and shrink log2 fold changes from read counts.

    The counts are negative binomial. Each gene's dispersion and other coefficients are integrated
    out, so its s-value allows for how little a few replicates say about them. R is not needed.

    Parameters
    ----------
    counts : DataFrame, array, SciPy sparse matrix or AnnData
        Raw read counts, with a row for each gene; an AnnData has one for each sample. In a polars
        table, a column of text names the genes. Estimated counts, as from Salmon, are rounded.
    samples : DataFrame, optional
        One row for each sample, matched by its index, or in polars by a column of their names. The
        default is an AnnData's `obs`. Text, booleans and categories are factors, whose reference
        level is the first category, or else the first in sorted order.
    design : str
        A one-sided formula in the columns of `samples`, such as ``"~ cell + dex"``. It may have
        interactions, and call ``factor``, ``relevel``, ``log``, ``scale``, ``poly`` and ``I``. It
        is code, so take it only from a source that you trust.
    contrast : tuple, str, list or dict
        ``("dex", "trt", "untrt")`` is one level of a factor over another, at the reference level of
        any factor that it interacts with. Coefficients are named and ordered as in DESeq2, and can
        be given in the forms of :func:`cfmodel.rbridge.deseq2`.
    formula : str
        The covariates of the prior. It can name `baseMean`, its natural log `expr`, and the columns
        of `data` and of an AnnData's `var`. Genes that lack a covariate share a term of their own.
    data : table, optional
        More covariates. Rows are matched to genes by the index or a column of their names, or
        else by position.
    size_factors : array_like, optional
        One for each sample, or a matrix with one for each count. The default is the median of
        ratios, or where counts are low, totals in which no gene dominates. An AnnData from PyDESeq2
        or pytximport brings its own factors or transcript lengths, as in PyDESeq2.
    controls : sequence, optional
        The names of genes that are known not to change, or a mask of them. The size factors then
        come from these alone.
    null : float, str or None
        The value that a fold change may equal exactly, or a column of `data` with each gene's own.
        With None, the prior's centre is estimated, and `formula` may have an ``offset()``.
    sides : {"equal", "learn", "above", "below"}
        How real changes divide about the null, as in :func:`cfmodel.fit`. A screen whose effects
        all go one way also needs `controls`.

    Returns
    -------
    CfResults
        With a row for each gene. One with no reads has NaN.

    Examples
    --------
    >>> import cfmodel as cf
    >>> counts, samples = cf.datasets.load_airway_counts()
    >>> results = cf.fit_fold_changes(
    ...     counts.head(500), samples, design="~ cell + dex", contrast=("dex", "trt", "untrt")
    ... )
    >>> called = results.summary_frame().query("svalue < 0.005")
    """
    whole, parsed = whole_formula(formula), parse_contrast(contrast)
    reads, annotation, samples = read_counts(counts, samples)
    genes, read = annotation.index, reads.sum(axis=1) > 0
    matrix, weights = design_and_contrast(read_design(design, samples), parsed)
    check_counts(reads, genes, samples.index)
    held = held_normalisation(counts)
    sizes, normalisation = choose_size_factors(
        held, size_factors, controls, reads, genes, samples.index, matrix, weights
    )
    others = [annotation] if data is None else [aligned_covariates(data, genes, read), annotation]
    # A slip in the formula should show before the long part of the work.
    names = ["log2FoldChange", "lfcSE", "baseMean", "expr", *(c for each in others for c in each)]
    used = parse_formula(whole, list(dict.fromkeys(names))).needed

    table = likelihood_table(Experiment(reads, sizes, matrix, weights))
    table = side_by_side([table, *others], genes)
    whole = whole_formula(formula + fill_gaps(table, used, read))
    options = {"null": null, "sides": sides}
    opened = open_model(whole, table, "gaussian", "drop", None, options, from_counts(normalisation))
    results = opened._fit("anchored", 0, options)
    warn_of_shift(table["log2FoldChange"].to_numpy(), table["lfcSE"].to_numpy(), null)
    return results


def from_counts(normalisation: str) -> FromCounts:
    """The variant for a table of `likelihood_table`. The summary names the `normalisation`."""
    return replace(FROM_COUNTS, normalisation=normalisation)


def likelihood_table(experiment: Experiment) -> pd.DataFrame:
    """A row for each gene: its raw estimate, its mean count, and the variant's columns."""
    mean = experiment.mean_counts()
    rows = np.flatnonzero(mean > 0)
    if len(rows) < LEAST_ROWS:
        raise DataError(
            f"Shrinkage needs at least {LEAST_ROWS} genes with reads, and these counts have "
            f"{len(rows)}. Pass the whole table, and choose genes from the result."
        )
    mean = mean[rows]
    found, converged = gene_likelihoods(experiment, rows, np.log(mean))
    if not converged:
        message = "The prior of the dispersions did not converge. Look at their plot."
        warn("convergence", message)
    columns = {"log2FoldChange": found.estimate, "lfcSE": np.sqrt(found.variance), "baseMean": mean}
    for part, names in FROM_COUNTS.columns.items():
        values = np.log(mean)[None] if part == "expr" else getattr(found, part)
        columns.update(zip(names, values, strict=True))
    return pd.DataFrame(columns, rows).reindex(pd.RangeIndex(experiment.counts.shape[0]))
