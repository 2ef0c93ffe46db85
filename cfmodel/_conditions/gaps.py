"""Whether units act in their own mixes of conditions, which no few patterns can describe.

A rival gives each unit one effect, with some spread, and switches it on in each condition by the
toss of a coin. It takes the noise to be independent, so correlated noise only makes it fit worse.
"""

from __future__ import annotations

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.evidence import Estimates, Evidence
from cfmodel._conditions.patterns import log_likelihoods
from cfmodel._conditions.prior import JointPrior
from cfmodel._conditions.sample import Sample
from cfmodel._conditions.shares import best_shares, relative
from cfmodel._conditions.starts import strong_units

_MOST_ESTIMATES = 12_000
_SIZES = np.array([0, 1, 2, 3, 4, 5.2, 6.7, 8.5, 11, 14])  # in typical errors
_SPREADS = ((0.5, 0.1), (1.5, 0.3))  # each an sd at a size of 0, and its rise with the size
_CHANCES = (1.0, 0.7, 0.4)  # the first has no gaps, and so is a control
_STEPS = 40


def broad_units(prior: JointPrior, sample: Sample) -> int:
    """How many stand out in several conditions, and so can teach a pattern."""
    estimates = sample.estimates.less(prior.origin)
    return int(strong_units(estimates, Evidence.of(estimates, prior.correlation))[1].sum())


def gain_from_gaps(prior: JointPrior, sample: Sample) -> float:
    """The log likelihood that the rival adds to the prior's own components."""
    step = -(-sample.estimates.y.size // _MOST_ESTIMATES)
    estimates = sample.estimates.take(slice(None, None, step)).less(prior.origin)
    evidence = Evidence.of(estimates, prior.correlation)
    whole, *gapped = _rival(estimates, prior.typical)
    plain = np.vstack([log_likelihoods(prior.patterns, evidence) + evidence.at_zero, whole])
    return _best(np.vstack([plain, *gapped])) - _best(plain)


def _best(logs: Array) -> float:
    likelihoods, top = relative(logs)
    shares = np.full(len(logs), 1 / len(logs))
    return best_shares(likelihoods, np.ones(len(top)), shares, 0 * shares, _STEPS)[1] + top.sum()


def _rival(estimates: Estimates, typical: Array) -> Array:
    """Log likelihoods, of shape (chances, components, n)."""
    z, unit = estimates.z, estimates.sharpness * typical[:, None]
    out = np.empty((len(_CHANCES), len(_SPREADS), len(_SIZES), z.shape[1]))
    off, signs = np.exp(-0.5 * z**2) + 1e-300, np.array([1, -1])[:, None, None]
    for i, (least, rise) in enumerate(_SPREADS):
        for j, size in enumerate(_SIZES):
            variance = 1 + np.square((least + rise * size) * unit)
            on = np.exp(-0.5 * np.square(z - signs * size * unit) / variance) / np.sqrt(variance)
            for k, chance in enumerate(_CHANCES):
                logs = np.log(chance * on + (1 - chance) * off + 1e-300).sum(axis=1)
                out[k, i, j] = np.logaddexp(*logs) - np.log(2)
    return out.reshape(len(_CHANCES), -1, z.shape[1])
