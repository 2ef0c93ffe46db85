"""Small fits of every family, and figures that are closed after each test."""

import functools

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf

FORMULAS = {
    "gaussian": "y ~ s(x) + z + g | v",
    "poisson": "k ~ s(x) + z + g | e",
    "gamma": "s2 ~ s(x) + z + g | df",
}


def simulate(n=600, seed=0):
    """Three responses that share a curve in x, a slope in z and a step in g."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(-2, 2, n),
            "z": rng.normal(size=n),
            "g": rng.choice(["a", "b", "c"], n),
            "v": rng.uniform(0.02, 0.3, n),
            "e": rng.uniform(0.2, 8, n),
            "df": rng.integers(3, 12, n),
        },
        index=[f"unit{i}" for i in range(n)],
    )
    link = np.sin(2 * data.x) + 0.5 * data.z + (data.g == "c")
    return data.assign(
        y=link + rng.normal(0, np.sqrt(0.1 + data.v)),
        k=rng.poisson(data.e * np.exp(link) * rng.gamma(10, 0.1, n)),
        s2=np.exp(link) / rng.gamma(10, 0.1, n) * rng.chisquare(data.df) / data.df,
    )


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(scope="session")
def fitted():
    @functools.cache
    def fit(family="gaussian", method="anchored"):
        return cf.fit(FORMULAS[family], simulate(), family=family, method=method)

    return fit


@pytest.fixture(autouse=True)
def pyplot():
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")
