"""Outliers, extrapolation, extreme noise and the absence of signal."""

import numpy as np
import pytest
from robustness.cases import (
    FAMILIES,
    PAIRS,
    SHRINKING,
    coverage,
    distance,
    error,
    fit,
    fit_noting,
    observe,
    over,
    relative_error,
    sane_frame,
    simulate,
)


def with_outlier(table, family, errors):
    """The first row's estimate is put this many standard errors above its truth."""
    table, (truth, noise) = table.copy(), table.loc[0, ["truth", "noise"]]
    if family == "gaussian":
        y = raw = truth + errors * np.sqrt(noise)
    elif family == "poisson":
        y = np.round(truth * noise + errors * np.sqrt(truth * noise))
        raw = y / noise
    else:
        y = raw = truth * (1 + errors * np.sqrt(2 / noise))
    table.loc[0, ["y", "raw"]] = y, raw
    return table


def harm(family, method, table, spoilt):
    """The spoilt fit's first estimate, its error on the other rows over a clean fit's, notes."""
    results, notes = fit_noting(spoilt, family, method)
    after, before = sane_frame(results)["mean"], fit(table[1:], family, method).fittedvalues
    return after[0], error(family, after[1:], table[1:]) / error(family, before, table[1:]), notes


@over(PAIRS)
def test_an_estimate_a_million_errors_out(family, method):
    table = simulate(family)
    spoilt = with_outlier(table, family, 1e6)
    estimate, ratio, notes = harm(family, method, table, spoilt)
    assert estimate == pytest.approx(spoilt["raw"][0], rel=1e-6)
    assert ratio < 1.05
    assert method == "mle" or "1 row has" in notes


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("errors", [30, 100, 1000])
def test_nearer_outliers_under_the_default_method(family, errors):
    kept, ratios = [], []
    for seed in range(3):
        table = simulate(family, seed=seed)
        spoilt = with_outlier(table, family, errors)
        estimate, ratio, _ = harm(family, "anchored", table, spoilt)
        kept.append(estimate / spoilt["raw"][0])
        ratios.append(ratio)
    # A sample variance's error grows with it, so half of it is still within two errors.
    np.testing.assert_allclose(kept, 1, atol=0.5 if family == "gamma" else 0.05)
    assert np.mean(ratios) < 1.05


@over(SHRINKING)
@pytest.mark.parametrize("column", ["x", "z"])
def test_one_wild_covariate(family, method, column):
    table = simulate(family)
    spoilt = table.copy()
    spoilt.loc[0, column] = -999_999
    estimate, ratio, notes = harm(family, method, table, spoilt)
    assert estimate == pytest.approx(table["raw"][0])
    assert ratio < 1.05
    assert "far beyond" in notes


@over(SHRINKING)
def test_far_from_the_fitted_covariates_a_unit_keeps_its_own_estimate(family, method):
    table = simulate(family)
    new = table[:6].assign(x=[50, -50, 1e3, -1e9, 1e30, 1e300])
    frame = sane_frame(fit(table, family, method), new)
    assert distance(frame, fit(table, family, "mle").get_prediction(new).summary_frame()) < 0.5


@over(SHRINKING)
def test_a_precise_new_unit_beyond_all_the_fitted_ones_keeps_its_estimate(family, method):
    table = simulate(family)
    y, noise = {"gaussian": (12, 1e-3), "poisson": (20_000, 1000), "gamma": (20, 20_000)}[family]
    estimate = fit(table, family, method).predict(table[:1].assign(y=y, noise=noise))[0]
    assert estimate == pytest.approx(12 if family == "gaussian" else 20, rel=0.03)


@over(SHRINKING)
def test_noise_over_many_orders_of_magnitude(family, method):
    powers = {"gaussian": (-6, 6), "poisson": (-3, 3), "gamma": (0, 12)}[family]
    noise = 10 ** np.random.default_rng(1).uniform(*powers, 600)
    table = observe(family, simulate(family, 600).assign(noise=noise))
    results, notes = fit_noting(table, family, method)
    frame, gave_up = sane_frame(results), "Use the default method" in notes
    assert relative_error(family, frame["mean"], table) < (1.5 if gave_up else 1)
    assert coverage(frame, table) > (0.75 if gave_up else 0.85)


@over(SHRINKING)
def test_pure_noise_is_shrunk_away(family, method):
    table = observe(family, simulate(family).assign(truth=1.0))
    frame = sane_frame(fit_noting(table, family, method)[0])
    assert relative_error(family, frame["mean"], table) < (0.25 if method == "paper" else 0.12)
    assert coverage(frame, table) > 0.9


@over(PAIRS)
def test_a_constant_response_stays_put(family, method):
    table = simulate(family).assign(y=3.0, truth=3.0)
    results, _ = fit_noting(table.assign(noise=1) if family == "poisson" else table, family, method)
    frame = sane_frame(results)
    np.testing.assert_allclose(frame["mean"], 3, rtol=0.05)
    assert coverage(frame, table) == 1
    assert abs(results.risk) < 3


@over(SHRINKING, "gaussian")
@pytest.mark.parametrize("variance", [1e8, 1e300])
def test_one_enormous_variance(family, method, variance):
    table = simulate(family)
    spoilt = table.copy()
    spoilt.loc[0, ["y", "noise"]] = np.sqrt(variance), variance
    estimate, ratio, _ = harm(family, method, table, spoilt)
    assert abs(estimate) < 1
    assert ratio < (1.2 if method == "ebcf" else 1.05)  # its folds are drawn afresh
