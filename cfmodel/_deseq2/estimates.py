"""What to shrink, given DESeq2's table and perhaps its data set. R and Python both come here."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import checked_design
from cfmodel._counts.experiment import Experiment, scaled_weights
from cfmodel._counts.fit import likelihood_table
from cfmodel._counts.inputs import name_genes
from cfmodel._counts.negative_binomial import (
    BlockDesign,
    GeneCounts,
    NegativeBinomial,
    arrange,
    separate,
)
from cfmodel._deseq2.table import EMPTY_GROUP_COUNT, Columns, judge_genes

_RIDGE = 1e-7  # it only keeps the Hessian invertible


class DataSet(NamedTuple):
    """What DESeq2 or PyDESeq2 fitted to the table's genes."""

    counts: Array  # (genes, samples)
    replaced: Array | None  # the same, after some run replaced outliers
    size_factors: Array  # (samples,) or (genes, samples)
    weights: Array | None
    design: Array
    names: list[str]  # of the design's columns
    coefficients: Array  # (genes, columns), in log2
    dispersions: Array
    contrast: Array | None  # None if the table does not record it
    normalisation: str


class GeneEstimates(NamedTuple):
    table: pd.DataFrame  # log2FoldChange, lfcSE and expr, and any likelihoods
    withheld: Array  # whether each gene is denied an s-value
    normalisation: str | None  # None unless the table has likelihoods from the counts


def estimates_to_shrink(
    columns: Columns, genes: pd.Index, data_set: DataSet | None, from_counts: bool
) -> GeneEstimates:
    """Likelihoods if they are wanted and can be had, or else the table's estimates, mended."""
    estimate, runaway, large, withheld = judge_genes(columns)
    mean, stated, se = columns["baseMean"], columns["log2FoldChange"], columns["lfcSE"].copy()
    experiment = None
    if data_set and (from_counts or large.any()):
        experiment = _experiment(data_set, stated, ~np.isnan(estimate))
    if data_set and experiment:
        if from_counts:
            table = likelihood_table(experiment).drop(columns="baseMean")
            return GeneEstimates(table, withheld, data_set.normalisation)
        estimate[large], se[large] = refit(
            experiment.take(large), data_set.dispersions[large], stated[large], se[large]
        )
        runaway = runaway & ~large
    if from_counts:
        warn(
            "counts_unused",
            "The results do not hold this data set's own fold changes, so they are shrunken as a "
            "table, without the counts. Leave the results as they were made, fit the data set "
            "again after changing the samples, or pass counts=False.",
        )
    if runaway.any():
        warn(
            "runaway_estimate",
            f"The fold change of {name_genes(genes[runaway])} is beyond what the reads allow "
            "between groups, as happens when one has none. It was cut to that limit, and has no "
            "s-value. Pass the DESeqDataSet or the DeseqStats to estimate it from the counts.",
        )
    expr = np.log(np.where(mean > 0, mean, np.nan))
    table = pd.DataFrame({"log2FoldChange": estimate, "lfcSE": se, "expr": expr})
    return GeneEstimates(table, withheld | runaway, None)


def _stated_contrast(data_set: DataSet, stated: Array) -> Array | None:
    """The weights on the coefficients that give the table's fold changes, if any do."""
    # DESeq2 sets a contrast between two empty groups to zero, whatever their coefficients.
    rows = np.isfinite(stated + data_set.coefficients.sum(axis=1)) & (stated != 0)
    coefficients, stated = data_set.coefficients[rows], stated[rows]
    if data_set.contrast is not None:
        fitted = coefficients @ data_set.contrast
        sign = 1 if stated @ fitted >= 0 else -1  # the table may have been turned round
        agree = np.isclose(stated, sign * fitted, atol=0.01)
        return sign * data_set.contrast if agree.sum() >= len(stated) / 2 else None
    weights, _, rank, _ = np.linalg.lstsq(coefficients, stated, rcond=None)
    exact = np.allclose(coefficients @ weights, stated, rtol=0, atol=1e-6)
    return weights.round(10) if exact and len(stated) > rank == len(weights) else None


def _experiment(data_set: DataSet, stated: Array, estimated: Array) -> Experiment | None:
    """None if the `stated` fold changes did not come from the data set."""
    if (contrast := _stated_contrast(data_set, stated)) is None:
        return None
    weights = None if data_set.weights is None else scaled_weights(data_set.weights)
    counts = _fitted_counts(data_set, weights) * estimated[:, None]
    design, contrast = checked_design(data_set.design, data_set.names, contrast)
    return Experiment(counts, data_set.size_factors, design, contrast, weights)


def _fitted_counts(data_set: DataSet, weights: Array | None) -> Array:
    """For each gene, the original counts or the replaced ones: those that gave its coefficients.

    Replaced counts outlive the run that made them. At the right ones, the negative binomial's score
    Xᵀ w (y − μ) / (1 + αμ) is zero.
    """
    if data_set.replaced is None:
        return data_set.counts
    rows = np.flatnonzero((data_set.replaced != data_set.counts).any(axis=1))
    sizes = np.broadcast_to(data_set.size_factors, data_set.counts.shape)[rows]
    means = sizes * np.exp2(data_set.coefficients[rows] @ data_set.design.T)
    scale = (1 if weights is None else weights[rows]) / (
        1 + data_set.dispersions[rows, None] * means
    )

    def score(counts: Array) -> Array:
        return np.linalg.norm((scale * (counts[rows] - means)) @ data_set.design, axis=1)

    used = rows[score(data_set.replaced) < score(data_set.counts)]
    counts = data_set.counts.copy()
    counts[used] = data_set.replaced[used]
    return counts


def refit(
    experiment: Experiment, dispersions: Array, stated: Array, se: Array
) -> tuple[Array, Array]:
    """Log2 fold changes and standard errors: the stated ones, where the counts bear them out.

    Where one group has no reads, the likelihood rises toward an infinite fold change. The estimate
    is then wherever the optimiser stopped, and its Wald standard error does not measure the
    evidence. A fraction of a read in each sample gives the likelihood a maximum. The standard error
    is then widened until the estimate's z-score claims no more than the likelihood ratio does.
    """
    factors = np.broadcast_to(experiment.size_factors, experiment.counts.shape)
    counts = experiment.counts + EMPTY_GROUP_COUNT * factors / factors.mean(axis=1, keepdims=True)
    weights = 1.0 if experiment.weights is None else experiment.weights
    parts = np.broadcast_arrays(counts, np.log(factors), weights)
    genes = GeneCounts(*(each.T for each in parts))

    def fitted(design: BlockDesign) -> tuple[Array, Array]:
        regression = NegativeBinomial(design, genes, np.log(dispersions), _RIDGE)
        mode = regression.maximise(regression.maximise())  # again, for the last digits
        return mode, np.square(regression.deviance_residuals(mode)).sum(axis=0)

    tested, others = separate(experiment.design, experiment.contrast)
    nuisance = arrange(others, experiment.design)
    mode, deviance = fitted(nuisance.with_column(tested))
    estimate = mode[-1] / np.log(2)
    z = np.sqrt(np.maximum(fitted(nuisance)[1] - deviance, 1e-8))
    borne_out = np.abs(estimate - stated) < se + 1  # the added reads can double a group's mean
    return (
        np.where(borne_out, stated, estimate),
        np.where(borne_out, se, np.maximum(se, np.abs(estimate) / z)),
    )
