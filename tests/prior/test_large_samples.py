"""A table far larger than its pilot is fitted by way of a larger sample, to the same prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import cfmodel as cf
from cfmodel._fitting import solve
from cfmodel._tables import training

ROWS = 24_000


def table(family):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-2, 2, ROWS), rng.integers(5, 40, ROWS)
    link = 0.4 * x + 0.3 * rng.standard_t(6, ROWS)
    responses = {
        "gaussian": rng.normal(link, np.sqrt(noise / 100)),
        "poisson": rng.poisson(noise * np.exp(link)),
        "binomial": rng.binomial(noise, special.expit(link)),
        "gamma": np.exp(link) * rng.chisquare(noise) / noise,
    }
    noise = noise / 100 if family == "gaussian" else noise
    return pd.DataFrame({"y": responses[family], "x": x, "noise": noise})


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_the_fit_is_that_of_all_the_rows_at_once(family, monkeypatch):
    rows, options = table(family), {"family": family, "correction": False}
    whole = cf.fit("y ~ x | noise", rows, **options)
    monkeypatch.setattr("cfmodel._tuning.tables.PILOT_ROWS", 2500)
    sizes, sums = [], solve.likelihood_sums
    monkeypatch.setattr(
        solve, "likelihood_sums", lambda *a, **k: sizes.append(len(a[4])) or sums(*a, **k)
    )
    staged = cf.fit("y ~ x | noise", rows, **options)
    assert ROWS // 4 - training.CHUNK_ROWS in sizes  # the last chunk of the larger sample
    assert staged.converged
    assert staged.params["x"] == pytest.approx(whole.params["x"], abs=0.3 * whole.bse["x"])
    assert staged.bse["x"] == pytest.approx(whole.bse["x"], rel=0.05)
    ours, theirs = staged.get_prediction(), whole.get_prediction()
    gap = (ours.predicted_mean - theirs.predicted_mean) / theirs.se_mean
    assert np.sqrt(np.mean(gap**2)) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_the_average_of_many_normal_units_is_the_weighted_mean(seed):
    rng = np.random.default_rng(seed)
    noise = rng.uniform(0.5, 1.5, 10_000)
    y, weights = rng.normal(rng.normal(0, 0.8, 10_000), np.sqrt(noise)), 1 / (noise + 0.64)
    average = cf.fit("y ~ 1 | noise", {"y": y, "noise": noise}).get_prediction().average()
    se = weights.sum() ** -0.5
    assert average.predicted_mean.iloc[0] == pytest.approx(
        np.average(y, weights=weights), abs=se / 4
    )
    assert average.se_mean.iloc[0] == pytest.approx(np.sqrt(se**2 - 0.64 / 10_000), rel=0.15)
