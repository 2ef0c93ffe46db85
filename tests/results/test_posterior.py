import functools

import numpy as np
import pandas as pd
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf

every_fit = pytest.mark.parametrize(("family", "method"), simulated.FAMILIES_AND_METHODS)


@functools.cache
def posterior_of(family="gaussian", method="anchored"):
    data = simulated.units(family, 600, prior="two modes")
    return cf.fit("y ~ s(x) | noise", data, family=family, method=method).get_prediction()


def raw_posterior(y, noise=1.0):
    data = pd.DataFrame({"y": y, "noise": noise})
    return cf.fit("y ~ 1 | noise", data, method="mle").get_prediction()


@every_fit
def test_quantiles_intervals_and_probabilities_agree(family, method):
    posterior = posterior_of(family, method)
    bounds = posterior.conf_int(0.2)
    inside = bounds.lower != 0  # a raw rate of zero has half its mass there
    assert_allclose(bounds, posterior.quantile([0.1, 0.9]))
    assert_allclose(bounds, posterior.summary_frame(0.2)[["mean_ci_lower", "mean_ci_upper"]])
    assert_allclose(posterior.cdf(bounds.upper), 0.9, atol=1e-4)
    assert_allclose(posterior.prob(bounds.lower, bounds.upper)[inside], 0.8, atol=1e-4)
    assert_allclose(posterior.prob(), 1)
    for at in (-1, 0, 1):
        assert_allclose(posterior.prob(upper=at), posterior.cdf(at), atol=1e-12)
        assert_allclose(posterior.prob(lower=at), 1 - posterior.cdf(at), atol=1e-12)


@every_fit
def test_extreme_quantiles_are_finite_and_in_order(family, method):
    levels = [1e-300, 1e-20, 1e-6, 0.5, 1 - 1e-6, 1 - 1e-16]
    quantiles = posterior_of(family, method).quantile(levels).to_numpy()
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    assert family == "gaussian" or (quantiles >= 0).all()


@every_fit
def test_draws_follow_the_posterior(family, method):
    posterior = posterior_of(family, method)
    draws = posterior.sample(300)
    for level in (0.05, 0.6, 0.95):
        cut = posterior.quantile(level)
        share = draws.le(cut, axis=0)[cut != 0].mean(axis=None)
        assert share == pytest.approx(level, abs=0.012)
    if family != "gamma" and method != "mle":  # these are not centred on their means
        z = draws.sub(posterior.predicted_mean, axis=0).div(posterior.se_mean, axis=0).to_numpy()
        assert_allclose([z.mean(), z.std()], [0, 1], atol=0.04)


def test_draws_depend_on_the_seed_alone():
    posterior = posterior_of()
    assert posterior.sample(3, seed=1).equals(posterior.sample(3, seed=1))
    assert not posterior.sample(3, seed=1).equals(posterior.sample(3, seed=2))
    assert not posterior.sample(3, seed=None).equals(posterior.sample(3, seed=None))


def test_bounds_for_each_row_stay_with_their_rows_in_a_long_table_with_gaps():
    y = np.random.default_rng(0).normal(size=10_000)
    y[::7] = np.nan
    at = np.linspace(-2, 2, len(y))
    at[3] = np.nan
    assert_allclose(raw_posterior(y).cdf(at), stats.norm.cdf(at - y))


def test_small_probabilities_keep_their_digits_in_both_tails():
    posterior, y = raw_posterior([-1.0, 0, 1]), np.array([-1, 0, 1])
    expected = stats.norm.sf(20 - y) - stats.norm.sf(21 - y)
    assert_allclose(posterior.prob(20, 21), expected)
    assert_allclose(posterior.prob(-21, -20), expected[::-1])


def test_an_exact_value_is_counted_on_one_side_of_a_bound():
    posterior = raw_posterior([1.0, 0, 2, 3], [0, 1, 1, 1])
    assert (posterior.prob(upper=1)[0], posterior.prob(lower=1)[0]) == (1, 0)


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_lfsr_and_svalue_follow_their_definitions(threshold):
    y = np.array([-30, 25, 9, -2, 2, 0.7, 0, 0.1])
    posterior, lfsr = raw_posterior(y), stats.norm.cdf(threshold - np.abs(y))
    assert_allclose(posterior.lfsr(threshold), lfsr)
    assert_allclose(posterior.svalue(threshold), [lfsr[lfsr <= own].mean() for own in lfsr])


@pytest.mark.parametrize("method", simulated.METHODS)
def test_signs_are_judged_against_zero_and_not_against_the_priors_centre(method):
    data = simulated.units(trend=lambda x: 8 + 0 * x)
    posterior = cf.fit("y ~ 1 | noise", data, method=method).get_prediction()
    frame, below = posterior.summary_frame(), posterior.cdf(0)
    assert_allclose(frame.lfsr, below)
    assert frame.lfsr.max() < 0.01
    assert frame.svalue.between(0, frame.lfsr).all()
    assert posterior.lfsr(9).between(0, 1).all()


def test_very_strong_hits_can_still_be_ranked():
    data = simulated.units(n=1000, prior="heavy", trend=np.zeros_like)
    hits = pd.DataFrame({"y": [10.0, 15, 20, -10, -15, -20], "noise": 1.0})
    results = cf.fit("y ~ 1 | noise", pd.concat([data, hits], ignore_index=True))
    frame = results.summary_frame().tail(6)
    for name in ("lfsr", "svalue"):
        values = frame[name].to_numpy().reshape(2, 3)
        assert ((values > 0) & (values < 1e-12)).all()
        assert (np.diff(np.log10(values)) < -5).all()


@pytest.mark.filterwarnings("ignore:.*s-value under:cfmodel.CfModelWarning")
@pytest.mark.parametrize("centre", [0, 0.7])
@pytest.mark.parametrize("prior", simulated.PRIORS)
def test_a_list_cut_by_svalue_has_few_wrong_signs(prior, centre):
    wrong = []
    for seed in range(6):
        data = simulated.units(n=1500, seed=seed, prior=prior, trend=lambda x: centre + 0 * x)
        frame = cf.fit("y ~ s(x) | noise", data).summary_frame()
        wrong.extend((frame["mean"] * data.truth < 0)[frame.svalue < 0.05])
    assert len(wrong) > 100
    # Without null=, near-nulls pass for small effects, as docs/limits.md says.
    expected = 0.07 if (prior, centre) == ("sparse", 0) else 0.055
    assert np.mean(wrong) < expected + 2.5 * np.sqrt(0.05 / len(wrong))


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_positive_parameter_has_no_sign(family):
    assert "lfsr" not in posterior_of(family).summary_frame()
    with pytest.raises(cf.OptionError, match=r"no sign.*prob\(lower"):
        posterior_of(family).svalue()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("conf_int", [0], "alpha must be"),
        ("summary_frame", [95], "alpha must be"),
        ("quantile", [1], "q must be"),
        ("quantile", [[]], "q is empty"),
        ("cdf", ["zero"], "must be a number"),
        ("cdf", [None], "must be a number"),
        ("cdf", [[1, 2]], "one for each row"),
        ("cdf", [pd.Series(0.0, index=range(600, 0, -1))], "Reindex"),
        ("prob", [2, 1], "must not exceed"),
        ("lfsr", [-1], "cannot be negative"),
        ("lfdr", [], "no exact null.*null=0"),
        ("qvalue", [], "no exact null.*null=0"),
        ("ranks", [1], "alpha must be"),
        ("prob_top", [0], "k must be"),
        ("prob_top", [0.1], "k must be"),
        ("sample", [0], "n must be"),
        ("sample", [2, -1], "seed must be"),
        ("mgf", [np.nan], "t must be"),
        ("characteristic", [1j], "t must be"),
    ],
)
def test_bad_arguments_are_named(name, arguments, message):
    with pytest.raises(cf.OptionError, match=message):
        getattr(posterior_of(), name)(*arguments)


@functools.cache
def with_nulls(null):
    rng = np.random.default_rng(0)
    truth = null + rng.normal(0, 3, 3000) * (rng.random(3000) < 0.3)
    data = pd.DataFrame({"y": rng.normal(truth), "noise": 1.0, "truth": truth})
    data.loc[:1, ["y", "noise"]] = [[null, 0], [null + 1, 0]]
    return data, cf.fit("y ~ 1 | noise", data, null=null)


def test_an_exact_null_is_a_false_discovery_and_a_false_sign():
    data, results = with_nulls(1)
    posterior, frame = results.get_prediction(), results.summary_frame()
    assert list(frame)[4:] == ["lfsr", "svalue", "lfdr", "qvalue"]
    for name in list(frame)[4:]:
        assert_allclose(getattr(posterior, name)(), frame[name])
    assert frame.loc[:1, ["lfsr", "lfdr"]].to_numpy().tolist() == [[1, 1], [0, 0]]
    assert_allclose(
        frame.qvalue[:50], [frame.lfdr[frame.lfdr <= v].mean() for v in frame.lfdr[:50]]
    )
    assert (data.truth == 1)[frame.qvalue < 0.1].mean() == pytest.approx(0.09, abs=0.035)
    draws = posterior.sample(4000)[:100] - 1
    assert_allclose(frame.lfdr[:100], (draws == 0).mean(axis=1), atol=0.035)
    for size in (0, 0.5):
        wrong = np.minimum((draws <= size).mean(axis=1), (draws >= -size).mean(axis=1))
        assert_allclose(posterior.lfsr(size)[:100], wrong, atol=0.035)


def test_error_rates_follow_the_null_value_and_match_with_dask():
    dd = pytest.importorskip("dask.dataframe")
    data, results = with_nulls(1)
    lazy, frame = results.get_prediction(dd.from_pandas(data, 3)), results.summary_frame()
    assert_allclose(frame.iloc[:, 4:], with_nulls(0)[1].summary_frame().iloc[:, 4:], rtol=1e-5)
    pd.testing.assert_frame_equal(lazy.summary_frame().compute(), frame, rtol=1e-9)
    pd.testing.assert_series_equal(lazy.qvalue().compute(), frame.qvalue, rtol=1e-9)
