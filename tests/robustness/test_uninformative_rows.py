"""Rows that are exact, or that say nothing, get the right answer."""

import numpy as np
import pandas as pd
import pytest
from robustness.cases import (
    FAMILIES,
    PAIRS,
    REGRESSING,
    SHRINKING,
    VALUES,
    distance,
    fit,
    fit_noting,
    over,
    sane_frame,
    simulate,
)

import cfmodel as cf

EXACT = {"gaussian": 0.0, "gamma": np.inf}
VAGUE = {"gaussian": np.inf, "poisson": 0.0, "gamma": 0.0}


def with_rows(table, **values):
    """The table after five further rows, which have these values and unusual covariates."""
    extra = table[:5].assign(x=[-2.5, -1, 0, 1, 2.5], z=0.0, **values)
    return pd.concat([extra.set_axis(range(-5, 0)), table])


@over(PAIRS, *EXACT)
def test_exact_rows_are_returned_as_they_are(family, method):
    table, values = simulate(family), [0.0, 1e-7, 0.3, 40.0, 1e12]
    results = fit(with_rows(table, noise=EXACT[family], y=values), family, method)
    frame = results.summary_frame()
    assert frame[VALUES][:5].to_numpy().tolist() == [[y, 0, y, y] for y in values]
    assert results.nobs == len(table) + 5
    if method != "anchored":
        assert distance(frame[5:], fit(table, family, method).summary_frame()) < 1e-6


@pytest.mark.parametrize("family", EXACT)
def test_exact_rows_teach_the_default_its_prior(family):
    table = simulate(family, 300)
    noisy, exact = table[:6], table[6:].assign(y=table["truth"], noise=EXACT[family])
    results = fit(pd.concat([noisy, exact]), family, "anchored")
    assert results.params["z"] == pytest.approx(0.2, abs=0.05)
    assert results.bse["z"] < 0.03


@pytest.mark.parametrize("family", EXACT)
def test_an_exact_row_far_out_teaches_nothing(family):
    table = simulate(family)
    frame = fit(
        with_rows(table, noise=EXACT[family], y=1e300)[4:], family, "anchored"
    ).summary_frame()
    assert distance(frame[1:], fit(table, family, "anchored").summary_frame()) < 1e-6


def test_exact_rows_count_toward_the_three_that_the_default_needs():
    table = {"y": [1.0, 2, 3, 4], "se": [0, 0, 1, 1]}
    means = cf.fit("y ~ 1 | se**2", table).fittedvalues
    assert list(means[:2]) == [1, 2]
    assert 2 < means[2] < means[3] < 4
    with pytest.raises(cf.DataError, match="at least 3"):
        cf.fit("y ~ 1 | se**2", table, method="deconv")


@over(PAIRS, "gaussian")
def test_a_variance_that_is_only_rounding_error_counts_as_zero(family, method):
    table = simulate(family)
    results = fit(with_rows(table, noise=1e-40), family, method)
    assert (results.resid[:5] == 0).all()
    assert results.risk == pytest.approx(fit(with_rows(table, noise=0.0), family, method).risk)


@over(PAIRS)
def test_vague_rows_do_not_affect_the_fit(family, method):
    table = simulate(family)
    more = with_rows(table, noise=VAGUE[family], y=0.0 if family == "poisson" else 1e9)
    frame = fit(more, family, method).summary_frame()
    assert distance(frame[5:], fit(table, family, method).summary_frame()) < 1e-6


@over(REGRESSING)
def test_vague_rows_get_the_prior_at_their_covariates(family, method):
    table = with_rows(simulate(family, 2000), noise=VAGUE[family], y=0.0)
    frame = sane_frame(fit(table, family, method)).loc[-4:-2]
    link = frame if family == "gaussian" else np.log(frame)
    np.testing.assert_allclose(link["mean"], 0.5 * np.sin([-1, 0, 1]), atol=0.2)
    width = link["mean_ci_upper"] - link["mean_ci_lower"]
    np.testing.assert_allclose(width, 2 * 1.96 * 0.3, rtol=0.4)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_a_prior_vague_rows_could_be_anything(family):
    table = with_rows(simulate(family), noise=VAGUE[family], y=0.0)
    frame = fit(table, family, "mle").summary_frame()[:5]
    assert (frame["mean_ci_lower"] == (-np.inf if family == "gaussian" else 0)).all()
    assert (frame[["mean_se", "mean_ci_upper"]] == np.inf).all(axis=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_table_of_vague_rows_is_refused(family):
    with pytest.raises(cf.DataError, match="at least 3"):
        fit(simulate(family).assign(noise=VAGUE[family], y=0.0), family, "anchored")


@over(SHRINKING, "gamma")
@pytest.mark.parametrize("zero", [0.0, 3e-34])
def test_sample_variances_of_zero_are_moderated_and_harm_nobody(family, method, zero):
    table = simulate(family)
    results, notes = fit_noting(with_rows(table, y=zero), family, method)
    frame = sane_frame(results)
    assert frame["mean"][:5].between(0.1, 5).all()
    assert distance(frame[5:], fit(table, family, method).summary_frame()) < 1e-6
    assert "5 rows have a variance of exactly zero" in notes


def test_sample_variances_that_are_all_zero_are_refused():
    with pytest.raises(cf.DataError, match="responses of zero"):
        fit(simulate("gamma").assign(y=0.0), "gamma", "anchored")
