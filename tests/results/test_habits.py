"""What a user of statsmodels types works, or is refused with the cure."""

import numpy as np
import pandas as pd
import pytest
import simulated
import statsmodels.api as sm
from numpy.testing import assert_allclose

import cfmodel as cf

FORMULA = "y ~ x + unrelated | noise"
COUNTS = simulated.units("poisson", 100)


@pytest.fixture(scope="module")
def results():
    return cf.fit(FORMULA, COUNTS, family="poisson", method="linear")


def test_tests_of_coefficients_are_those_of_weighted_least_squares():
    data = simulated.units(n=300, trend=lambda x: 0.2 * x)
    results = cf.fit(FORMULA, data, method="linear")
    weights = 1 / (data.noise + np.exp(results.params["log_tau2:Intercept"]))
    design = sm.add_constant(data[["x", "unrelated"]])
    peer = sm.WLS(data.y, design, weights).fit(cov_type="fixed scale")
    assert_allclose(results.tvalues[:3], peer.tvalues, rtol=0.02)
    assert_allclose(results.pvalues[:3], peer.pvalues, rtol=0.2)
    assert np.isnan(results.pvalues["log_tau2:Intercept"])
    assert cf.fit(FORMULA, data, method="paper").pvalues.isna().all()


def test_exog_is_new(results):
    new = COUNTS.tail(5)
    pd.testing.assert_series_equal(results.predict(exog=new), results.fittedvalues.tail(5))
    assert len(results.get_prediction(exog=new).se_mean) == 5
    with pytest.raises(cf.OptionError, match="only one"):
        results.predict(new, exog=new)
    with pytest.raises(cf.OptionError, match="column of new"):
        results.predict(new, exposure=new.noise)
    with pytest.raises(TypeError, match=r"newdata=.*as new"):
        results.predict(newdata=new)


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Poisson])
def test_a_family_object_is_its_name(results, family):
    same = cf.fit(FORMULA, COUNTS, family=family, method="linear")
    assert same.model.family == "poisson"
    assert same.fittedvalues.equals(results.fittedvalues)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ({"exposure": COUNTS.noise}, r"cases ~ x \| exposure"),
        ({"offset": np.log(COUNTS.noise)}, "not its log"),
        ({"subset": COUNTS.x > 0}, "rows of the data"),
        ({"var_weights": COUNTS.noise}, r"\| variance"),
        ({"family": sm.families.Gamma()}, "sample variances"),
        ({"family": sm.families.NegativeBinomial(alpha=1)}, "family='poisson'"),
        ({"family": sm.families.Poisson(sm.families.links.Sqrt())}, "always the log"),
    ],
)
@pytest.mark.parametrize("call", [cf.fit, cf.compare, cf.CfModel.from_formula])
def test_an_argument_is_refused_before_the_formula_is_blamed(call, arguments, cure):
    with pytest.raises(cf.OptionError, match=cure):
        call("y ~ x", COUNTS, **arguments)


@pytest.mark.parametrize("call", [cf.fit, cf.CfModel.from_formula])
def test_groups_are_a_term_of_the_formula(call):
    with pytest.raises(cf.OptionError, match="bs='re'"):
        call("y ~ x", COUNTS, groups=COUNTS.x > 0)


def test_other_habits_get_their_cures(results):
    with pytest.raises(cf.OptionError, match="converged"):
        results.model.fit(disp=0)
    with pytest.raises(cf.FormulaError, match="not endog and exog"):
        cf.CfModel(COUNTS.y, COUNTS[["x"]])
    with pytest.raises(TypeError, match="go to its fit"):
        cf.CfModel(FORMULA, COUNTS, null=0)
    for name, cure in {"aic": "compare", "wald_test": "summary", "typo": "no attribute"}.items():
        with pytest.raises(AttributeError, match=cure):
            getattr(results, name)
