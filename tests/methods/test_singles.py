"""Groups of one under `| df`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf

FORMULA = "mean ~ kind | s2 / n | n - 1"


def items(sizes, variance=4.0):
    rng = np.random.default_rng(0)
    n = rng.choice(sizes, 600)
    s2 = np.where(
        n > 1, variance * rng.chisquare(np.maximum(n - 1, 1)) / np.maximum(n - 1, 1), np.nan
    )
    mean = rng.normal(3, np.sqrt(1 + variance / n))
    # One level occurs only among the groups of one.
    kind = np.where((n == 1) & (rng.random(600) < 0.3), "new", "old")
    return pd.DataFrame({"mean": mean, "s2": s2, "n": n, "kind": kind})


@pytest.mark.parametrize("sizes", [[1, 5], [1, 2, 3, 8, 40]])
def test_a_group_of_one_gets_the_variance_of_one_observation(sizes):
    data = items(sizes)
    results = cf.fit(FORMULA, data)
    units = results._fit.prepared(results.model._table.design.evaluate(data)[0])
    assert units.noise[data.n == 1].mean() == pytest.approx(4, rel=0.25)
    assert results.fittedvalues.notna().all()
    assert f"{(data.n == 1).sum()} rows have no variance" in str(results.summary())


def test_every_spelling_and_kind_of_table_agrees(tmp_path):
    data = items([1, 4, 9])
    results = cf.fit(FORMULA, data, missing="raise")
    results.save(tmp_path / "fit")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    others = (
        cf.load(tmp_path / "fit").fittedvalues,
        results.predict(data.fillna(0)),
        results.predict(lazy).compute(),
        cf.fit(
            "mean ~ kind | ss / (n - 1) / n | n - 1",
            data.assign(ss=data.s2.fillna(0) * (data.n - 1)),
        ).fittedvalues,
    )
    for other in others:
        assert_allclose(other, results.fittedvalues, rtol=1e-5)


def test_a_missing_variance_with_degrees_of_freedom_is_still_missing():
    data = items([1, 4])
    data.loc[(row := data.n.idxmax()), "s2"] = np.nan
    assert data.index[cf.fit(FORMULA, data).fittedvalues.isna()].tolist() == [row]


def test_without_a_model_of_the_variances_a_warning_says_that_they_get_the_prior():
    data = items([1, 4])
    with pytest.warns(cf.CfModelWarning, match="each gets its prior"):
        results = cf.fit("mean ~ 1 | s2 / n | n - 1", data, moderated=True)
    single = data.n == 1
    assert_allclose(results.fittedvalues[single], results.get_prior().predicted_mean[single])
