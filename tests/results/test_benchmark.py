"""Estimates that are moved to meet a known average."""

import numpy as np
import pandas as pd
import pytest
import simulated
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import cfmodel as cf


@pytest.fixture(scope="module")
def posteriors():
    fits = {
        f: cf.fit("y ~ x | noise", simulated.units(f, 60), family=f) for f in simulated.ALL_FAMILIES
    }
    return {family: results.get_prediction() for family, results in fits.items()}


WEIGHTS, BY = np.random.default_rng(0).lognormal(size=60), np.arange(60) % 3


def test_the_move_is_the_least_in_standard_deviations(posteriors):
    posterior = posteriors["gaussian"]
    mean, sd = posterior.predicted_mean.to_numpy(), posterior.se_mean.to_numpy()
    meets = optimize.LinearConstraint(WEIGHTS / WEIGHTS.sum(), 0.7, 0.7)
    best = optimize.minimize(
        lambda v: np.sum(((v - mean) / sd) ** 2), mean, constraints=meets, tol=1e-12
    )
    assert_allclose(posterior.benchmark(0.7, weights=WEIGHTS), best.x, atol=1e-4)


@pytest.mark.parametrize("family", simulated.ALL_FAMILIES)
@given(targets=st.lists(st.floats(0.01, 0.99), min_size=3, max_size=3))
def test_each_group_meets_its_target_within_the_range(posteriors, family, targets):
    targets = np.array(targets) * (1 if family == "binomial" else 20)
    moved = posteriors[family].benchmark(pd.Series(targets)[::-1], BY, WEIGHTS)
    assert_allclose(np.bincount(BY, moved * WEIGHTS) / np.bincount(BY, WEIGHTS), targets, 1e-10)
    assert family == "gaussian" or moved.between(0, 1 if family == "binomial" else np.inf).all()


def test_a_target_that_is_met_moves_nothing(posteriors):
    mean = posteriors["poisson"].predicted_mean
    assert_allclose(posteriors["poisson"].benchmark(mean.mean()), mean, 1e-12)


def test_exact_and_unweighted_rows_stay():
    data = simulated.units(n=60)
    data.loc[0, "noise"], data.loc[1, "y"] = 0, np.nan
    posterior = cf.fit("y ~ x | noise", data).get_prediction()
    moved = posterior.benchmark(2, weights=~data.index.isin([1, 2]))
    assert_allclose(moved[:3], posterior.predicted_mean[:3])
    assert moved.drop([1, 2]).mean() == pytest.approx(2)
    with pytest.raises(cf.DataError, match="no estimate for row 1"):
        posterior.benchmark(2)
    with pytest.raises(cf.DataError, match="as the units are exact"):
        posterior.benchmark(2, weights=data.index == 0)


def test_averages_can_be_benchmarked(posteriors):
    moved = posteriors["binomial"].average(BY).benchmark(0.999)
    assert moved.mean() == pytest.approx(0.999)
    assert moved.max() < 1


@pytest.mark.parametrize(
    ("target", "by", "message"),
    [
        (35, None, "must lie between 0 and 1"),
        ([0.5, 0.5, 0], BY, "target for 2 cannot be reached"),
        ([0.5, 0.5], BY, "one number, or 3"),
        ({0: 0.5, "1": 0.5, 2: 0.5}, BY, "no figure for 1"),
        (np.nan, None, "missing or infinite"),
        ("half", None, "must be a number"),
    ],
)
def test_bad_targets_are_refused(posteriors, target, by, message):
    with pytest.raises(cf.CfModelError, match=message):
        posteriors["binomial"].benchmark(target, by)
