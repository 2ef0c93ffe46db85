"""`method="linear"` against maximum likelihood done elsewhere, and conjugate closed forms."""

import numpy as np
import pytest
import simulated
from live_r import run_r
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import cfmodel as cf

NAMES = ["Intercept", "x", "log_tau2:Intercept"]


def fitted(family, n=400):
    data = simulated.units(family, n, trend=lambda x: 1 + 0.5 * x)
    return data, cf.fit("y ~ x | noise", data, family=family, method="linear")


def prior(data, params):
    intercept, slope, log_spread = params
    return intercept + slope * data.x, np.exp(log_spread)


def deviance(params, family, data):
    location, spread = prior(data, params)
    if family == "gaussian":
        logs = stats.norm.logpdf(data.y, location, np.sqrt(spread + data.noise))
    elif family == "poisson":
        odds = spread * data.noise * np.exp(location)
        logs = stats.nbinom.logpmf(data.y, 1 / spread, 1 / (1 + odds))
    else:
        logs = stats.f.logpdf(data.y, data.noise, 2 / spread, scale=np.exp(location))
    return -logs.sum()


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_coefficients_maximise_the_likelihood_and_errors_follow_its_curvature(family):
    data, results = fitted(family, 1500)
    found = optimize.minimize(deviance, np.zeros(3), (family, data), jac="3-point")
    assert_allclose(results.params[NAMES], found.x, atol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(found.x, deviance, args=(family, data)))))
    assert_allclose(results.bse[NAMES[:2]], errors[:2], rtol=0.1)
    assert_allclose(results.bse[NAMES[2]], errors[2], rtol=0.25)  # exact only for normal data


def test_the_normal_posterior_and_its_transforms():
    data, results = fitted("gaussian")
    location, spread = prior(data, results.params[NAMES])
    variance = 1 / (1 / spread + 1 / data.noise)
    mean = variance * (location / spread + data.y / data.noise)
    exact, posterior = stats.norm(mean, np.sqrt(variance)), results.get_prediction()
    assert_allclose(posterior.predicted_mean, mean)
    assert_allclose(posterior.se_mean, exact.std())
    assert_allclose(posterior.conf_int(0.1).T, exact.interval(0.9))
    assert_allclose(posterior.mgf(-2), np.exp(-2 * mean + 2 * variance))
    assert_allclose(posterior.characteristic(2), np.exp(2j * mean - 2 * variance))


def test_the_poisson_gamma_posterior():
    data, results = fitted("poisson")
    location, spread = prior(data, results.params[NAMES])
    exact = stats.gamma(1 / spread + data.y, scale=1 / (np.exp(-location) / spread + data.noise))
    posterior = results.get_prediction()
    assert_allclose(posterior.predicted_mean, exact.mean())
    assert_allclose(posterior.se_mean, exact.std())
    assert_allclose(posterior.conf_int(0.1).T, exact.interval(0.9))


def test_the_inverse_gamma_posterior_and_its_transforms():
    data, results = fitted("gamma")
    location, spread = prior(data, results.params[NAMES])
    shape, rate = 1 / spread + data.noise / 2, np.exp(location) / spread + data.noise * data.y / 2
    posterior = results.get_prediction()
    assert_allclose(posterior.predicted_mean, rate / shape)
    assert_allclose(posterior.conf_int(0.1).T, stats.invgamma(shape, scale=rate).interval(0.9))
    for t in (-0.5, 3):
        assert_allclose(posterior.mgf(t), (1 + t / rate) ** -shape)
        assert_allclose(posterior.characteristic(t), (1 + 1j * t / rate) ** -shape)
    assert np.isinf(posterior.mgf(-rate.max() - 1)).all()


@pytest.mark.filterwarnings("ignore:The estimated risk is negative")
def test_a_spread_of_zero_warns_and_leaves_the_regressions_own_error():
    data = simulated.units().assign(noise=50.0)
    with pytest.warns(cf.CfModelWarning, match="spread is estimated as zero"):
        frame = cf.fit("y ~ 1 | noise", data, method="linear").summary_frame()
    assert_allclose(frame["mean"], data.y.mean(), atol=1e-4)
    assert_allclose(frame["mean_se"], np.sqrt(50 / len(data)), rtol=1e-4)


@pytest.mark.r("metafor")
def test_against_metafor():
    data, results = fitted("gaussian", 80)
    expected = run_r(
        """
        m <- metafor::rma(y, noise, mods = ~ x, data = d, method = "ML",
                          control = list(threshold = 1e-10))
        list(blup = metafor::blup(m)$pred, tau2 = m$tau2, slope = coef(m)[[2]], se = m$se[[2]])
        """,
        d=data,
    )
    assert_allclose(results.fittedvalues, expected["blup"], atol=1e-6)
    ours = np.exp(results.params[NAMES[2]]), results.params["x"], results.bse["x"]
    assert_allclose(ours, expected[["tau2", "slope", "se"]].iloc[0], rtol=1e-5)


@pytest.mark.r("MASS")
def test_against_glm_nb():
    data, results = fitted("poisson")
    expected = run_r(
        """
        m <- MASS::glm.nb(y ~ x + offset(log(noise)), d, control = glm.control(epsilon = 1e-12))
        unname(c(coef(m), -log(m$theta), sqrt(diag(vcov(m)))))
        """,
        d=data,
    )
    assert_allclose(np.r_[results.params[NAMES], results.bse[NAMES[:2]]], expected.value, rtol=1e-5)
