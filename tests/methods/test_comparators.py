import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import stats

import cfmodel as cf


def test_raw_estimates_get_wald_intervals():
    data = simulated.units(n=30)
    frame = cf.fit("y ~ x | noise", data, method="mle").summary_frame(0.1)
    exact = stats.norm(data.y, np.sqrt(data.noise))
    assert_allclose(frame.iloc[:, :4].T, [data.y, exact.std(), *exact.interval(0.9)])
    assert_allclose(frame.lfsr, np.minimum(exact.cdf(0), exact.sf(0)))


def test_raw_rates_get_exact_poisson_limits():
    data = simulated.units("poisson", 100)
    frame = cf.fit("y ~ x | noise", data, family="poisson", method="mle").summary_frame(0.1)
    low, high, some = frame.mean_ci_lower * data.noise, frame.mean_ci_upper * data.noise, data.y > 0
    assert_allclose(frame["mean"], data.y / data.noise)
    assert_allclose(stats.poisson.cdf(data.y, high), 0.05)
    assert_allclose(stats.poisson.sf(data.y - 1, low)[some], 0.05)
    assert set(low[~some]) == {0}


def test_raw_variances_get_chi_square_limits():
    data = simulated.units("gamma", 30)
    frame = cf.fit("y ~ x | noise", data, family="gamma", method="mle").summary_frame(0.1)
    assert_allclose(frame["mean"], data.y)
    assert_allclose(stats.chi2.sf(data.noise * data.y / frame.mean_ci_lower, data.noise), 0.05)
    assert_allclose(stats.chi2.cdf(data.noise * data.y / frame.mean_ci_upper, data.noise), 0.05)


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_deconvolution_beats_one_conjugate_prior_on_two_modes_and_ignores_covariates(family):
    data = simulated.units(family, 3000, prior="two modes", trend=np.zeros_like)
    deconv, linear = (
        cf.fit("y ~ 1 | noise", data, family=family, method=method, **options).fittedvalues
        for method, options in (("deconv", {"df": 10}), ("linear", {}))
    )
    assert simulated.relative_loss(family, data, deconv) < 0.9 * simulated.relative_loss(
        family, data, linear
    )
    with_x = cf.fit("y ~ x | noise", data, family=family, method="deconv", df=10)
    assert_allclose(with_x.fittedvalues, deconv, atol=1e-6)


@pytest.mark.parametrize(("method", "trend"), [("deconv", np.zeros_like), ("ebcf", np.cos)])
def test_a_normal_prior_gives_nearly_the_oracles_rule(method, trend):
    data = simulated.units(n=4000, trend=trend)
    oracle = (data.y + data.noise * trend(data.x)) / (1 + data.noise)
    frame = cf.fit("y ~ s(x) | noise", data, method=method).summary_frame(0.1)
    assert np.mean((frame["mean"] - oracle) ** 2) < 0.01
    assert 0.87 < data.truth.between(frame.mean_ci_lower, frame.mean_ci_upper).mean() < 0.93
