"""`fit_fold_changes`, and the table of likelihoods that it shares with `shrink` and with R."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._counts.contrast import contrast_weights, parse_contrast
from cfmodel._counts.covariates import aligned_covariates, fill_gaps, side_by_side
from cfmodel._counts.curves import COMPONENTS
from cfmodel._counts.design import check_design, numbered_groups, read_design
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.labels import align_samples
from cfmodel._counts.likelihood import gene_likelihoods
from cfmodel._counts.reads import as_numbers, check_counts, read_size_factors
from cfmodel._counts.shift import warn_of_shift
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
    samples: pd.DataFrame,
    *,
    design: str,
    contrast: Any,
    formula: str = "~ s(expr)",
    data: Any = None,
    size_factors: Any = None,
    null: float | None = 0,
) -> CfResults:
    """Estimate and shrink log2 fold changes from read counts.

    The counts are negative binomial. Each gene's dispersion and other coefficients are integrated
    out, so its s-value allows for how little a few replicates say about them. R is not needed.

    Parameters
    ----------
    counts : DataFrame of shape (genes, samples)
        Raw read counts. Estimated ones, as from Salmon, are rounded.
    samples : DataFrame
        One row for each column of `counts`, matched by its index. Text, booleans and categories are
        factors, whose reference level is the first category, or else the first in sorted order.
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
        of `data`. Genes that lack a covariate share a term of their own.
    data : table, optional
        More covariates. Rows are matched to genes by the index, or by position if there is none.
    size_factors : array_like, optional
        One for each sample, or a matrix with one for each count. The default is the median of
        ratios.
    null : float or None
        The value that a fold change may equal exactly. With None, the prior's centre is estimated.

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
    counts, samples = _matched(counts, samples)
    model = read_design(design, samples)
    check_design(model.matrix, model.names)
    weights = contrast_weights(parsed, model)
    for name in numbered_groups(model, weights):
        warn(
            "numbered_groups",
            f"{name} holds the numbers 1, 2, 3 and so on, and is fitted as one straight line. If "
            f"they are labels, write factor({name}) in the design. If not, write I({name} - 1).",
        )
    reads, genes = as_numbers(counts), counts.index
    check_counts(reads, genes, counts.columns)
    sizes = read_size_factors(size_factors, reads, genes, counts.columns)
    read = np.asarray(reads.any(axis=1))
    others = [] if data is None else [aligned_covariates(data, genes, read)]
    # A slip in the formula should show before the long part of the work.
    names = ["log2FoldChange", "lfcSE", "baseMean", "expr", *(c for each in others for c in each)]
    used = parse_formula(whole, list(dict.fromkeys(names))).columns

    table = likelihood_table(Experiment(reads, sizes, model.matrix, weights))
    table = side_by_side([table, *others], genes)
    whole = whole_formula(formula + fill_gaps(table, used, read))
    options = {} if null is None else {"null": null}
    opened = open_model(whole, table, "gaussian", "drop", None, options, FROM_COUNTS)
    results = opened._fit("anchored", 0, options)
    warn_of_shift(table["log2FoldChange"].to_numpy(), table["lfcSE"].to_numpy(), null)
    return results


def _matched(counts: Any, samples: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples go by position only if the counts have no names for them."""
    if isinstance(counts, np.ndarray) and counts.ndim == 2:
        counts = pd.DataFrame(counts)
    if not isinstance(counts, pd.DataFrame):
        raise DataError(
            f"The counts cannot be a {type(counts).__name__}. Give a pandas DataFrame with a row "
            "for each gene, a column for each sample, and the genes' ids as its index."
        )
    if not isinstance(samples, pd.DataFrame) or samples.columns.empty:
        raise DataError("Give samples as a DataFrame that describes each column of counts.")
    if counts.columns.equals(pd.RangeIndex(counts.shape[1])):
        if len(samples) == len(counts) != counts.shape[1]:
            raise DataError(
                "The counts have a row for each sample, and need columns. Pass counts.T."
            )
        numbered = set(samples.index) == set(counts.columns)
        if len(samples) == counts.shape[1]:
            return counts, samples.reindex(counts.columns) if numbered else samples
    return counts, align_samples(counts, samples)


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
    return pd.DataFrame(columns, rows).reindex(pd.RangeIndex(len(experiment.counts)))
