import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import cfmodel as cf

FORMULA = "y ~ s(x) + unrelated | noise"


@pytest.fixture(scope="module", params=simulated.FAMILIES_AND_METHODS, ids="-".join)
def case(request):
    """A fit to rows with repeated, unsorted labels and some missing values."""
    family, method = request.param
    data = simulated.units(family, 400)
    data.loc[[0, 17], "y"] = data.loc[399, "x"] = np.nan
    data.index = pd.Index([f"u{7 * i % 150}" for i in range(len(data))], name="unit")
    return data, cf.CfModel.from_formula(FORMULA, data, family=family).fit(method=method)


def unit_outputs(results):
    posterior = results.get_prediction()
    yield from (results.fittedvalues, results.resid, results.predict(), results.summary_frame())
    yield from (results.score_function(), results.score_function(derivative=1))
    yield from results.design_matrices()
    yield from (posterior.predicted_mean, posterior.se_mean, posterior.conf_int(0.1))
    yield from (posterior.quantile(0.3), posterior.quantile([0.3, 0.6]), posterior.cdf(1))
    yield from (posterior.prob(lower=1, upper=2), posterior.sample(2, seed=1))
    yield from (posterior.mgf(0.1), posterior.characteristic([0.1, 1]))
    if results.model.family == "gaussian":
        yield from (posterior.lfsr(threshold=0.1), posterior.svalue(threshold=0.1))


def test_outputs_keep_the_index_with_nan_in_dropped_rows_only(case):
    data, results = case
    dropped = data.isna().any(axis=1).to_numpy()
    for output in unit_outputs(results):
        pd.testing.assert_index_equal(output.index, data.index)
        assert (pd.DataFrame(output).isna().to_numpy() == dropped[:, None]).all()
    assert results.nobs == len(data) - 3


@pytest.mark.filterwarnings("ignore:The response or its noise is missing")
def test_the_names_for_the_units_agree(case):
    data, results = case
    frame, family = results.summary_frame(), results.model.family
    signs = ["lfsr", "svalue"] if family == "gaussian" else []
    assert list(frame) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", *signs]
    assert_allclose(results.fittedvalues, frame["mean"])
    assert_allclose(results.get_prediction().se_mean, frame["mean_se"])
    assert_allclose(results.resid, simulated.raw(family, data) - frame["mean"], atol=1e-12)
    assert_frame_equal(results.get_prediction(data).summary_frame(), frame)
    assert_allclose(results.predict(data.iloc[30:5:-1]), frame["mean"].iloc[30:5:-1])


def test_the_names_for_the_model_agree(case):
    data, results = case
    params, cov = results.params, results.cov_params()
    assert params.index.is_unique
    assert list(cov) == list(cov.index) == list(results.bse.index) == list(params.index)
    assert_allclose(cov, cov.T, atol=1e-10)
    assert (results.bse > 0).all()
    assert_allclose(results.bse**2, np.diag(cov))
    margin = 1.6448536269514722 * results.bse
    assert_allclose(results.conf_int(0.1), np.c_[params - margin, params + margin], atol=1e-12)
    assert results.converged is True
    assert results.df_model == pytest.approx(results.edf.sum())
    assert 0 <= results.df_model <= len(params)
    if results.method not in ("mle", "deconv"):
        assert {"s(x)", "unrelated"} <= set(results.edf.index)
    if results.method in ("anchored", "paper"):
        assert results.cv_results["selected"].sum() == 1
    else:
        assert results.cv_results.empty
    same = cf.fit(FORMULA, data, family=results.model.family, method=results.method)
    assert same.params.equals(params)
    assert same.risk == results.risk


def test_writing_to_an_output_does_not_change_the_fit():
    results = cf.fit(FORMULA, simulated.units())
    for read in (lambda: results.params, lambda: results.fittedvalues, results.cov_params):
        before, output = read().copy(), read()
        output.iloc[0] = 99.0
        assert read().equals(before)


def test_a_curved_effect_takes_more_degrees_of_freedom_than_none():
    data = simulated.units(n=2000, trend=lambda x: np.sin(3 * x))
    edf = cf.fit("y ~ s(x) + s(unrelated) | noise", data).edf
    assert edf["s(x)"] > edf["s(unrelated)"] + 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bayes"}, "no method 'bayes'.*anchored"),
        ({"family": "normal"}, "no family 'normal'.*poisson"),
        ({"missing": "ignore"}, "missing must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"centre": 0}, "no option 'centre'.*center"),
        ({"center": np.nan}, "center must be"),
        ({"center": 0, "family": "poisson"}, "center must be.*above 0"),
        ({"correction": "no"}, "correction must be"),
        ({"correction": pd.NA}, "correction must be"),
        ({"method": "linear", "center": 0}, "no option 'center'"),
        ({"method": "paper", "J": 0}, "J must be"),
        ({"method": "paper", "q": True}, "q must be"),
        ({"method": "paper", "a": 2}, "a must be"),
        ({"method": "paper", "h": []}, "h must hold"),
        ({"method": "paper", "lam": [1, 0]}, "lam must be"),
        ({"method": "paper", "epsilon": 0}, "epsilon must be"),
        ({"method": "paper", "intervals": "exact"}, "intervals must be"),
        ({"method": "deconv", "df": 1}, "df must be"),
        ({"method": "ebcf", "folds": 1}, "folds must be"),
        ({"method": "ebcf", "family": "poisson"}, "does not suit"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cf.OptionError, match=message):
        cf.fit(FORMULA, simulated.units("poisson", 60), **options)


def test_numbers_may_come_from_numpy_or_from_r():
    data = simulated.units()
    plain = cf.fit(FORMULA, data, method="paper", J=6, h=[1, 2], seed=3)
    other = cf.fit(FORMULA, data, method="paper", J=6.0, h=np.array([1, 2]), seed=np.int32(3))
    assert plain.params.equals(other.params)
    with pytest.raises(cf.OptionError, match="derivative must be 0 or 1"):
        plain.score_function(derivative=2)
