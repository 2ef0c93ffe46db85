"""The plots, the summary and the comparison for successes, censored counts and Student's t."""

import functools
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf
from cfmodel._report.figures import intervals, prior, units

CASES = {
    "binomial": ("wins ~ x | n", {"family": "binomial"}),
    "censored binomial": ("some_wins ~ x | n", {"family": "binomial", "censored": (1, 5)}),
    "censored poisson": ("some_cases ~ x | n", {"family": "poisson", "censored": (0, 5)}),
    "t": ("y ~ x | s2 | 4", {}),
    "t with nulls": ("sparse ~ x | s2 | 4", {"null": 0}),
}


@functools.cache
def table():
    rng = np.random.default_rng(0)
    x, n = rng.uniform(-1, 1, 300), rng.integers(2, 60, 300)
    link, v = x + rng.normal(0, 0.5, 300), 0.3 * 8 / rng.chisquare(8, 300)
    wins = pd.Series(rng.binomial(n, special.expit(link)))
    cases = pd.Series(rng.poisson(0.2 * n * np.exp(link)))
    noise = rng.normal(0, np.sqrt(v))
    return pd.DataFrame({"x": x, "n": n, "wins": wins, "cases": cases}).assign(
        some_wins=wins.mask(wins.between(1, 5)),
        some_cases=cases.mask(cases <= 5),
        y=link + noise,
        sparse=rng.normal(0, 3, 300) * (rng.random(300) < special.expit(3 * x - 1)) + noise,
        s2=v * rng.chisquare(4, 300) / 4,
    )


@functools.cache
def fit(case):
    formula, options = CASES[case]
    return cf.fit(formula, table(), **options)


def figure_of(compose, case, **options):
    return compose(fit(case)._fit, fit(case)._rows(None), **options)


@pytest.mark.parametrize("case", CASES)
def test_every_plot_is_drawn(case):
    from matplotlib.figure import Figure

    figure, results = Figure(), fit(case)
    for name, ax in zip(("shrinkage", "ma", "intervals"), figure.subplots(3), strict=True):
        assert np.isfinite(getattr(results, f"plot_{name}")(ax=ax).dataLim.bounds).all()
    figure.savefig(io.BytesIO(), dpi=20)
    shrunk = [each.at["y"] for each in figure_of(units.ma_figure, case).layers[1:3] if each.key]
    assert_allclose(np.sort(np.concatenate(shrunk)), np.sort(results.fittedvalues))
    if case == "binomial":
        assert_allclose(
            figure_of(units.score_figure, case).layers[0].at["y"], results.score_function()
        )
    else:
        with pytest.raises(cf.OptionError, match="Tweedie"):
            results.plot_score()


@pytest.mark.parametrize("case", CASES)
def test_a_true_model_passes_the_checks(case):
    assert stats.kstest(figure_of(prior.qq_figure, case).data["residual"], "norm").pvalue > 0.01
    shares = figure_of(prior.prior_figure, case).data
    assert np.abs(np.cumsum(shares["observed"] - shares["marginal"])).max() < 0.06
    assert shares["observed"].sum() > 0.97


def test_censored_rows_are_spread_where_their_counts_were():
    bars, data = figure_of(prior.prior_figure, "censored poisson").layers[1].at, table()
    edges = np.r_[bars["x"], bars["xend"][-1]]
    hidden = (data.cases / data.n)[data.some_cases.isna()]
    truth = np.histogram(hidden, edges)[0] / len(data)
    assert np.abs(np.cumsum(bars["yend"] * np.diff(edges) - truth)).max() < 0.04


def test_a_censored_raw_interval_spans_its_range():
    drawn = figure_of(intervals.intervals_figure, "censored poisson", which="lowest", top=5)
    exposure = table().n[drawn.positions]
    assert np.isnan(drawn.data["raw"]).all()
    assert_allclose(
        [drawn.data["raw_lower"], drawn.data["raw_upper"]],
        [0 * exposure, stats.gamma.ppf(0.975, 6) / exposure],
    )


def test_a_raw_interval_is_students():
    drawn = figure_of(intervals.intervals_figure, "t", top=5)
    rows = table().iloc[drawn.positions]
    assert_allclose(
        [drawn.data["raw_lower"], drawn.data["raw_upper"]],
        stats.t.interval(0.95, 4, rows.y, np.sqrt(rows.s2)),
    )


def test_the_odds_of_a_null_follow_the_covariate():
    x, effect = fit("t with nulls").plot_partial("x", part="null").lines[0].get_data()
    slope = fit("t with nulls").params["null:x"]
    assert_allclose(effect, slope * (x - table().x.mean()), atol=1e-9)
    assert slope < -1
    assert fit("t").plot_partial("x", part="null").get_ylabel().endswith("spike at the centre")


@pytest.mark.parametrize("case", CASES)
def test_the_summary_and_the_comparison_use_every_row(case):
    (formula, options), text = CASES[case], str(fit(case).summary())
    assert re.search(r"No. observations: +300\n", text)
    assert not re.search(r"\b(nan|inf)\b", text)
    ranking = cf.compare([formula, formula.replace("~ x", "~ 1")], table(), **options)
    assert ranking.index[0] == (formula, "anchored")
    assert ranking.risk.iloc[0] == pytest.approx(fit(case).risk)


def test_a_model_can_be_fitted_with_its_censored_rows_and_without():
    formula, options = CASES["censored poisson"]
    model = cf.CfModel(formula, table(), family="poisson")
    curved = cf.CfModel("some_cases ~ s(x, k=K) | n", table(), family="poisson", context={"K": 5})
    assert curved.fit(censored=(0, 5)).nobs == 300
    results = model.fit(censored=options["censored"])
    assert results.fittedvalues.equals(fit("censored poisson").fittedvalues)
    assert results.predict(table()).equals(results.fittedvalues)
    assert cf.fit(formula, table(), missing="raise", **options).nobs == 300
    assert results.model.fit("mle").nobs == model.fit("mle").nobs == table().some_cases.count()


def test_an_unrelated_covariate_does_not_win_or_lose_surely():
    data = table().assign(junk=np.random.default_rng(1).normal(size=300))
    for case in ("t", "censored poisson"):
        formula, options = CASES[case]
        ranking = cf.compare([formula, formula.replace("~ x", "~ x + junk")], data, **options)
        assert ranking.gap.iloc[1] < 2 * ranking.gap_se.iloc[1]
