"""`risk` against the loss that is realised when the truth is known."""

import warnings

import numpy as np
import pytest
import simulated

import cfmodel as cf


@pytest.mark.parametrize(("family", "method"), simulated.FAMILIES_AND_METHODS)
def test_risk_tracks_the_true_risk(family, method):
    estimated, errors, realised = [], [], []
    for seed in range(12):
        data = simulated.units(family, 600, seed=seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "method='paper' is estimated to be worse")
            results = cf.fit("y ~ s(x) | noise", data, family=family, method=method)
        estimated.append(results.risk)
        errors.append(results.risk_se)
        realised.append(simulated.relative_loss(family, data, results.fittedvalues))
    misses, error = np.subtract(estimated, realised), np.mean(errors)
    assert abs(misses.mean()) <= 0.03 + 3 * error / np.sqrt(12)
    assert misses.std() <= 3 * error + 1e-12
    assert error < 0.15


@pytest.mark.parametrize("method", ["anchored", "linear", "ebcf"])
def test_risk_is_not_flattered_by_overfitting(method):
    misses = []
    for seed in range(8):
        data = simulated.units(n=150, seed=seed, trend=np.zeros_like)
        junk = np.random.default_rng(100 + seed).normal(size=(20, len(data)))
        columns = {f"z{i}": column for i, column in enumerate(junk)}
        formula = f"y ~ {' + '.join(columns)} | noise"
        results = cf.fit(formula, data.assign(**columns), method=method)
        plain = cf.fit("y ~ 1 | noise", data, method="linear")  # shares the sampling error
        crowded, bare = (
            fit.risk - simulated.relative_loss("gaussian", data, fit.predict())
            for fit in (results, plain)
        )
        misses.append(crowded - bare)
    # Without leaving units out, 21 coefficients would flatter the risk by about 0.14.
    assert -0.08 < np.mean(misses) < 0.15


@pytest.mark.parametrize("method", ["anchored", "deconv"])
def test_an_impossible_risk_is_not_reported_as_a_saving(method):
    data = simulated.units(n=2000, trend=np.zeros_like)
    with pytest.warns(cf.CfModelWarning, match="risk is negative.*sampling variance"):
        results = cf.fit("y ~ x | 4 * noise", data, method=method)
    assert "saves" not in results.summary().as_text()
