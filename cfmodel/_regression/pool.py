"""The variances of many coefficients that are learnt together.

Most share one sd. A few may be far larger: with chance π a coefficient has the sd of a slab. Each
gets the variance under which a ridge shrinks it as much as that mixture would, averaged over π and
the slab. So many small effects get one ridge, a few clear ones escape it, and the best of many
useless columns does not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cfmodel._base.units import Array
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import regression as tuning


@dataclass(frozen=True)
class Pool:
    places: Array  # among the coefficients
    prior: SdPrior  # of the sd of their summed effect, if each column has unit variance
    shared: float  # that sd, as far as it comes from the variance that most of them share
    variances: Array

    @classmethod
    def start(cls, places: Array, prior: SdPrior) -> Pool:
        sd = float(prior.scale) / 2
        return cls(places, prior, sd, np.full(len(places), sd**2 / len(places)))

    def updated(self, means: Array, variances: Array) -> Pool:
        """From the means and variances of all the coefficients, under the present penalty."""
        mean, variance, count = means[self.places], variances[self.places], len(self.places)
        # What the data say of each coefficient, with the others integrated out.
        information = np.maximum(1 / variance - 1 / self.variances, 1e-9 / variance)
        z_squared = np.square(mean / variance) / information
        choices = self.shared**2 / count + np.r_[0, self.prior.scale * tuning.SLAB_SDS] ** 2
        shrunk = 1 / (1 + information[:, None] * choices)
        chances = _chances(0.5 * (z_squared[:, None] * (1 - shrunk) + np.log(shrunk)))
        # Fellner and Schall's update, among the coefficients that share the sd.
        edf = chances[:, 0] * (1 - shrunk[:, 0])
        squares = edf @ (z_squared * shrunk[:, 0]) + self.prior.power
        shared = self.shared * np.sqrt(squares / (edf.sum() + self.prior.decay(self.shared)))
        matched = (chances * shrunk) @ choices / (chances * shrunk).sum(axis=1)
        return replace(self, shared=float(shared), variances=matched)

    def near(self, other: Pool, factor: float) -> Pool:
        """With no sd more than `factor` times as large or as small as the other's."""
        shared = float(np.clip(self.shared, other.shared / factor, other.shared * factor))
        limits = other.variances / factor**2, other.variances * factor**2
        return replace(self, shared=shared, variances=np.clip(self.variances, *limits))


def _chances(loglik: Array) -> Array:
    """That each coefficient has the shared sd, or each slab's; shape (coefficients, 1 + slabs)."""
    likelihood = special.softmax(loglik, axis=1) + 1e-300
    # From one coefficient in the slab to half of them, and beforehand as likely as not none.
    shares = np.geomspace(min(1 / len(loglik), 0.5), 0.5, tuning.SLAB_SHARES)[:, None, None]
    mixed = (1 - shares) * likelihood[:, :1] + shares * likelihood[:, 1:]
    evidence = np.log(mixed / likelihood[:, :1]).sum(axis=1, keepdims=True)
    weights = np.exp(evidence - special.logsumexp(np.append(evidence, np.log(evidence.size))))
    in_slab = (weights * shares * likelihood[:, 1:] / mixed).sum(axis=0)
    return np.column_stack([np.maximum(1 - in_slab.sum(axis=1), 0), in_slab])
