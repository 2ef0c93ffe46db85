"""family="binomial", from the table to the results."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from robustness.cases import coverage, distance, fit_noting, sane_frame
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import cfmodel as cf

shrinking = pytest.mark.parametrize("method", ["anchored", "linear"])


def rates(centre=0.8, size=20, rows=600, trials=None):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    n = np.ceil(rng.lognormal(2.5, 1, rows)) if trials is None else np.full(rows, trials)
    a = size * special.expit(centre + 0.4 * x)
    truth = rng.beta(a, size - a)
    k = rng.binomial(n.astype(int), truth)
    return pd.DataFrame({"k": k, "n": n, "x": x, "truth": truth, "oracle": (a + k) / (size + n)})


def fit(table, method="anchored", formula="k ~ x | n"):
    return fit_noting(table, "binomial", method, formula)[0]


@shrinking
@pytest.mark.parametrize(("centre", "size"), [(-4, 80), (1.4, 20), (-0.7, 0.8)])
def test_rare_common_and_u_shaped_rates(method, centre, size):
    table = rates(centre, size)
    results = fit(table, method)
    frame = sane_frame(results)
    ours, best, raw = (
        table.n @ (rate - table.truth) ** 2
        for rate in (frame["mean"], table.oracle, table.k / table.n)
    )
    assert ours < 1.1 * best
    assert 0.91 < coverage(frame, table) < 0.985
    assert results.risk == pytest.approx(ours / raw, abs=3 * results.risk_se + 0.05)


@pytest.mark.parametrize(("centre", "size"), [(-2, 30), (0.5, 2)])
def test_linear_is_beta_binomial_regression(centre, size):
    table = rates(centre, size)

    def shapes(theta):
        return np.exp(theta[2]) * special.expit(np.outer([1, -1], theta[0] + theta[1] * table.x))

    def objective(theta):
        return -stats.betabinom.logpmf(table.k, table.n, *shapes(theta)).sum()

    best = optimize.minimize(objective, [centre, 0.4, np.log(size)], tol=1e-5).x
    results, (a, b) = fit(table, "linear"), shapes(best)
    np.testing.assert_allclose(results.params[:2], best[:2], atol=1e-4)
    np.testing.assert_allclose(results.fittedvalues, (a + table.k) / (a + b + table.n), atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, objective))))
    np.testing.assert_allclose(results.bse[:2], errors[:2], rtol=0.1)


def test_mle_has_exact_limits():
    table = pd.DataFrame({"k": [0, 1, 0, 3, 9, 0], "n": [1, 1, 9, 9, 9, 0]})
    frame = fit(table, "mle", "k ~ 1 | n").summary_frame(alpha=0.1)
    exact = [stats.binomtest(k, n).proportion_ci(0.9) for k, n in table.to_numpy()[:5]]
    np.testing.assert_allclose(frame.iloc[:, 2:], [*exact, (0, 1)], atol=1e-10)
    np.testing.assert_array_equal(frame["mean"], table.k / table.n)


@shrinking
def test_swapping_successes_and_failures_mirrors_the_answer(method):
    table = rates(rows=200)
    frame, mirrored = (
        fit(t, method).summary_frame() for t in (table, table.assign(k=table.n - table.k))
    )
    np.testing.assert_allclose(1 - mirrored.iloc[:, [0, 3, 2]], frame.iloc[:, [0, 2, 3]], atol=1e-5)


@shrinking
@pytest.mark.parametrize("share", [0, 1])
def test_no_successes_or_no_failures_at_all(method, share):
    table = rates(rows=100)
    frame = sane_frame(fit(table.assign(k=share * table.n), method))
    assert (frame <= 1).all(axis=None)
    assert np.abs(frame["mean"] - share).median() < 10 / table.n.sum()
    if method == "anchored":  # the regression's spread has no estimate here, and it says so
        assert (frame.mean_ci_upper - frame.mean_ci_lower).median() > 0.5 / table.n.sum()


@shrinking
def test_one_trial_each_gives_a_regression_and_admits_the_unknown_spread(method):
    table = rates(rows=800, trials=1)
    results, notes = fit_noting(table, "binomial", method, "k ~ x")
    assert "single trial" in notes
    assert results.params["x"] == pytest.approx(0.4, abs=0.2)
    assert np.isnan(results.risk)
    assert sane_frame(results)["mean"].mean() == pytest.approx(table.k.mean(), abs=0.02)


@shrinking
def test_a_row_without_trials_gets_the_prior(method):
    table = rates()
    results = fit(pd.concat([table, pd.DataFrame({"k": [0], "n": [0], "x": [1.0]}, [-1])]), method)
    assert results.fittedvalues[-1] == pytest.approx(special.expit(1.2), abs=0.03)
    assert distance(results.summary_frame()[:-1], fit(table, method).summary_frame()) < 1e-6


def test_a_common_event_among_rare_ones_and_a_trillion_trials():
    table = rates(-5, 400)
    clean = fit(table).fittedvalues
    table.loc[:2, ["k", "n"]] = [(150, 200), (200, 200), (7 * 10**9, 10**12)]
    frame = sane_frame(fit(table))
    np.testing.assert_allclose(frame["mean"][:3], [0.75, 1, 0.007], rtol=0.02)
    assert frame.mean_se[2] == pytest.approx(np.sqrt(0.007 * 0.993 / 1e12), rel=1e-3)
    assert np.median(np.abs(frame["mean"] / clean - 1)) < 0.15


def test_saved_fits_dask_and_compare(tmp_path):
    table = rates(rows=200)
    results = fit(table)
    results.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        cf.load(tmp_path / "fit").summary_frame(), results.summary_frame()
    )
    lazy = fit(dd.from_pandas(table, npartitions=2)).summary_frame().compute()
    assert distance(lazy, results.summary_frame()) < 1e-6
    ranking = cf.compare("k ~ x | n", table, family="binomial")
    assert (len(ranking), ranking.index[-1]) == (3, "mle")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(k / n) ~ 1 | n", "not a whole number.*not a proportion"),
        ("k ~ 1 | n - k", "more than the number of trials.*successes plus failures"),
        ("k ~ 1", "With no |, a row is one trial"),
        ("k ~ 1 | n + 0.5", "whole number of trials"),
        ("I(k - n) ~ 1 | n", "negative"),
    ],
)
def test_impossible_rows_are_refused(formula, message):
    with pytest.raises(cf.DataError, match=message.replace("|", r"\|")):
        fit(rates(rows=30), formula=formula)


@pytest.mark.parametrize("method", ["paper", "deconv", "ebcf"])
def test_other_methods_name_those_that_suit(method):
    with pytest.raises(cf.OptionError, match="anchored, linear, mle"):
        fit(rates(rows=30), method)
