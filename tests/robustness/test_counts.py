"""Counts that are rare, huge or too regular."""

import numpy as np
import pytest
from robustness.cases import (
    SHRINKING,
    coverage,
    fit,
    fit_noting,
    observe,
    over,
    relative_error,
    sane_frame,
    simulate,
)

import cfmodel as cf

each_method = over(SHRINKING, "poisson")


@each_method
def test_mostly_zeros(family, method):
    table = simulate(family, 2000)
    table = observe(family, table.assign(truth=table["truth"] / 100))
    results, notes = fit_noting(table, family, method)
    frame = sane_frame(results)
    assert relative_error(family, frame["mean"], table) < 0.15
    assert coverage(frame, table) > 0.85 or "spread is estimated as zero" in notes
    cases = frame["mean"] @ table["noise"]
    assert cases == pytest.approx(table["y"].sum(), rel=0.3) or "is biased" in notes


@each_method
@pytest.mark.parametrize("cases", [0, 1])
def test_hardly_any_cases(family, method, cases):
    table = simulate(family).assign(y=0.0)
    table.loc[3, "y"] = cases
    frame = sane_frame(fit_noting(table, family, method)[0])
    # The rate that would give one case in the whole table cannot be ruled out.
    one_case = 1 / table["noise"].sum()
    assert frame["mean_ci_upper"].median() > one_case
    assert frame["mean"].median() < 10 * one_case
    assert (frame["mean"] <= frame["mean_ci_upper"]).all()


@each_method
def test_a_zero_among_ordinary_counts_has_a_plausible_lower_limit(family, method):
    table = simulate(family, 60)
    table.loc[:1, "y"] = 0
    assert (sane_frame(fit_noting(table, family, method)[0])["mean_ci_lower"] > 1e-6).all()


@each_method
@pytest.mark.parametrize("power", [1, 0.001])
def test_counts_in_the_millions(family, method, power):
    table = simulate(family)
    table = observe(family, table.assign(truth=1e6 * table["truth"] ** power))
    frame = sane_frame(fit_noting(table, family, method)[0])
    # The smaller power leaves rates that differ by less than their sampling error.
    worth_shrinking = power < 1 and method != "paper"
    assert relative_error(family, frame["mean"], table) < (0.6 if worth_shrinking else 1.05)
    assert coverage(frame, table) > 0.9


@each_method
def test_less_spread_than_poisson(family, method):
    counts = np.random.default_rng(1).binomial(10, 0.8, 400)
    table = simulate(family).assign(y=counts, raw=counts, noise=1.0, truth=8.0)
    frame = sane_frame(fit_noting(table, family, method)[0])
    assert frame["mean"].mean() == pytest.approx(counts.mean(), rel=0.02)
    assert frame["mean"].std() < 0.25 * counts.std()
    assert coverage(frame, table) > 0.95


@each_method
def test_a_group_without_cases(family, method):
    table = simulate(family).assign(group=np.arange(400) % 4)
    empty = table["group"] == 0
    table.loc[empty, "y"] = 0
    frame = sane_frame(fit_noting(table, family, method, "y ~ x + z + C(group) | noise")[0])
    assert frame["mean"][empty].mean() < (0.4 if method == "deconv" else 0.1)
    assert relative_error(family, frame["mean"][~empty], table[~empty]) < 1


def test_the_published_score_says_when_small_counts_bias_it():
    rates = np.random.default_rng(1).lognormal(-2, 1, 10_000)
    table = observe("poisson", simulate("poisson", 10_000).assign(truth=rates, noise=1.0))
    with pytest.warns(cf.CfModelWarning, match="is biased"):
        results = fit(table, "poisson", "paper", "y ~ 1")
    assert results.fittedvalues.sum() != pytest.approx(table["y"].sum(), rel=0.25)


@pytest.mark.parametrize(
    ("y", "exposure", "message"),
    [
        (-1, 1, "y is negative"),
        (2.5, 1, "y is not a whole number"),
        (2, 0, "noise is zero although there are cases"),
        (2, -1, "noise is negative"),
        (2, np.inf, "noise is infinite"),
    ],
)
def test_impossible_rows_are_refused(y, exposure, message):
    table = simulate("poisson")
    results = fit(table, "poisson", "mle")
    table.loc[17, ["y", "noise"]] = y, exposure
    with pytest.raises(cf.DataError, match=f"{message}.*17"):
        fit(table, "poisson", "anchored")
    with pytest.raises(cf.DataError, match=f"{message}.*17"):
        results.predict(table)
