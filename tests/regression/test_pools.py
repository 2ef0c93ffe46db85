"""Many covariates: pool(), and many plain terms."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf
from cfmodel._regression.pool import Pool
from cfmodel._regression.sd_prior import SdPrior
from cfmodel._tuning import regression as tuning

FORMULA = "y ~ pool('x_*') | 1"


def table(effects, rows=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, len(effects)))).add_prefix("x_")
    theta = rng.normal(data.to_numpy() @ effects, 0.5)
    return data.assign(theta=theta, y=rng.normal(theta))


@pytest.fixture(scope="module")
def gappy():
    data = table(np.r_[1, -1, np.zeros(18)])
    data.loc[:29, "x_1"] = np.nan
    return data


@pytest.fixture(scope="module")
def fitted(gappy):
    return cf.fit(FORMULA, gappy)


def test_the_variances_shrink_as_the_mixture_does():
    """Against a sum over every share and slab, for independent estimates of variance 0.01."""
    estimates = np.r_[0.9, -0.35, np.random.default_rng(0).normal(0, 0.12, 14)]
    pool = Pool.start(np.arange(16), SdPrior(1.0, 0.35))
    variances = 1 / (100 + 1 / pool.variances)
    found = pool.updated(100 * estimates * variances, variances).variances
    shared = pool.shared**2 / 16
    slabs, shares = shared + tuning.SLAB_SDS**2, np.geomspace(1 / 16, 0.5, tuning.SLAB_SHARES)
    models = [(share, slab, 1) for share in shares for slab in slabs]
    means, weights = [], []
    for share, slab, weight in [*models, (0, shared, len(models))]:
        each = np.array([[shared], [slab]])
        joint = [[1 - share], [share]] * stats.norm.pdf(estimates, 0, np.sqrt(each + 0.01))
        means.append((joint * each / (each + 0.01)).sum(axis=0) / joint.sum(axis=0))
        weights.append(weight * joint.sum(axis=0).prod())
    assert_allclose(found / (found + 0.01), np.average(means, axis=0, weights=weights), rtol=1e-8)


def test_many_small_effects_get_the_ridge_of_their_true_variance():
    data = table(np.random.default_rng(1).normal(0, 0.1, 100), rows=600)
    x = data.filter(like="x_")
    centred = (x - x.mean()).to_numpy()
    ridge = np.linalg.solve(centred.T @ centred + 125 * np.eye(100), centred.T @ data["y"])
    assert_allclose(cf.fit(FORMULA, data).params[x.columns], ridge, atol=0.025)


def test_a_few_clear_columns_are_found_among_more_columns_than_rows():
    res = cf.fit(FORMULA, table(np.r_[1.5, -1.5, np.zeros(198)], rows=120))
    assert_allclose(res.params[["x_0", "x_1"]], [1.5, -1.5], atol=0.3)
    assert res.params[[f"x_{j}" for j in range(2, 200)]].abs().max() < 0.2


def test_a_gap_is_the_mean_and_drops_no_row(gappy, fitted):
    filled = gappy.fillna(gappy.mean())
    assert_allclose(cf.fit(FORMULA, gappy, missing="raise").fittedvalues, fitted.fittedvalues)
    assert_allclose(cf.fit(FORMULA, filled).fittedvalues, fitted.fittedvalues, atol=1e-9)
    new = gappy[40:42].drop(columns="y")
    blank, mean = (new.assign(x_0=value) for value in (None, gappy["x_0"].mean()))
    assert_allclose(fitted.predict(blank), fitted.predict(mean))
    assert cf.fit("y ~ x_1 + pool('x_*') | 1", gappy).nobs == 270


def test_units_constants_and_spellings_change_nothing(gappy, fitted):
    data = gappy.assign(x_0=1000 * gappy["x_0"] + 5, x_same=0.1, x_none=np.nan)
    data.loc[3, "x_same"] = np.nan
    names = list(data.filter(like="x_"))
    for term in ("pool('x_*')", f"pool({', '.join(names)})", "pool(names, x_3, 'x_1?')"):
        res = cf.fit(f"y ~ {term} | 1", data, context={"names": names})
        assert_allclose(res.fittedvalues, fitted.fittedvalues, atol=1e-6)
        assert res.params["x_0"] == pytest.approx(fitted.params["x_0"] / 1000, rel=1e-5)
        assert res.params.index.is_unique


def test_a_saved_fit_and_a_dask_table_agree(gappy, fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    for other in (cf.load(tmp_path / "fit"), cf.fit(FORMULA, dd.from_pandas(gappy, npartitions=3))):
        assert_allclose(other.predict(gappy), fitted.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("pooled", [True, False])
def test_useless_columns_neither_fit_the_odds_nor_flatter_the_risk(pooled):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1500, 100)) < 0.02).add_prefix("x_").astype(int)
    terms = "pool('x_*')" if pooled else " + ".join(data)
    data["y"] = rng.normal(rng.normal(0, 2, 1500) * (rng.random(1500) < 0.2))
    none, many = (cf.fit(f"y ~ {each} | 1", data, null=0) for each in ("1", terms))
    assert many.risk > none.risk - 0.005
    assert (many.summary_frame()["lfdr"] - none.summary_frame()["lfdr"]).abs().mean() < 0.01


def test_one_real_term_among_many_plain_ones_keeps_its_effect():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1500, 40)) < 0.1).add_prefix("x_").astype(int)
    terms = " + ".join(data)
    data["y"] = rng.normal(rng.normal(0, 4, 1500) * (rng.random(1500) < 0.1 + 0.7 * data["x_0"]))
    assert cf.fit(f"y ~ {terms} | 1", data, null=0).params["null:x_0"] < -2.5


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("pool('z_*')", "'z_\\*' matches no column"),
        ("pool('*')", "matches the response y"),
        ("pool(x_0, y)", "repeats the response"),
        ("pool(x_0, g)", "g must be numeric.*take it out of pool"),
        ("g + pool(x_0, g)", "g is a factor"),
        ("pool(x_0, x_99)", "no column x_99"),
        ("pool(x_0, far)", "far|infinite"),
        ("pool()", "must list columns"),
        ("pool(3)", "names no numeric column"),
        ("g:pool(x_0, x_2)", "part of an interaction"),
        ("log(pool(x_0, x_2))", "term of its own"),
    ],
)
def test_bad_pools_are_refused(gappy, terms, message):
    data = gappy.assign(g=np.resize(["a", "b"], 300), far=np.r_[np.inf, np.ones(299)])
    with pytest.raises(cf.CfModelError, match=message):
        cf.fit(f"y ~ {terms} | 1", data)


def test_too_many_columns_are_refused():
    with pytest.raises(cf.FormulaError, match="2,001 columns, and the limit is 2,000"):
        cf.fit(FORMULA, table(np.zeros(2001), rows=5))


@pytest.mark.parametrize("method", ["linear", "paper"])
def test_methods_without_a_penalty_refuse_a_pool(gappy, method):
    with pytest.raises(cf.OptionError, match="pool"):
        cf.fit(FORMULA, gappy, method=method)
