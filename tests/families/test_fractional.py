"""Effective sample sizes, against closed forms, integrals and simulated weighted surveys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf
from cfmodel._base.units import Units
from cfmodel._families import in_force
from cfmodel._families.base import Moments, Prior
from cfmodel._families.fractional import Fractional
from cfmodel._report.figures.prior import prior_figure, qq_figure

FAMILY = in_force("binomial", variant=Fractional())
FORMULA = "p * n_eff ~ x | n_eff"


def rows(y, trials):
    y, trials = np.broadcast_arrays(np.array(y, dtype=float), np.array(trials, dtype=float))
    return Units(y, trials, np.zeros((len(y), 0)))


def beta(a, b):
    return Prior(np.zeros((1, 1)), np.full((1, 1), np.log(a / b)), np.full((1, 1), 1 / a + 1 / b))


def survey(areas, logit=-1.0):
    """Weighted proportions, with Kish's effective sample sizes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=areas)
    truth = special.expit(logit + 0.5 * x + 0.4 * rng.normal(size=areas))
    area = np.repeat(np.arange(areas), rng.integers(10, 150, areas))
    weight, yes = rng.lognormal(0, 0.8, len(area)), rng.random(len(area)) < truth[area]
    total = np.bincount(area, weight)
    p, n_eff = np.bincount(area, weight * yes) / total, total**2 / np.bincount(area, weight**2)
    return pd.DataFrame({"x": x, "truth": truth, "p": p, "n_eff": n_eff})


def fit(table, formula=FORMULA, **options):
    return cf.fit(formula, table, **{"family": "binomial", "fractional": True, **options})


def test_the_posterior_is_the_conjugate_beta():
    units = rows([0, 0.3, 2.6, 7.25], [0.4, 5.5, 9.1, 7.25])
    exact = stats.beta(2 + units.y, 5 + units.noise - units.y)
    assert_allclose(FAMILY.posterior(units, beta(2, 5)).quantile(np.full(4, 0.1)), exact.ppf(0.1))
    loglik = special.betaln(*exact.args) - special.betaln(2, 5)
    assert_allclose(FAMILY.update(units, *beta(2, 5)[1:]).loglik[0], loglik)


@pytest.mark.parametrize("y", [-0.9, -0.5, 0, 0.3, 4.7, 11.9, 12.3])
@pytest.mark.parametrize(("a", "b"), [(0.7, 9), (40, 60)])
def test_tails_join_up_those_of_whole_counts(y, a, b):
    order = stats.beta(y + 1, 12.4 - y)
    p = special.expit(logit := np.linspace(-35, 35, 3001))
    mass = stats.beta.pdf(p, a, b) * p * (1 - p) * (logit[1] - logit[0])
    found = np.exp(FAMILY.log_tails(rows([y], 12.4), *beta(a, b)[1:]))
    assert_allclose(found.ravel(), [mass @ order.sf(p), mass @ order.cdf(p)], rtol=0.01)


@pytest.mark.parametrize("weights", [[1, 1, 1.5], [0.2, 1, 1, 3, 0.5, 2, 1]])
@pytest.mark.parametrize("p", [0.05, 0.5, 0.9])
def test_the_loss_of_a_linear_rule_is_unbiased_over_all_weighted_samples(weights, p):
    weights = np.array(weights) / np.sum(weights)
    size = 1 / (weights @ weights)
    samples = (np.arange(2 ** len(weights))[:, None] >> np.arange(len(weights))) & 1
    chance = np.where(samples, p, 1 - p).prod(axis=1)

    def rule(units):
        assert ((units.y >= 0) & (units.y <= units.noise)).all()
        return Moments((units.y + 2) / (units.noise + 5), np.ones(len(units)))

    units = rows(np.minimum(samples @ weights, 1) * size, size)
    loss, raw = np.array(FAMILY.loss(units, rule)) @ chance
    fewer = size - 1
    error = ((2 - 5 * p) ** 2 + fewer * p * (1 - p)) / (fewer + 5) ** 2
    assert (loss, raw) == pytest.approx((fewer * error, p * (1 - p)))


@pytest.mark.parametrize("method", ["anchored", "linear"])
@pytest.mark.parametrize("logit", [-1, -3.5])
def test_a_weighted_survey_gets_honest_intervals_risk_and_plots(method, logit):
    areas = survey(3000, logit)
    results = fit(areas, method=method)
    lower, upper = np.asarray(results.get_prediction().conf_int()).T
    assert areas["truth"].between(lower, upper).mean() == pytest.approx(0.95, abs=0.03)
    ours, raw = (
        areas["n_eff"] @ (estimate - areas["truth"]) ** 2
        for estimate in (results.fittedvalues, areas["p"])
    )
    assert results.risk == pytest.approx(ours / raw, abs=0.07)
    residuals = qq_figure(results._fit, results.model._table).data["residual"]
    assert (residuals.mean(), residuals.std()) == pytest.approx((0, 1), abs=0.07)
    shares = prior_figure(results._fit, results.model._table).data
    assert np.abs(np.cumsum(shares["observed"] - shares["marginal"])[2:]).max() < 0.04


@pytest.mark.parametrize("method", ["anchored", "linear", "mle"])
def test_whole_counts_give_the_plain_fit(method):
    areas = survey(200).assign(
        n=lambda t: t["n_eff"].round(), k=lambda t: (t["p"] * t["n"]).round()
    )
    options = {"correction": False} if method == "anchored" else {}
    ours, plain = (
        fit(areas, "k ~ x | n", method=method, fractional=asked, **options)
        for asked in (True, False)
    )
    assert_allclose(ours.summary_frame(), plain.summary_frame())
    assert ours.risk == pytest.approx(plain.risk)


def test_unshrunk_limits_are_korn_and_graubards():
    areas = survey(50, logit=0)
    y, size = areas["p"] * areas["n_eff"], areas["n_eff"]
    limits = stats.beta.ppf(0.025, y, size - y + 1), stats.beta.ppf(0.975, y + 1, size - y)
    assert_allclose(fit(areas, method="mle").get_prediction().conf_int(), np.transpose(limits))


@pytest.mark.parametrize("method", ["anchored", "linear", "mle"])
def test_rows_at_the_edges_have_ordered_limits(method):
    areas = survey(200)
    areas.loc[:6, "p"] = [0, 1, 1e-12, 1 - 1e-15, 0.5, 0.5, 1]
    areas.loc[:6, "n_eff"] = [3.3, 3.3, 40.5, 40.5, 0.01, 1.5, 0.3]
    results = fit(areas, method=method)
    lower, upper = np.asarray(results.get_prediction().conf_int()).T
    assert ((lower >= 0) & (lower < upper) & (upper <= 1)).all()
    assert np.isfinite(results.risk)


def test_the_option_stays_with_the_model_through_saving_new_data_and_comparing(tmp_path):
    areas = survey(200)
    results = cf.CfModel(FORMULA, areas, family="binomial", fractional=True).fit()
    results.save(tmp_path / "fit")
    loaded = cf.load(tmp_path / "fit")
    assert "fractional counts" in str(loaded.summary())
    assert_allclose(loaded.predict(areas[:5]), fit(areas).fittedvalues[:5])
    assert_allclose(loaded.model.fit("linear").params, fit(areas, method="linear").params)
    ranking = cf.compare(FORMULA, areas, family="binomial", fractional=True)
    assert ranking.loc["anchored", "risk"] == pytest.approx(results.risk)
    with pytest.raises(cf.DataError, match="whole number"):
        loaded.model.fit(fractional=False)


def test_mistakes_are_caught():
    areas = survey(100)
    with pytest.raises(cf.DataError, match="fractional=True"):
        cf.fit(FORMULA, areas, family="binomial")
    with pytest.warns(cf.CfModelWarning) as caught:
        fit(areas, "p ~ 1 | n_eff")
    assert "seems to be a proportion" in str(caught[0].message)
    with pytest.raises(cf.FormulaError, match="effective sample size"):
        fit(areas, "p ~ x")
    with pytest.raises(cf.DataError, match="more than the effective sample size"):
        fit(areas, "100 * p * n_eff ~ x | n_eff")
    with pytest.raises(cf.OptionError, match="is for family='binomial'"):
        fit(areas, family="poisson")
    with pytest.raises(cf.OptionError, match="is for whole counts"):
        fit(areas, censored=(0, 4))
    with pytest.raises(cf.OptionError, match="fractional must be"):
        fit(areas, fractional="yes")
    with pytest.raises(cf.OptionError, match="fractional counts"):
        fit(areas).get_prediction().mgf(0.5)


def test_the_advice_on_suppressed_counts_can_be_followed():
    rng = np.random.default_rng(4)
    trials = rng.integers(20, 200, 400)
    data = pd.DataFrame({"k": rng.binomial(trials, rng.beta(4, 20, 400)), "n": trials}) / 1.3
    data["k"] = data["k"].where(data["k"] > 10)
    with pytest.warns(
        cf.CfModelWarning, match=r"leave out fractional=, and pass censored=\(0, 9\)"
    ):
        cf.fit("k ~ 1 | n", data, family="binomial", fractional=True)
    assert cf.fit("k ~ 1 | n", data.round(), family="binomial", censored=(0, 9)).nobs == 400
