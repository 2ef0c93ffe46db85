"""Seeded data whose true parameters are known.

Every frame has the columns `y`, `noise`, `x`, `unrelated` and `truth`, whatever its family.
"""

import numpy as np
import pandas as pd
from scipy import special

FAMILIES = ("gaussian", "poisson", "gamma")
ALL_FAMILIES = (*FAMILIES, "binomial")
METHODS = ("anchored", "paper", "linear", "deconv", "ebcf", "mle")
FAMILIES_AND_METHODS = [
    (family, method)
    for family in FAMILIES
    for method in METHODS
    if method != "ebcf" or family == "gaussian"
]

# Departures from the trend, on the link scale.
PRIORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: 0.5 * rng.standard_t(3, n),
    "sparse": lambda rng, n: rng.normal(size=n) * np.where(rng.uniform(size=n) < 0.15, 3, 0.02),
    "two modes": lambda rng, n: rng.choice([-1.5, 1.5], n) + 0.1 * rng.normal(size=n),
    "four modes": lambda rng, n: rng.choice([-4.5, -1.5, 1.5, 4.5], n) + 0.1 * rng.normal(size=n),
}


def units(family="gaussian", n=400, *, seed=0, prior="normal", trend=np.sin):
    """Units whose link is `trend(x)` plus a draw from one of `PRIORS`."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n)
    link = trend(x) + PRIORS[prior](rng, n)
    if family == "gaussian":
        truth, noise = link, rng.uniform(0.4, 1.6, n)
    elif family == "poisson":
        truth, noise = np.exp(0.5 * link), rng.uniform(2, 8, n)
    elif family == "binomial":
        truth, noise = special.expit(0.7 * link), rng.integers(8, 30, n).astype(float)
    else:
        truth, noise = np.exp(0.5 * link), rng.choice([6.0, 10.0, 16.0], n)
    return observe(family, truth, noise, x, rng)


def observe(family, truth, noise, x, rng):
    """Draw a response for each true value."""
    if family == "gaussian":
        y = rng.normal(truth, np.sqrt(noise))
    elif family == "poisson":
        y = rng.poisson(truth * noise).astype(float)
    elif family == "binomial":
        y = rng.binomial(noise.astype(int), truth).astype(float)
    else:
        y = truth * rng.chisquare(noise, len(truth)) / noise
    unrelated = rng.normal(size=len(y))
    return pd.DataFrame({"y": y, "noise": noise, "x": x, "unrelated": unrelated, "truth": truth})


def raw(family, data):
    return data.y / data.noise if family in ("poisson", "binomial") else data.y


def loss(family, data, estimate):
    """Each unit's realised loss, of the kind that the family's `risk` estimates."""
    if family == "gaussian":
        return (estimate - data.truth) ** 2 / data.noise
    if family in ("poisson", "binomial"):
        return (estimate - data.truth) ** 2 * data.noise
    return data.noise / 2 * data.y**2 * (1 / estimate - 1 / data.truth) ** 2


def relative_loss(family, data, estimate):
    """The total realised loss as a share of the raw estimates'."""
    return loss(family, data, estimate).sum() / loss(family, data, raw(family, data)).sum()
