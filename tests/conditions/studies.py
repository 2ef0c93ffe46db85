"""Simulated studies in several conditions."""

import numpy as np
import pandas as pd

import cfmodel as cf

ACROSS = {"unit": "gene", "across": "tissue"}


def long_table(theta, se, rng, correlation=0.0, **covariates):
    n, size = theta.shape
    own, common = rng.normal(size=(n, size)), rng.normal(size=(n, 1))
    se = np.broadcast_to(se, theta.shape)
    y = theta + se * (np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common)
    columns = {"gene": np.arange(n).repeat(size), "tissue": [f"t{r}" for r in range(size)] * n}
    columns |= {"y": y.ravel(), "se": se.ravel(), "theta": theta.ravel()}
    return pd.DataFrame(columns | {name: x.repeat(size) for name, x in covariates.items()})


def two_blocks(n=600, size=4, seed=0, correlation=0.0, slope=0.0):
    """Most genes are null. The rest have one effect in the first half, or in the second."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    real, first = rng.random(n) < 0.35, rng.logistic(size=n) < slope * x
    theta = (real * rng.normal(0, 3, n))[:, None] * (
        (np.arange(size) < size // 2) == first[:, None]
    )
    return long_table(theta, rng.uniform(0.6, 1.4, (n, size)), rng, correlation, x=x)


def scattered(n=600, size=6, seed=0, correlation=0.0, alike=True):
    """Most genes are null. The rest act in a random half of the tissues."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 3, (n, 1 if alike else size)) + rng.normal(0, 0.4, (n, size))
    theta = effects * (rng.random((n, 1)) < 0.35) * (rng.random((n, size)) < 0.5)
    se = rng.uniform(0.6, 1.4, (n, size))
    return long_table(theta, se, rng, correlation, x=rng.normal(size=n))


def metrics(n=200, seed=0, correlation=0.0):
    """No nulls: three correlated effects, whose centres follow x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    theta = np.outer(x, [1, 0, -1]) + np.outer(rng.normal(size=n), [1, 1, -1])
    theta += np.array([2, 0, -1])
    theta += rng.normal(0, 0.4, theta.shape)
    return long_table(theta, rng.uniform(0.6, 1.4, (n, 3)), rng, correlation, x=x)


def fit(data, formula="y ~ x | se**2", **options):
    return cf.fit(formula, data, **ACROSS, **options)


def fit_either(data, null, formula="y ~ x | se**2", **options):
    """Without a null, the fit is told that the noise is independent."""
    return fit(data, formula, null=null, correlation=0 if null is None else None, **options)
