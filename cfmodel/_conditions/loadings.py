"""How the posterior means move with the error in the fitted prior, to first order.

The errors in the weights, in each learnt pattern and in the centres are taken to be independent.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.shared import Loadings
from cfmodel._base.units import Array
from cfmodel._conditions.algebra import inverse, symmetric_roots
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.posterior import JointPosterior, rows_of_units
from cfmodel._conditions.prior import JointPrior

_MOST_PAIRS = 2000  # of axes, in all the patterns; those of two minor axes are left out first


@dataclass(frozen=True)
class JointPriorError:
    weights_cov: Array  # of the weight model's coefficients
    counts: Array  # (components,), the whole units that each was learnt from


class _Axes(NamedTuple):
    """A pattern is B (I + E) B'. In these axes, the entries of its error E are independent."""

    whiten: Array  # B⁻¹
    first: Array  # (pairs,), as are the next two
    second: Array
    sds: Array  # halved on the diagonal, where an entry stands once


def _axes(prior: JointPrior, pattern: Pattern, counts: Array, most: int) -> _Axes:
    """From Fisher's information at typical errors, with the pattern's own prior."""
    noise = prior.correlation * np.outer(prior.median_se, prior.median_se)
    precision = inverse(noise)[np.ix_(pattern.support, pattern.support)]
    root = np.linalg.cholesky(pattern.covariance)
    values, vectors = np.linalg.eigh(root.T @ precision @ root)
    signal = values[::-1].clip(0) * pattern.scales[:, None]
    shrinkage = signal / (1 + signal)
    first, second = (each[:most] for each in np.triu_indices(len(root)))
    information = ((shrinkage.T * counts) @ shrinkage + len(root))[first, second]
    sds = (information * (1 + (first == second))) ** -0.5
    return _Axes(vectors[:, ::-1].T @ np.linalg.inv(root), first, second, sds)


def split_error(
    posterior: JointPosterior, error: JointPriorError, multipliers: Array, units: Array
) -> tuple[Loadings, Array]:
    """Loadings of each row's sum of effects: on the prior's error, and on its unit's own.

    Together they have the variance of the row's posterior. The arguments are those of `combined`.
    """
    prior, covariates = posterior.prior, posterior.covariates.take(units)
    # The symmetric root is the same however the rows are split into blocks.
    roots = symmetric_roots(posterior.moments()[1].transpose(2, 0, 1), prior.median_se)
    own = np.einsum("rn,nrk->kn", multipliers, roots[units])
    common, slopes = _of_mixture(posterior, error, multipliers, units)
    variance = np.square(common).sum(axis=0)
    if prior.weights.groups and covariates.levels:
        variance += prior.weights.groups.loadings(covariates.levels, slopes)[2]
    # A row's posterior leaves this error out, so it is taken from the unit's own.
    share = variance / np.maximum(np.square(own).sum(axis=0), 1e-300)
    common, slopes = (each / np.sqrt(np.maximum(share, 1)) for each in (common, slopes))
    own *= np.sqrt(1 - np.minimum(share, 1))
    if prior.centres:
        slopes = np.einsum("rn,nrs->sn", multipliers, posterior.shared_slopes[units])
        common = np.vstack([common, prior.centres.loadings(covariates, slopes)])
    levels, weights = np.zeros((0, len(units)), dtype=np.int64), np.zeros((0, len(units)))
    variance = np.zeros(len(units))
    if prior.groups and covariates.levels:
        levels, weights, variance = prior.groups.loadings(covariates.levels, slopes)
    return Loadings(common, levels, weights, variance + np.square(common).sum(axis=0)), own


def _of_mixture(
    posterior: JointPosterior, error: JointPriorError, multipliers: Array, units: Array
) -> tuple[Array, Array]:
    """On the weights and the patterns. Also the slopes in the predictors that groups act on."""
    prior, shares = posterior.prior, posterior.responsibilities[:, units]
    learnt = [(each, own) for each, own in prior.components if each.kind == "learnt"]
    axes = {
        each: _axes(prior, each, error.counts[own], _MOST_PAIRS // len(learnt))
        for each, own in learnt
        if isinstance(each, Pattern)
    }
    shapes = {pattern: np.zeros((len(own.sds), len(units))) for pattern, own in axes.items()}
    places, means = dict(learnt), np.zeros(shares.shape)
    for pattern, component, rows, mean, root in posterior.by_row(units):
        by = multipliers[np.ix_(pattern.support, rows)]
        means[component, rows] = np.einsum("rn,rn->n", by, mean)
        if own := axes.get(pattern):
            # With posterior covariance V and scale s, the mean moves by V B⁻ᵀ E B⁻¹ mean / s.
            left = own.whiten @ np.einsum("rkn,kn->rn", root, np.einsum("rn,rkn->kn", by, root))
            left *= shares[component, rows] / pattern.scales[component - places[pattern].start]
            right = own.whiten @ mean
            both = left[own.first] * right[own.second] + left[own.second] * right[own.first]
            shapes[pattern][:, rows] += own.sds[:, None] * both
    means *= shares
    for span, part in posterior.scattered():
        rows, at = rows_of_units(units, part.units)
        means[span, rows] = np.einsum(
            "rn,rsn->sn", multipliers[:, rows], part.scale_means[:, :, at]
        )
    # The slope of the mean in each component's log weight.
    slopes = means - shares * means.sum(axis=0)
    singles = [
        slopes[own].sum(axis=0) / np.sqrt(error.counts[own].sum() + 1)
        for pattern, own in prior.components
        if pattern.kind == "single"
    ]
    model, covariates = prior.weights, posterior.covariates.take(units)
    leaves = (prior.leaves == np.arange(len(model.kinds))[:, None]) @ slopes
    scores, grouped = model.scores(model.at(covariates), leaves, covariates)
    dense = model.groups.error.reduced(scores) if model.groups else scores.dense
    values, vectors = np.linalg.eigh(error.weights_cov)
    of_weights = (vectors * np.sqrt(values.clip(0))).T @ dense
    return np.vstack([of_weights, *singles, *shapes.values()]), grouped
