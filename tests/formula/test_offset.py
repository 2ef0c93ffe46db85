"""offset(), which adds a known amount to the prior's centre on the link scale."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from live_r import run_r
from numpy.testing import assert_allclose
from scipy import special

import cfmodel as cf

FORMULA = "k ~ x + offset(logit(risk)) | n"


@pytest.fixture(scope="module")
def wards():
    rng, hospital = np.random.default_rng(0), np.arange(40).repeat(8)
    data = pd.DataFrame({"hospital": hospital, "x": rng.normal(size=320)})
    data["risk"], data["n"] = rng.uniform(0.03, 0.5, 320), rng.integers(50, 500, 320)
    link = 0.2 + 0.3 * data["x"] + rng.normal(0, 0.4, 40)[hospital] + rng.normal(0, 0.25, 320)
    data["k"] = rng.binomial(data["n"], special.expit(special.logit(data["risk"]) + link))
    return data


@pytest.fixture(scope="module")
def fitted(wards):
    return cf.fit(FORMULA, wards, family="binomial")


@pytest.mark.r("lme4")
def test_a_risk_offset_agrees_with_glmer(wards):
    code = """
    d$ward <- seq_len(nrow(d))
    m <- lme4::glmer(
      cbind(k, n - k) ~ x + offset(qlogis(risk)) + (1 | hospital) + (1 | ward), d, binomial
    )
    c(lme4::fixef(m), sqrt(unlist(lme4::VarCorr(m)[c("ward", "hospital")])), unname(fitted(m)))
    """
    coefficients, sds, rates = np.split(run_r(code, d=wards)["value"].to_numpy(), [2, 4])
    res = cf.fit(FORMULA.replace("|", "+ s(hospital, bs='re') |"), wards, family="binomial")
    assert_allclose(res.params[["Intercept", "x"]], coefficients, atol=0.03)
    assert_allclose(res.variance_components()["sd"], sds, atol=0.03)
    assert np.mean(np.abs(res.fittedvalues - rates) / res.summary_frame()["mean_se"]) < 0.1


def test_an_offset_is_a_shift_of_a_normal_response(wards):
    options = {"data": wards.assign(y=wards["k"] / 40), "correction": False}
    res = cf.fit("y ~ offset(x) + offset(2 * risk) | 1", **options)
    plain = cf.fit("I(y - x - 2 * risk) ~ 1 | 1", **options)
    assert_allclose(res.fittedvalues - wards.eval("x + 2 * risk"), plain.fittedvalues, atol=1e-3)


@pytest.mark.parametrize(
    ("family", "with_offset", "without"),
    [("poisson", "k ~ x + offset(log(risk)) | n", "k ~ x | n * risk"),
     ("gamma", "k + 1 ~ x + offset(log(risk)) | 6", "(k + 1) / risk ~ x | 6")],
)  # fmt: skip
def test_an_offset_is_a_factor_of_a_rate_or_a_variance(wards, family, with_offset, without):
    res, plain = (cf.fit(f, wards, family=family, correction=False) for f in (with_offset, without))
    assert_allclose(res.fittedvalues / wards["risk"], plain.fittedvalues, rtol=5e-3)


def test_new_data_saved_fits_and_dask_read_the_offset(wards, fitted, tmp_path):
    new = pd.DataFrame({"x": 0.0, "risk": [0.1, 0.4, np.nan]})
    prior = fitted.predict(new)
    assert special.logit(prior[1]) - special.logit(prior[0]) == pytest.approx(np.log(6), abs=0.1)
    assert np.isnan(prior[2])
    fitted.save(tmp_path / "fit")
    lazy = cf.fit(FORMULA, dd.from_pandas(wards, npartitions=3), family="binomial")
    for other in (cf.load(tmp_path / "fit"), lazy):
        assert_allclose(other.predict(new), prior, rtol=1e-6)
    with pytest.raises(cf.FormulaError, match="no column risk"):
        fitted.get_prior(new[["x"]])
    with pytest.raises(cf.DataError, match=r"offset logit\(risk\) is NaN or infinite in row 0"):
        fitted.get_prior({"x": [0], "risk": [1.0]})


def test_an_offset_from_the_context_needs_trust_to_load(wards, tmp_path):
    options = {"family": "binomial", "context": {"mine": special.logit}}
    cf.fit("k ~ offset(mine(risk)) | n", wards, **options).save(tmp_path / "fit")
    with pytest.raises(cf.CfModelError, match="trusted"):
        cf.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("offset(log(x))", {}, r"offset log\(x\) is NaN or infinite"),
        ("offset(text)", {}, "text must be numeric"),
        ("offset(log(k + 1))", {}, "repeats the response"),
        ("offset(x, risk)", {}, "one expression"),
        ("x:offset(risk)", {}, "part of an interaction"),
        ("s(offset(risk))", {}, "term of its own"),
        ("offset(x)", {"null": 0.2}, "name of a column"),
        ("offset(x)", {"null": "risk"}, "name of a column"),
    ],
)
def test_bad_offsets_are_refused(wards, terms, options, message):
    with pytest.raises(cf.CfModelError, match=message):
        cf.fit(f"k ~ {terms} | n", wards.assign(text="a"), family="binomial", **options)
