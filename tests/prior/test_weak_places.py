"""A few dozen clear rows overrule each weak prior, and one tail leaves the other alone."""

import numpy as np
import pytest

import cfmodel as cf

GROUP = np.array(list("abcd"))[np.arange(48) % 4]
ODD = np.arange(48) % 2 == 1


def prior_sds(results):
    return np.diff(results.get_prior().conf_int(0.2).to_numpy())[:, 0] / 2.56


def test_a_spread_that_grows_steeply_is_followed():
    slopes = []
    for rng in map(np.random.default_rng, range(5)):
        size = rng.lognormal(0, 1.5, 60)
        data = {"y": rng.normal(0, np.sqrt(2) * size), "size": size}
        slopes.append(cf.fit("y ~ log(size) | size**2", data).params["log_tau2:log(size)"])
    assert np.median(slopes) == pytest.approx(2, abs=0.4)


def test_a_line_in_the_spread_does_not_run_far_past_every_row():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 59), 2.5]
    y = rng.normal(0, np.exp(4 * np.minimum(x, 1)))
    results = cf.fit("y ~ x | 0.01", {"y": y, "x": x}, center=0)
    assert results.get_prior({"x": [3]}).quantile(0.84).iloc[0] < 3 * np.abs(y).max()


@pytest.mark.parametrize("term", ["g", "s(g, bs='re')"])
def test_groups_that_plainly_differ_in_spread_get_their_own(term):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, np.where(ODD, 5, 0.3)), 0.3)
    sds = prior_sds(cf.fit(f"y ~ {term} | 0.09", {"y": y, "g": GROUP}))
    assert sds[~ODD].mean() < 1
    assert sds[ODD].mean() > 3


@pytest.mark.parametrize("term", ["g", "s(g, bs='re')"])
def test_groups_that_plainly_differ_in_their_nulls_get_their_own_odds(term):
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([-1, 1], 48) * rng.uniform(5, 10, 48) * ODD)
    nulls = cf.fit(f"y ~ {term} | 1", {"y": y, "g": GROUP}, null=0).get_prior().lfdr()
    assert nulls[~ODD].mean() > 0.8
    assert nulls[ODD].mean() < 0.25


@pytest.mark.parametrize("share", [0.05, 0.2, 0.4])
@pytest.mark.parametrize(
    ("family", "size", "rate"),
    [("poisson", 200, 1), ("poisson", 6, 1), ("binomial", 20_000, 0.005), ("binomial", 300, 0.1)],
)
def test_excess_zeros_lower_the_rate_of_an_unsampled_area(family, size, rate, share):
    rng = np.random.default_rng(0)
    truth = rate * rng.lognormal(0, 0.35, 200) * (np.arange(200) >= share * 200)
    y = rng.poisson(size * truth) if family == "poisson" else rng.binomial(size, truth)
    prior = cf.fit(f"y ~ 1 | {size}", {"y": y}, family=family).get_prior()
    assert prior.predicted_mean.iloc[0] == pytest.approx(np.mean(y) / size, rel=0.1)
    assert prior.quantile(0.99).iloc[0] < 1.5 * truth.max()


@pytest.mark.parametrize(
    ("family", "usual", "far"), [("poisson", 1, 0), ("binomial", 0.1, 0), ("gamma", 1, 50)]
)
def test_a_far_level_of_a_factor_is_not_taken_for_outliers(family, usual, far):
    rng, level = np.random.default_rng(0), np.arange(1000) % 20
    size = np.ceil(rng.lognormal(np.log(10 / usual), 1, 1000)).astype(int)
    truth = np.where(level == 0, far, usual) * rng.lognormal(0, 0.1, 1000)
    y = truth * rng.chisquare(size) / size if family == "gamma" else rng.poisson(size * truth)
    results = cf.fit("y ~ C(level) | size", {"y": y, "level": level, "size": size}, family=family)
    assert results.predict({"level": [0]}).iloc[0] == pytest.approx(far, rel=0.2, abs=usual / 100)


@pytest.mark.parametrize(("family", "size"), [("poisson", 30), ("binomial", 300)])
def test_excess_zeros_may_be_rates_that_are_only_low(family, size):
    rng = np.random.default_rng(0)
    truth = 30 / size * rng.lognormal(0, 0.2, 200) * np.where(np.arange(200) < 50, 0.001, 1)
    y = rng.poisson(size * truth)
    upper = cf.fit(f"y ~ 1 | {size}", {"y": y}, family=family).summary_frame()["mean_ci_upper"]
    assert (truth < upper)[y == 0].all()


@pytest.mark.parametrize("tiny", [0, 45])
def test_a_prior_for_variances_has_a_sensible_upper_tail(tiny):
    rng = np.random.default_rng(0)
    truth = rng.lognormal(0, 0.7, 300) * np.where(np.arange(300) < tiny, 0.01, 1)
    prior = cf.fit(
        "y ~ 1 | 6", {"y": truth * rng.chisquare(6, 300) / 6}, family="gamma"
    ).get_prior()
    assert prior.quantile(0.999).iloc[0] < 10 * truth.max()
    assert truth.mean() < prior.average().conf_int().iloc[0, 1] < 5 * truth.mean()


@pytest.mark.parametrize("df", [2, 4])
def test_the_smallest_sample_variances_are_shrunk_as_their_own_prior_would(df):
    shortfalls = []
    for rng in map(np.random.default_rng, range(6)):
        y = 8 / rng.chisquare(8, 1000) * rng.chisquare(df, 1000) / df
        means = cf.fit(f"y ~ 1 | {df}", {"y": y}, family="gamma").fittedvalues.to_numpy()
        conjugate = (8 + df * y) / (8 + df)
        shortfalls.append(np.log(conjugate / means)[np.argsort(y)[:20]].mean())
    assert abs(np.mean(shortfalls)) < 0.15


def test_a_few_dozen_tiny_variances_overrule_the_prior():
    rng = np.random.default_rng(0)
    truth = 8 / rng.chisquare(8, 300) * np.where(np.arange(300) < 24, 0.01, 1)
    results = cf.fit("y ~ 1 | 6", {"y": truth * rng.chisquare(6, 300) / 6}, family="gamma")
    assert np.median(results.fittedvalues[:24] / truth[:24]) == pytest.approx(1, abs=0.4)


def test_a_correction_has_coefficients_only_where_it_shapes_the_prior():
    rng = np.random.default_rng(0)
    plain = cf.fit("y ~ x | 0.2", {"y": rng.normal(size=13), "x": rng.normal(size=13)})
    assert not plain.params.index.str.startswith("correction").any()
    modes = cf.fit("y ~ 1 | 0.2", {"y": rng.normal(rng.choice([-3, 0, 3], 400), 0.45)})
    assert modes.params.index.str.startswith("correction").any()
