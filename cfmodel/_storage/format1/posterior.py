"""How a posterior was widened for the prior's error, and moved to a correction's moments."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cfmodel._base.units import Array, Units
from cfmodel._distributions.mixture import GammaMixture, Mixture, NormalMixture
from cfmodel._families.base import Family, Prior
from cfmodel._methods.rule import Estimate

_LEAST_WITHIN_SHARE = 0.25


class Doubt(NamedTuple):
    """The variances with which a prior was estimated."""

    location: Array
    log_spread: Array


def posteriors(family: Family, units: Units, prior: Prior, doubt: Doubt) -> tuple[Mixture, Mixture]:
    """The posterior, and the same widened for the prior's error (Kass and Steffey, 1989)."""
    plain = family.posterior(units, prior)
    pull, stretch = _sensitivities(family, units, prior, plain.means)
    extra = doubt.location * pull**2 + doubt.log_spread * stretch**2
    return plain, type(plain)(plain.weights, plain.means, plain.variances + extra)


def floored_estimate(family: Family, units: Units, prior: Prior, doubt: Array) -> Estimate:
    """The plug-in posterior of one component, never narrower than the regression's own error."""
    plain = family.posterior(units, prior)
    least = doubt * _sensitivities(family, units, prior, plain.means)[0][0] ** 2
    mean, variance = plain.means[0], plain.variances[0]
    posterior = plain.single(mean, np.maximum(variance, least))
    return Estimate(family.report(posterior), variance < least, np.zeros(len(units), bool))


def _sensitivities(family: Family, units: Units, prior: Prior, means: Array) -> tuple[Array, Array]:
    """The slopes of the components' posterior means in their location and their log spread."""
    _, location, spread = prior
    if family.name == "gaussian":
        precision = 1 / (spread + units.noise)
        pull = precision * units.noise
        return pull, pull * spread * precision * (units.y - location)
    if family.name == "poisson":
        sign, exposure = 1, units.noise
    else:
        sign, exposure = -1, units.noise / 2 * units.y
    prior_mean = np.exp(sign * location)
    share = 1 / (1 + spread * exposure * prior_mean)
    return sign * means * share, share * (means - prior_mean)


def matched(mixture: Mixture, mean: Array, variance: Array) -> Mixture:
    """A similar mixture with this mean and, as far as its components allow, this variance."""
    normal = isinstance(mixture, NormalMixture)
    moved = _tilted(mixture, mean) if normal else _rescaled(mixture, mean)
    weights, means, lacking = moved.weights, moved.means, variance - moved.variance
    within = (weights * moved.variances).sum(axis=0)
    share = np.clip(1 + lacking / within, _LEAST_WITHIN_SHARE, 1)
    extra = np.maximum(lacking, 0)
    if not normal:  # a gamma much wider than its mean is a spike at zero
        extra = means**2 * np.minimum(extra / (weights * means**2).sum(axis=0), 1)
    return type(moved)(weights, means, moved.variances * share + extra)


def _tilted(mixture: Mixture, mean: Array) -> Mixture:
    for _ in range(2):
        variances = mixture.variances
        reach = 1 / np.sqrt(variances.max(axis=0))
        t = np.clip((mean - mixture.mean) / mixture.variance, -reach, reach)
        exponent = t * (mixture.means - mixture.mean + 0.5 * t * variances)
        weights = mixture.weights * np.exp(np.minimum(exponent, 300))
        mixture = NormalMixture(
            weights / weights.sum(axis=0), mixture.means + t * variances, variances
        )
    return NormalMixture(mixture.weights, mixture.means + (mean - mixture.mean), mixture.variances)


def _rescaled(mixture: Mixture, mean: Array) -> Mixture:
    ratio = mean / mixture.mean
    return GammaMixture(mixture.weights, mixture.means * ratio, mixture.variances * ratio**2)
