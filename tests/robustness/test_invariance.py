"""What must not change the answer."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from robustness.cases import FAMILIES, PAIRS, distance, fit, over, simulate

import cfmodel as cf


@cache
def reference(family, method):
    table = simulate(family)
    # Two groups, so that the default method has a correction to make.
    table = simulate(family, shift=np.where(table.index % 2, 1.5, 0))
    return table, fit(table, family, method)


def rescaled(table, family, factor):
    """The same study, in units that multiply the parameter by `factor`."""
    if family == "poisson":
        return table.assign(noise=table["noise"] / factor)
    noise = table["noise"] * (factor**2 if family == "gaussian" else 1)
    return table.assign(y=table["y"] * factor, noise=noise)


@over(PAIRS)
@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_units_of_the_response_or_exposure(family, method, factor):
    table, expected = reference(family, method)
    results = fit(rescaled(table, family, factor), family, method)
    assert distance(results.summary_frame() / factor, expected.summary_frame()) < 1e-5
    assert results.risk == pytest.approx(expected.risk, abs=1e-5)
    if family == "gaussian":
        lfsr = results.get_prediction().lfsr()
        np.testing.assert_allclose(lfsr, expected.get_prediction().lfsr(), rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("factor", [1e-150, 1e150])
def test_units_beyond_floating_point_are_refused(family, factor):
    table = simulate(family, 30)
    for data, name in (
        (rescaled(table, family, factor), "The"),
        (table.assign(z=factor * table.z), "z"),
    ):
        with pytest.raises(cf.DataError, match=f"^{name} .* Rescale it"):
            fit(data, family, "anchored")


@over(PAIRS, "gaussian")
def test_origin_of_the_response(family, method):
    table, expected = reference(family, method)
    moved = fit(table.assign(y=table["y"] + 1e6), family, method).fittedvalues
    np.testing.assert_allclose(moved - 1e6, expected.fittedvalues, atol=1e-5)


@over(PAIRS)
def test_units_and_origins_of_covariates(family, method):
    table, expected = reference(family, method)
    other = table.assign(x=table["x"] * 1e9 + 3e10, z=(table["z"] + 1e5) * 1e-9)
    assert distance(fit(other, family, method).summary_frame(), expected.summary_frame()) < 1e-5


@over(PAIRS)
def test_row_order(family, method):
    table, expected = reference(family, method)
    shuffled = table.sample(frac=1, random_state=0)
    frame = fit(shuffled, family, method).summary_frame()
    assert frame.index.equals(shuffled.index)
    assert distance(frame.sort_index(), expected.summary_frame()) < 1e-6


@over(PAIRS)
def test_training_rows_given_as_new_data(family, method):
    table, results = reference(family, method)
    expected = results.summary_frame()
    again = results.get_prediction(table.copy()).summary_frame()
    pd.testing.assert_frame_equal(again, expected, check_exact=True)
    for rows in ([7], [30, 2, 2, 11]):
        some = results.get_prediction(table.loc[rows]).summary_frame()
        assert distance(some, expected.loc[rows]) < 1e-6


@over(PAIRS)
def test_no_new_rows_give_no_results(family, method):
    table, results = reference(family, method)
    frame = results.get_prediction(table[:0]).summary_frame()
    assert frame.shape == (0, results.summary_frame().shape[1])


@settings(max_examples=12)
@given(st.sampled_from(FAMILIES), st.integers(0, 10**6), st.floats(-9, 9), st.floats(-9, 9))
def test_all_changes_at_once_with_a_joint_smooth(family, seed, y_power, x_power):
    table, formula = simulate(family, 120, seed), "y ~ s(x, z) | noise"
    other = rescaled(table, family, 10**y_power).assign(x=table["x"] * 10**x_power)[::-1]
    frame = fit(other, family, "anchored", formula).summary_frame()[::-1] / 10**y_power
    assert distance(frame, fit(table, family, "anchored", formula).summary_frame()) < 1e-4
