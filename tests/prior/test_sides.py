"""Fits with a null in every family, as a value or a column, and with sides."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import cfmodel as cf

LINKS = {
    "gaussian": (np.positive, np.positive),
    "poisson": (np.log, np.exp),
    "gamma": (np.log, np.exp),
    "binomial": (special.logit, special.expit),
}
every_family = pytest.mark.parametrize("family", LINKS)


def table(family, n=600, up=0.5, spread=0.0, real=0.25, seed=0):
    """`up` is the chance that a real effect is positive, or a function that gives it."""
    rng, inverse = np.random.default_rng(seed), LINKS[family][1]
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 12})
    sign = np.where(rng.random(n) < (up(data) if callable(up) else up), 1, -1)
    effect = (rng.random(n) < real) * sign * rng.gamma(3, 0.25, n)
    own = inverse(-1 + spread * rng.normal(size=n))
    truth = np.where(effect == 0, own, inverse(LINKS[family][0](own) + effect))
    size = rng.integers(20, 200, n)
    y, noise = {
        "gaussian": lambda: (rng.normal(truth, np.sqrt(4 / size)), 4 / size),
        "poisson": lambda: (rng.poisson(truth * size), size),
        "gamma": lambda: (truth * rng.chisquare(size) / size, size),
        "binomial": lambda: (rng.binomial(size, truth), size),
    }[family]()
    return data.assign(y=y, noise=noise, own=own, truth=truth)


def fit(family, data, terms="1", **options):
    return cf.fit(f"y ~ {terms} | noise", data, family=family, **{"null": "own", **options})


@every_family
@pytest.mark.parametrize(("sides", "up"), [("equal", 0.5), ("learn", 0.15), ("above", 1)])
def test_lists_hold_their_error_rate_and_intervals_cover(family, sides, up):
    data = table(family, 1500, up, spread=0.5)
    results = fit(family, data, sides=sides)
    frame = results.summary_frame()
    called = frame.svalue < 0.05
    right = (frame["mean"] - data.own) * (data.truth - data.own) > 0
    assert results.converged
    assert called.sum() > 200
    assert right[called].mean() > 0.91
    assert (data.truth == data.own)[frame.qvalue < 0.05].mean() < 0.09
    assert data.truth.between(frame.mean_ci_lower, frame.mean_ci_upper).mean() > 0.94
    assert results.null_share == pytest.approx(0.75, abs=0.1)
    if sides == "learn":
        assert special.expit(results.params["side:Intercept"]) == pytest.approx(up, abs=0.07)
    if sides == "above":
        assert (frame.mean_ci_lower >= data.own).all()
        assert_allclose(frame.lfsr, frame.lfdr)


@every_family
@pytest.mark.parametrize("sides", ["equal", "learn"])
def test_a_constant_column_is_that_value(family, sides):
    data = table(family, 200)
    frames = [fit(family, data, null=n, sides=sides).summary_frame() for n in ("own", data.own[0])]
    assert_allclose(*frames, rtol=1e-3, atol=1e-6)


@every_family
def test_a_table_of_nulls_gives_no_calls(family):
    for seed, sides in enumerate(["equal", "learn", "above", "below"]):
        frame = fit(family, table(family, 400, real=0, seed=seed), sides=sides).summary_frame()
        assert frame.svalue.min() > 0.05


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_below_is_the_mirror_image_of_above(family):
    data = table(family, 300, up=1, spread=0.3)
    whole = family == "binomial"
    mirror = data.assign(y=whole * data.noise - data.y, own=whole - data.own)
    above, below = fit(family, data, sides="above"), fit(family, mirror, sides="below")
    assert_allclose(above.fittedvalues, whole - below.fittedvalues, atol=1e-4)


def test_a_covariate_predicts_the_side():
    data = table("poisson", 1500, up=lambda d: special.expit(2 * d.x))
    results = fit("poisson", data, "x", sides="learn")
    assert results.params["side:x"] == pytest.approx(2, abs=0.7)
    prior = results.get_prior(pd.DataFrame({"x": [-1.5, 1.5], "own": 2.0}))
    above = prior.prob(lower=2) / (1 - prior.lfdr())
    assert above[0] < 0.15
    assert above[1] > 0.85
    assert "side:x" in str(results.summary())
    assert results.plot_partial("x", part="side", ax=Figure().subplots()).has_data()


def test_groups_have_sides_of_their_own():
    data = table("gaussian", 1200, up=lambda d: d.g % 2, real=0.4)
    results = fit("gaussian", data, "s(g, bs='re')", sides="learn")
    prior = results.get_prior(pd.DataFrame({"g": [0, 1, 99], "own": 0.0}))
    above = prior.prob(lower=0) / (1 - prior.lfdr())
    assert above[0] < 0.2
    assert above[1] > 0.8
    assert 0.3 < above[2] < 0.7
    totals = results.get_prediction().total(by="g").summary_frame()
    truth = data.groupby("g").truth.sum()
    assert truth.between(totals.mean_ci_lower, totals.mean_ci_upper).sum() >= 10


@pytest.mark.parametrize("variant", ["df", "censored", "fractional"])
def test_variants_of_a_family_have_sides(variant):
    family = {"df": "gaussian", "censored": "poisson", "fractional": "binomial"}[variant]
    data = table(family, 300, up=0, spread=0.3)
    plain = fit(family, data, sides="learn").summary_frame()
    formula, options = {
        "df": ("y ~ 1 | noise | 200", {"moderated": True}),
        "censored": ("y ~ 1 | noise", {"censored": (0, 5)}),
        "fractional": ("0.99 * y ~ 1 | 0.99 * noise", {"fractional": True}),
    }[variant]
    if variant == "censored":
        data = data.assign(y=data.y.where(data.y > 5))
    results = cf.fit(formula, data, family=family, null="own", sides="learn", **options)
    assert np.abs(results.summary_frame().lfsr - plain.lfsr).mean() < 0.02


@pytest.mark.parametrize(
    ("family", "sides"),
    [("gaussian", "learn"), ("poisson", "equal"), ("gamma", "learn"), ("binomial", "learn")],
)
def test_the_other_questions_are_answered(family, sides, tmp_path):
    data = table(family, 150, up=0.8, spread=0.4)
    results = fit(family, data, "x", sides=sides)
    posterior, frame = results.get_prediction(), results.summary_frame()
    results.save(tmp_path / "fit")
    again = cf.load(tmp_path / "fit").get_prediction(data.iloc[::-1]).summary_frame()
    assert_allclose(again.iloc[::-1], frame, rtol=1e-6)
    assert_allclose(posterior.prob(lower=data.own) + posterior.cdf(data.own), 1)
    draws, total = posterior.sample(500).sum(), posterior.total().summary_frame().iloc[0]
    assert total["mean"] == pytest.approx(draws.mean(), abs=0.25 * total.mean_se)
    assert total.mean_se == pytest.approx(draws.std(), rel=0.2)
    relative = posterior.relative("own")
    assert_allclose(relative.lfsr(), frame.lfsr, atol=1e-9)
    link = LINKS[family][0]
    assert relative.ranks().iloc[:, 0].corr(link(data.truth) - link(data.own)) ** 2 > 0.3
    assert results.diagnostics()["z"].std() == pytest.approx(1, abs=0.2)
    assert "their own" in str(results.summary())
    for plot in ("prior", "intervals", "funnel", "qq"):
        assert getattr(results, f"plot_{plot}")(ax=Figure().subplots()).has_data()


def test_a_dask_table_gives_the_same_answers():
    dd = pytest.importorskip("dask.dataframe")
    data = table("poisson", 300, up=0.8, spread=0.4)
    lazy = fit("poisson", dd.from_pandas(data, npartitions=3), sides="learn").summary_frame()
    expected = fit("poisson", data, sides="learn").summary_frame()
    assert_allclose(lazy.compute().sort_index(), expected, rtol=1e-3, atol=1e-5)


def test_a_gap_in_the_nulls_drops_its_row_or_is_refused():
    data = table("poisson", 50)
    data.loc[3, "own"] = np.nan
    assert list(fit("poisson", data).fittedvalues.isna()) == list(data.index == 3)
    with pytest.raises(cf.DataError, match="own"):
        fit("poisson", data, missing="raise")


def test_rows_on_a_side_that_was_ruled_out_draw_a_warning():
    with pytest.warns(cf.CfModelWarning, match="far below the null") as caught:
        fit("binomial", table("binomial"), sides="above")
    assert [each.message.code for each in caught] == ["wrong_side"]


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("poisson", {"null": 0}, "must be above 0"),
        ("gamma", {"null": -1}, "must be above 0"),
        ("binomial", {"null": 1}, "strictly between 0 and 1"),
        ("poisson", {"null": "x"}, "The null x is not above 0 in"),
        ("binomial", {"null": "noise"}, "not strictly between 0 and 1 in"),
        ("gaussian", {"null": "risk"}, "no such column"),
        ("gaussian", {"null": None, "sides": "above"}, "needs null="),
        ("gaussian", {"null": np.zeros(30)}, "column's name"),
        ("gaussian", {"sides": "up"}, "learn"),
        ("gaussian", {"terms": "offset(x)"}, "name of a column"),
        ("gaussian", {"terms": "offset(x)", "null": 0}, "name of a column"),
        ("gaussian", {"method": "linear"}, "Only the default method"),
    ],
)
def test_bad_input_is_refused_with_its_cure(family, options, message):
    with pytest.raises(cf.CfModelError, match=message):
        fit(family, table(family, 30), **options)


def test_new_rows_need_their_nulls_and_a_cut_prior_has_no_mgf():
    data = table("gaussian", 50)
    results = fit("gaussian", data, sides="learn")
    with pytest.raises(cf.CfModelError, match="own"):
        results.get_prediction(data.drop(columns="own"))
    with pytest.raises(cf.OptionError, match="sample"):
        results.get_prediction().mgf(1)
