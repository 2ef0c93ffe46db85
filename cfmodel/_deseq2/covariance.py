"""The covariance of a typical gene's coefficients, up to a factor, to shrink several at once."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from cfmodel._base.units import Array

_RIDGE = 1e-3  # it picks the most even of the sets of weights that fit equally well


def deseq2_covariance(design: Array, means: Array, dispersions: Array, weights: Array) -> Array:
    """(XᵀWX)⁻¹, with the negative binomial's weights averaged so that every gene counts alike."""
    weights = weights * means / (1 + dispersions[:, None] * means)
    weights = weights[weights.sum(axis=1) > 0]
    typical = np.mean(weights / weights.mean(axis=1, keepdims=True), axis=0)
    return np.linalg.inv(design.T @ (design * typical[:, None]))


def limma_covariance(design: Array, variances: Array, correlation: Array) -> Array:
    """(XᵀW½R⁻¹W½X)⁻¹, with the samples' weights W that give the genes' typical `variances`.

    `variances` has a column for each coefficient, and R is the `correlation` of the samples.
    """
    logs = np.log(variances[np.isfinite(variances).all(axis=1)])
    wanted = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    precision = np.linalg.inv(correlation)

    def covariance(log_weights: Array) -> Array:
        weighted = design * np.exp(log_weights / 2)[:, None]
        return np.linalg.inv(weighted.T @ precision @ weighted)

    def residuals(log_weights: Array) -> Array:
        gaps = np.log(np.diag(covariance(log_weights))) - wanted
        return np.concatenate([gaps - gaps.mean(), _RIDGE * log_weights])

    return covariance(optimize.least_squares(residuals, np.zeros(len(design))).x)
