"""`raw_estimates`, against each family's textbook estimate and standard error."""

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    n = rng.integers(20, 60, 60)
    columns = {"n": n, "k": rng.binomial(n, rng.beta(4, 8, 60)), "v": rng.gamma(8, 1 / 8, 60)}
    columns |= {"y": rng.normal(0, 2, 60), "unit": np.arange(60) // 2, "tissue": ["a", "b"] * 30}
    return pd.DataFrame(columns).rename(index="r{}".format).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("formula", "options", "estimate", "variance"),
    [
        ("y ~ 1 | v", {}, "y", "v"),
        ("y ~ 1 | v | n", {}, "y", "v"),
        ("y ~ 1 | v", {"method": "paper"}, "y", "v"),
        ("y ~ 1 | v", {"unit": "unit", "across": "tissue", "correlation": 0}, "y", "v"),
        ("k ~ 1 | n", {"family": "poisson"}, "k / n", "k / n**2"),
        ("k ~ 1 | n", {"family": "binomial"}, "k / n", "k * (n - k) / n**3"),
        ("v ~ 1 | n", {"family": "gamma"}, "v", "2 * v**2 / n"),
    ],
)
def test_every_kind_of_fit_has_them(table, formula, options, estimate, variance):
    table = table.assign(**{formula[0]: table[formula[0]].mask(table.index == "r3")})
    expected = pd.DataFrame({"estimate": table.eval(estimate), "se": table.eval(variance) ** 0.5})
    expected.loc["r3"] = np.nan
    pd.testing.assert_frame_equal(cf.fit(formula, table, **options).raw_estimates(), expected)


def test_a_censored_count_has_none(table):
    hidden = table.assign(k=table["k"].where(table["k"] > 6))
    raw = cf.fit("k ~ 1 | n", hidden, family="poisson", censored=(0, 6)).raw_estimates()
    np.testing.assert_allclose(raw["se"], hidden["k"] ** 0.5 / table["n"])


def test_those_of_a_dask_table_are_lazy(table):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    raw = cf.fit("y ~ 1 | v", lazy).raw_estimates().compute()
    np.testing.assert_allclose(raw["se"], table["v"][raw.index] ** 0.5)
