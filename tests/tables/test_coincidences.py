"""A new row that equals a fitted one by chance is a new row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cfmodel as cf

FORMULA = "visits ~ s(clinic, bs='re')"


def patients(seed):
    clinic = np.arange(180) // 3
    rate = 4 * np.exp(np.random.default_rng(0).normal(0, 0.7, 60))[clinic]
    return pd.DataFrame({"clinic": clinic, "visits": np.random.default_rng(seed).poisson(rate)})


@pytest.fixture(scope="module")
def results():
    return cf.fit(FORMULA, patients(1), family="poisson")


@pytest.fixture(scope="module")
def as_new(results):
    """A new patient's estimate, by clinic and count."""
    grid = {"clinic": np.arange(60).repeat(40), "visits": np.tile(np.arange(40), 60)}
    return results.predict(grid).to_numpy().reshape(60, 40)


def test_one_more_visit_raises_a_new_estimate(as_new):
    assert (np.diff(as_new) > 0).all()


def test_next_years_counts_are_new_though_they_have_the_same_index(results, as_new):
    later = patients(2)
    assert (later.visits == patients(1).visits).any()
    assert_allclose(results.predict(later), as_new[later.clinic, later.visits])


@pytest.mark.parametrize("rows", [180, 50, 1])
@pytest.mark.parametrize("relabel", [False, True])
def test_fitted_rows_in_any_order_keep_their_answers(results, rows, relabel):
    some = patients(1).sample(rows, random_state=0)
    found = results.predict(some.reset_index(drop=relabel))
    assert_allclose(found, results.fittedvalues[some.index])


@pytest.mark.parametrize("relabel", [False, True])
def test_new_rows_below_the_fitted_ones_are_told_from_them(results, as_new, relabel):
    later = patients(2)
    found = results.predict(pd.concat([patients(1), later], ignore_index=relabel)).to_numpy()
    assert_allclose(found[:180], results.fittedvalues)
    assert_allclose(found[180:], as_new[later.clinic, later.visits])


def test_a_corrected_count_leaves_the_other_rows_fitted(results):
    edited = patients(1)
    edited.loc[0, "visits"] += 20
    assert_allclose(results.predict(edited)[1:], results.fittedvalues[1:])


def test_a_lone_row_is_known_by_its_name(as_new):
    named = patients(1).rename(index="patient {}".format)
    results, row = cf.fit(FORMULA, named, family="poisson"), named[:1]
    assert_allclose(results.predict(row), results.fittedvalues[:1])
    assert_allclose(results.predict(row.set_axis(["other"])), as_new[row.clinic, row.visits])


def test_totals_and_saved_fits_tell_new_rows_too(results, as_new, tmp_path):
    results.save(tmp_path / "fit")
    later = patients(2)
    total = cf.load(tmp_path / "fit").get_prediction(later).total().predicted_mean
    assert_allclose(total, as_new[later.clinic, later.visits].sum())


def test_new_data_on_dask_get_the_same_answers(results):
    dd = pytest.importorskip("dask.dataframe")
    both = pd.concat([patients(1), patients(2)], ignore_index=True)
    for table in (both[:180], both[180:], both):
        lazy = results.predict(dd.from_pandas(table, npartitions=3))
        assert_allclose(lazy.compute(), results.predict(table))


def test_incomplete_rows_and_empty_tables_pass(results, as_new):
    later = patients(2)
    found = results.predict(later.assign(clinic=later.clinic.where(later.index > 0)))
    assert np.isnan(found[0])
    assert_allclose(found[1:], as_new[later.clinic, later.visits][1:])
    assert results.predict(later[:0]).empty
