"""How the posterior means move with the error in the fitted prior, to first order.

The errors in the weights, in each learnt pattern and in the centres are taken to be independent.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions import scattered_sums
from cfmodel._conditions.patterns import Pattern, inverse, places
from cfmodel._conditions.prior import JointPosterior, JointPrior, rows_of

_MOST_PAIRS = 2000  # of axes, in all the patterns; those of two minor axes are left out first


@dataclass(frozen=True)
class PriorError:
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
    noise = prior.correlation * np.outer(prior.typical, prior.typical)
    precision = inverse(noise)[np.ix_(pattern.support, pattern.support)]
    root = np.linalg.cholesky(pattern.covariance)
    values, vectors = np.linalg.eigh(root.T @ precision @ root)
    signal = values[::-1].clip(0) * pattern.scales[:, None]
    kept = signal / (1 + signal)
    first, second = (each[:most] for each in np.triu_indices(len(root)))
    information = ((kept.T * counts) @ kept + len(root))[first, second]
    sds = (information * (1 + (first == second))) ** -0.5
    return _Axes(vectors[:, ::-1].T @ np.linalg.inv(root), first, second, sds)


def split_error(
    posterior: JointPosterior, error: PriorError, factors: Array, units: Array
) -> tuple[Array, Array]:
    """Loadings of each row's sum of effects: on the prior's error, and on its unit's own.

    Together they have the variance of the row's posterior. The arguments are those of `combined`.
    """
    prior, cov = posterior.prior, posterior.moments()[1]
    values, vectors = np.linalg.eigh(cov.transpose(2, 0, 1) / np.outer(*[prior.typical] * 2))
    roots = prior.typical[:, None] * vectors * np.sqrt(values.clip(0))[:, None]
    # The symmetric root, which is the same however the rows are split into blocks.
    own = np.einsum("rn,nrk->kn", factors, (roots @ vectors.transpose(0, 2, 1))[units])
    common, variance = _of_mixture(posterior, error, factors, units), np.square(own).sum(axis=0)
    # A row's posterior leaves this error out, so it is taken from the unit's own.
    share = np.square(common).sum(axis=0) / np.maximum(variance, 1e-300)
    common, own = common / np.sqrt(np.maximum(share, 1)), own * np.sqrt(1 - np.minimum(share, 1))
    if prior.centres:
        leaning = np.einsum("rn,rsn->sn", factors, posterior.reliance[:, :, units])
        slopes = (leaning[:, None] * posterior.features[:, units]).reshape(-1, len(units))
        common = np.vstack([common, prior.centres.root.reshape(len(slopes), -1).T @ slopes])
    return common, own


def _of_mixture(
    posterior: JointPosterior, error: PriorError, factors: Array, units: Array
) -> Array:
    prior, members = posterior.prior, posterior.members[:, units]
    spans = list(zip(prior.patterns, places(prior.patterns), strict=True))
    learnt = [(p, own) for p, own in spans if isinstance(p, Pattern) and p.kind == "learnt"]
    axes = {
        id(p): _axes(prior, p, error.counts[own], _MOST_PAIRS // len(learnt)) for p, own in learnt
    }
    shapes = {key: np.zeros((len(each.sds), len(units))) for key, each in axes.items()}
    first = {id(pattern): own.start for pattern, own in learnt}
    means = np.zeros(members.shape)
    for pattern, component, rows, mean, root in posterior.by_row(units):
        signs = factors[np.ix_(pattern.support, rows)]
        means[component, rows] = np.einsum("rn,rn->n", signs, mean)
        if own := axes.get(key := id(pattern)):
            # With posterior covariance V and scale s, the mean moves by V B⁻ᵀ E B⁻¹ mean / s.
            left = own.whiten @ np.einsum("rkn,kn->rn", root, np.einsum("rn,rkn->kn", signs, root))
            left *= members[component, rows] / pattern.scales[component - first[key]]
            right = own.whiten @ mean
            both = left[own.first] * right[own.second] + left[own.second] * right[own.first]
            shapes[key][:, rows] += own.sds[:, None] * both
    means *= members
    for span, given in posterior.scattered():
        parts = scattered_sums.scale_means(given)
        for rows, at in rows_of(units, given.units):
            means[span, rows] = np.einsum("rn,rsn->sn", factors[:, rows], parts[:, :, at])
    # The slope of the mean in each component's log weight.
    slopes = means - members * means.sum(axis=0)
    singles = [
        slopes[own].sum(axis=0) / np.sqrt(error.counts[own].sum() + 1)
        for pattern, own in spans
        if pattern.kind == "single"
    ]
    model, features = prior.weights, posterior.features[1:, units]
    leaves = (prior.leaves == np.arange(len(model.kinds))[:, None]) @ slopes
    scores = model.scores(model.at(features), leaves, features.clip(*model.limits[:, :, None]))
    values, vectors = np.linalg.eigh(error.weights_cov)
    return np.vstack([(vectors * np.sqrt(values.clip(0))).T @ scores, *singles, *shapes.values()])
