"""What ties a fitted score to its design matrices, its moments and its MGF."""

import functools

import numpy as np
import pytest
import simulated
from numpy.testing import assert_allclose
from scipy import integrate

import cfmodel as cf

every_fit = pytest.mark.parametrize(("family", "method"), simulated.FAMILIES_AND_METHODS)


@functools.cache
def fitted(family, method):
    """A fit, in which the default needs its correction, and some of its ordinary units."""
    size, prior = (4000, "four modes") if method == "anchored" else (2000, "two modes")
    data = simulated.units(family, size, prior=prior)
    results = cf.fit("y ~ s(x) | noise", data, family=family, method=method)
    assert method != "anchored" or results.edf["correction"] > 0
    return results, data[data.y.between(*data.y.quantile([0.05, 0.9]))].head(25)


def moved(data, step):
    return data.assign(y=data.y + step)


def slope_in_y(family, function, data):
    if family == "poisson":
        return function(moved(data, 1)) - function(data)
    return (function(moved(data, 1e-6)) - function(moved(data, -1e-6))) / 2e-6


@every_fit
def test_w_is_the_numerical_derivative_of_z(family, method):
    results, data = fitted(family, method)
    if method == "ebcf":
        data = data.assign(y=data.y.round(2))  # well inside one fold, which y's far digits pick
    expected = slope_in_y(family, lambda new: results.design_matrices(new)[0], data)
    assert_allclose(results.design_matrices(data)[1], expected, rtol=1e-5, atol=1e-6)


@every_fit
def test_the_score_is_the_design_times_the_coefficients(family, method):
    results, data = fitted(family, method)
    # The paper's basis for variances describes the departure from a flat prior on log σ².
    offsets = [-data.noise / (2 * data.y), data.noise / (2 * data.y**2)]
    for order, matrix in enumerate(results.design_matrices(data)):
        coefficients = [1 if name == "anchor" else results.params[name] for name in matrix]
        offset = offsets[order] if (family, method) == ("gamma", "paper") else 0
        score = results.score_function(data, derivative=order)
        assert_allclose(score, matrix @ coefficients + offset, atol=1e-9)


@pytest.mark.parametrize("method", ["anchored", "paper", "linear", "deconv"])
@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_mgf_is_the_integral_of_the_score(family, method):
    results, data = fitted(family, method)
    t, shares = 0.6, np.linspace(0, 1, 41)
    reach = t * (data.noise if family == "gaussian" else 2 / data.noise).to_numpy()
    path = data.loc[data.index.repeat(len(shares))]
    scores = results.score_function(moved(path, np.outer(reach, shares).ravel()))
    log_mgf = reach * integrate.simpson(scores.to_numpy().reshape(len(data), -1), x=shares)
    if family == "gaussian":
        log_mgf = log_mgf + t * data.y + data.noise * t**2 / 2
    assert_allclose(np.log(results.get_prediction(data).mgf(t)), log_mgf, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "method"), [p for p in simulated.FAMILIES_AND_METHODS if p[0] != "poisson"]
)
def test_derivatives_of_the_transforms_give_the_scores_mean_and_variance(family, method):
    results, data = fitted(family, method)
    score, slope = (results.score_function(data, derivative=order) for order in (0, 1))
    if family == "gaussian":
        mean, variance = data.y + data.noise * score, data.noise + data.noise**2 * slope
    else:
        mean, variance = 2 / data.noise * score, (2 / data.noise) ** 2 * slope
    posterior, step = results.get_prediction(data), 1e-4
    below, here, above = np.log(posterior.mgf([-step, 0, step])).to_numpy().T
    assert_allclose(here, 0, atol=1e-12)
    assert_allclose((above - below) / (2 * step), mean, atol=1e-6)
    assert_allclose((above + below) / step**2, variance, atol=1e-4)
    log_characteristic = np.log(posterior.characteristic(step).to_numpy())
    assert_allclose(log_characteristic.imag / step, mean, atol=1e-6)
    assert_allclose(-2 * log_characteristic.real / step**2, variance, atol=1e-4)


@pytest.mark.parametrize("method", ["anchored", "paper", "linear", "deconv"])
def test_robbins_formula(method):
    results, data = fitted("poisson", method)
    ratio, next_ratio = (np.exp(results.score_function(moved(data, k))) for k in (0, 1))
    mean = (data.y + 1) * ratio / data.noise
    second = mean * (data.y + 2) * next_ratio / data.noise
    posterior = results.get_prediction(data)
    assert_allclose(posterior.predicted_mean, mean)
    assert_allclose(posterior.mgf([1, 2]), np.c_[mean, second])


@pytest.mark.parametrize("method", ["anchored", "paper", "linear", "deconv", "ebcf"])
def test_tweedies_formula(method):
    results, data = fitted("gaussian", method)
    assert_allclose(results.predict(data), data.y + data.noise * results.score_function(data))
