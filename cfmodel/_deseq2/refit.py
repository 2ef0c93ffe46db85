"""Estimate a runaway fold change again, from the gene's counts.

Where one group has no reads, the likelihood rises toward an infinite fold change. The estimate is
then wherever the optimiser stopped, and its Wald standard error does not measure the evidence. A
fraction of a read in each sample gives the likelihood a maximum. The standard error is then
widened until the estimate's z-score claims no more than the likelihood ratio does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from cfmodel._base.units import Array
from cfmodel._deseq2.table import EMPTY_GROUP_COUNT

_RIDGE = 1e-6  # DESeq2's own


class Counts(NamedTuple):
    """DESeq2's negative binomial model of some genes."""

    counts: Array  # (genes, samples)
    size_factors: Array  # (genes, samples), or (samples,)
    weights: Array | float  # of the observations
    dispersions: Array  # (genes,)
    design: Array  # (samples, coefficients)
    contrast: Array  # (coefficients,)


def refit(model: Counts, stated: Array, se: Array) -> tuple[Array, Array]:
    """Log2 fold changes and standard errors: the stated ones, where the counts bear them out."""
    coefficients, best = _maximise(model, model.design)
    _, no_change = _maximise(model, model.design @ linalg.null_space(model.contrast[None]))
    estimate = coefficients @ model.contrast / np.log(2)
    z = np.sqrt(np.maximum(2 * (best - no_change), 1e-8))
    borne_out = np.abs(estimate - stated) < se + 1  # the added reads can double a group's mean
    return (
        np.where(borne_out, stated, estimate),
        np.where(borne_out, se, np.maximum(se, np.abs(estimate) / z)),
    )


def _maximise(model: Counts, design: Array) -> tuple[Array, Array]:
    """Newton's method with step halving, for all genes at once. The objective is concave."""
    factors = np.broadcast_to(model.size_factors, model.counts.shape)
    counts = model.counts + EMPTY_GROUP_COUNT * factors / factors.mean(axis=1, keepdims=True)
    size = 1 / model.dispersions[:, None]
    offset = np.log(factors / size)

    def objective(coefficients: Array) -> Array:
        odds = coefficients @ design.T + offset
        loglik = model.weights * (counts * odds - (counts + size) * np.logaddexp(0, odds))
        return loglik.sum(axis=1) - _RIDGE / 2 * (coefficients**2).sum(axis=1)

    coefficients = np.log(counts / factors) @ np.linalg.pinv(design).T
    value = objective(coefficients)
    for _ in range(100):
        share = np.exp(-np.logaddexp(0, -(coefficients @ design.T + offset)))
        slope = (model.weights * (counts - (counts + size) * share)) @ design
        slope -= _RIDGE * coefficients
        curvature = model.weights * (counts + size) * share * (1 - share)
        hessian = np.einsum("gs,si,sj->gij", curvature, design, design, optimize=True)
        hessian += _RIDGE * np.eye(design.shape[1])
        step = np.linalg.solve(hessian, slope[..., None])[..., 0]
        if (step * slope).sum(axis=1).max() < 1e-8:
            break
        for _ in range(40):
            worse = objective(coefficients + step) < value - 1e-12 * np.abs(value)
            if not worse.any():
                break
            step[worse] /= 2
        coefficients = coefficients + step
        value = objective(coefficients)
    return coefficients, value
