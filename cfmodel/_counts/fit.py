"""`fit_fold_changes`, and the steps that it shares with `shrink` and with R."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._counts.covariates import aligned_covariates, fill_gaps, side_by_side
from cfmodel._counts.curves import COMPONENTS
from cfmodel._counts.design import design_and_contrast, parse_contrast, read_design
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.inputs import check_counts, read_counts
from cfmodel._counts.likelihood import gene_likelihoods
from cfmodel._counts.size_factors import choose_size_factors, held_normalisation, warn_of_shift
from cfmodel._families.read_counts import FromCounts
from cfmodel._formula import parse_formula
from cfmodel._results.fold_changes import ESTIMATED, whole_formula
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
    table = read_counts(counts, samples)
    matrix, weights = design_and_contrast(read_design(design, table.samples), parsed)
    check_counts(table)
    sizes, normalisation = choose_size_factors(
        table, matrix, weights, held_normalisation(counts), size_factors, controls
    )
    genes, others = table.genes.index, [table.genes]
    if data is not None:
        others.insert(0, aligned_covariates(data, genes, table.read))
    # A slip in the formula should show before the long part of the work.
    names = [*ESTIMATED, *(name for each in others for name in each)]
    parse_formula(whole, list(dict.fromkeys(names)))

    own = likelihood_table(Experiment(table.counts, sizes, matrix, weights))
    options = {"null": null, "sides": sides}
    return fit_genes(formula, side_by_side([own, *others], genes), normalisation, options)


def fit_genes(
    formula: str,
    table: pd.DataFrame,
    normalisation: str | None,
    options: dict[str, Any],
    expected: tuple[str, ...] = (),
) -> CfResults:
    """Fit fold changes with the `options` of `cfmodel.fit`, and without the `expected` warnings.

    With a `normalisation`, which the summary names, the table is from `likelihood_table`.
    """
    options = dict(options)
    missing, context = options.pop("missing", "drop"), options.pop("context", None)
    method, seed = options.pop("method", "anchored"), options.pop("seed", 0)
    whole = whole_formula(formula)
    if missing != "raise":
        used = parse_formula(whole, list(table.columns), context).needed
        whole = whole_formula(formula + fill_gaps(table, used))
    variant = replace(FROM_COUNTS, normalisation=normalisation) if normalisation else None
    model = open_model(whole, table, "gaussian", missing, context, options, variant)
    results = model._fit(method, seed, options, expected=expected)
    estimate, se = table[["log2FoldChange", "lfcSE"]].to_numpy().T
    warn_of_shift(estimate, se, options.get("null"))
    return results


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
    found = gene_likelihoods(experiment, rows, np.log(mean))
    columns = {"log2FoldChange": found.estimate, "lfcSE": np.sqrt(found.variance), "baseMean": mean}
    for part, names in FROM_COUNTS.columns.items():
        values = np.log(mean)[None] if part == "expr" else getattr(found, part)
        columns.update(zip(names, values, strict=True))
    return pd.DataFrame(columns, rows).reindex(pd.RangeIndex(experiment.counts.shape[0]))
