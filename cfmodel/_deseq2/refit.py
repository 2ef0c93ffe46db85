"""Estimate a runaway fold change again, from the gene's counts.

Where one group has no reads, the likelihood rises toward an infinite fold change. The estimate is
then wherever the optimiser stopped, and its Wald standard error does not measure the evidence. A
fraction of a read in each sample gives the likelihood a maximum. The standard error is then
widened until the estimate's z-score claims no more than the likelihood ratio does.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._counts.blocks import BlockDesign, arrange, separate
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.negative_binomial import GeneCounts, NegativeBinomial
from cfmodel._deseq2.table import EMPTY_GROUP_COUNT

_RIDGE = 1e-7  # it only keeps the Hessian invertible


def refit(
    experiment: Experiment, dispersions: Array, stated: Array, se: Array
) -> tuple[Array, Array]:
    """Log2 fold changes and standard errors: the stated ones, where the counts bear them out."""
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
