"""Tables that withhold their small counts."""

import re
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from robustness.cases import coverage, distance, fit_noting, sane_frame

import cfmodel as cf

FORMULA = "shown ~ x | people"
each_family = pytest.mark.parametrize("family", ["poisson", "binomial"])


def counties(low=0, high=9, rows=1000):
    rng = np.random.default_rng(0)
    people, x = np.ceil(rng.lognormal(10.2, 1.4, rows)), rng.normal(size=rows)
    truth = rng.gamma(10, 1.5e-5, rows) * np.exp(0.2 * x)
    deaths = rng.poisson(people * truth)
    shown = np.where((low <= deaths) & (deaths <= high), np.nan, deaths)
    return pd.DataFrame(
        {"shown": shown, "deaths": deaths, "people": people, "x": x, "truth": truth}
    )


@each_family
def test_censoring_removes_the_bias_and_serves_every_row(family):
    table = counties()
    results = cf.fit(FORMULA, table, family=family, censored=(0, 9))
    frame = sane_frame(results)
    for rows in (table.shown.isna(), table.shown.notna()):
        assert frame["mean"][rows].mean() == pytest.approx(table.truth[rows].mean(), rel=0.04)
        assert coverage(frame[rows], table[rows]) > 0.91
    assert results.resid.isna().equals(table.shown.isna())
    assert "censored" in str(results.summary())


@each_family
def test_a_range_of_one_count_is_that_count(family):
    table = counties(2, 2, 300)
    censored = cf.fit(FORMULA, table, family=family, censored=(2, 2))
    whole = cf.fit("deaths ~ x | people", table, family=family, correction=False)
    assert distance(censored.summary_frame(), whole.summary_frame()) < 1e-3


def test_new_rows_saved_fits_dask_and_row_order(tmp_path):
    table = counties(rows=200)
    table.loc[0, ["shown", "x"]] = np.nan, 1e6

    def fit(data):
        return fit_noting(data, "poisson", "anchored", FORMULA, censored=(0, 9))[0]

    results = fit(table)
    expected = results.summary_frame()
    # A row that is far out has only its own range to go by.
    assert (expected.mean_ci_lower[0], np.isnan(expected["mean"][0])) == (0, True)
    assert expected.mean_ci_upper[0] * table.people[0] == pytest.approx(17.0848, rel=1e-5)
    results.save(tmp_path / "fit")
    for frame in (
        cf.load(tmp_path / "fit").summary_frame(),
        results.get_prediction(table).summary_frame(),
        fit(dd.from_pandas(table, npartitions=3)).summary_frame().compute(),
        fit(table[::-1]).summary_frame()[::-1],
    ):
        pd.testing.assert_frame_equal(frame, expected, rtol=1e-5)


@each_family
@pytest.mark.parametrize(("low", "high"), [(0, 9), (1, 4), (0, 0)])
def test_without_the_option_the_warning_names_the_range(family, low, high):
    with pytest.warns(cf.CfModelWarning, match=rf"censored=\({low}, {high}\)"):
        cf.fit(FORMULA, counties(low, high, 400), family=family, method="linear")


@pytest.mark.parametrize("scale", [1, 30, 1000])
def test_responses_missing_at_random_draw_no_warning(scale):
    table, rng = counties(rows=400), np.random.default_rng(1)
    table["people"] *= scale
    table["shown"] = np.where(
        rng.random(400) < 0.5, np.nan, rng.poisson(table.people * table.truth)
    )
    assert not fit_noting(table, "poisson", "linear", FORMULA)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censored": 9}, r"as in \(0, 9\)"),
        ({"censored": (9, 0)}, "greatest count"),
        ({"censored": (0, np.inf)}, "greatest count"),
        ({"censored": (-1, 9)}, "least count"),
        ({"censored": (0, 9), "method": "linear"}, "anchored"),
        ({"censored": (0, 9), "family": "gaussian"}, "suppressed counts"),
    ],
)
def test_what_makes_no_sense_is_refused(options, message):
    with pytest.raises(cf.OptionError, match=message):
        cf.fit(FORMULA, counties(rows=30), **{"family": "poisson", **options})


def test_a_range_beyond_the_trials_is_refused():
    table = {"k": [np.nan, 6, 7, 8], "n": [2, 10, 10, 10]}
    with pytest.raises(cf.DataError, match="n is too small for a censored count of 3"):
        cf.fit("k ~ 1 | n", table, family="binomial", censored=(3, 5))


def banded():
    """Half of the counties hide 0 to 4, and the others 0 to 9 and 10 to 19 apart."""
    table = counties(rows=400)
    coarse = table.index % 2 == 1
    low = np.where(coarse, table.deaths // 10 * 10, 0)
    hidden = table.deaths < np.where(coarse, 20, 5)
    ends = {"low": np.where(hidden, low, np.nan), "high": low + np.where(coarse, 9, 4)}
    return table.assign(shown=table.deaths.mask(hidden), **ends)


@each_family
def test_a_range_may_vary_by_row(family, tmp_path):
    table = banded()
    results = cf.fit(FORMULA, table, family=family, censored=("low", "high"))
    frame = sane_frame(results)
    for ends in ((0, 4), (0, 9), (10, 19)):
        rows = table[(table.low == ends[0]) & (table.high == ends[1])]
        fixed = replace(results._fit, censoring=ends)
        units = results.model._table.design.evaluate(rows, censored=True)[0]
        np.testing.assert_allclose(frame["mean"][rows.index], fixed.distribution(units).mean)
    results.save(tmp_path / "fit")
    lazy = dd.from_pandas(table, npartitions=3)
    pd.testing.assert_series_equal(
        cf.load(tmp_path / "fit").predict(lazy).compute(), results.fittedvalues
    )
    assert results.predict(table[["x"]]).notna().all()


def test_a_blank_without_a_range_is_missing():
    table = banded()
    table.loc[(row := table.people.idxmax()), "shown"] = np.nan
    results = cf.fit(FORMULA, table, family="poisson", censored=("low", "high"))
    assert table.index[results.fittedvalues.isna()].tolist() == [row]


@pytest.mark.parametrize(
    ("high", "message"), [(2.5, "high is not a count"), (3, "range empty"), (999, "wider than 200")]
)
def test_a_bad_range_in_a_row_is_refused(high, message):
    with pytest.raises(cf.DataError, match=message):
        cf.fit(FORMULA, banded().assign(high=high), family="poisson", censored=("low", "high"))


def test_a_model_that_lacks_the_ranges_columns_says_how_to_fit():
    with pytest.raises(cf.OptionError, match="one step"):
        cf.CfModel(FORMULA, banded(), family="poisson").fit(censored=(0, "high"))


@each_family
@pytest.mark.parametrize("count", [1, 12])
def test_blanks_in_large_counties_are_named_as_missing(family, count):
    table = counties()
    rows = table.people.nlargest(2 * count).index[::2]
    table.loc[rows, "shown"] = np.nan
    with pytest.warns(cf.CfModelWarning, match="missing and not suppressed") as caught:
        cf.fit(FORMULA, table, family=family, censored=(0, 9))
    named = re.search(r"blank in (?:row |\d+ rows \()([\d, ]+)", str(caught[0].message))[1]
    named = set(map(int, re.findall(r"\d+", named)))
    assert named <= set(rows)
    assert len(named) == min(count, 5)


@each_family
def test_the_prior_is_there_when_zeros_are_shown(family):
    results = cf.fit(FORMULA, counties(1, 9, 300), family=family, censored=(1, 9))
    assert results.predict({"x": [0.0]}).iloc[0] == pytest.approx(1.5e-4, rel=0.1)
