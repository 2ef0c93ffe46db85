"""The default method, against the truth behind simulated data."""

import numpy as np
import pandas as pd
import pytest
import simulated
from live_r import run_r
from scipy import stats

import cfmodel as cf

FORMULA = "y ~ s(x) | noise"


def test_a_known_prior_is_recovered():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 8000)
    truth = rng.normal(np.sin(2 * x), np.exp(0.3 * x))
    data = simulated.observe("gaussian", truth, rng.uniform(0.2, 1, len(x)), x, rng)
    results = cf.fit(FORMULA, data)
    grid = np.linspace(-1.7, 1.7, 9)
    prior = results.get_prediction(pd.DataFrame({"x": grid, "y": 0.0, "noise": np.inf}))
    for level in (0.1, 0.5, 0.9):
        exact = stats.norm.ppf(level, np.sin(2 * grid), np.exp(0.3 * grid))
        np.testing.assert_allclose(prior.quantile(level), exact, atol=0.25)
    kept = 1 / (1 + data.noise * np.exp(-0.6 * x))
    oracle = kept * data.y + (1 - kept) * np.sin(2 * x)
    error, least = (simulated.loss("gaussian", data, e).sum() for e in (results.predict(), oracle))
    assert error < 1.02 * least


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_the_correction_helps_on_a_prior_with_several_modes(family):
    data = simulated.units(family, 4000, prior="four modes")
    fits = [cf.fit(FORMULA, data, family=family, correction=on) for on in (True, False)]
    corrected, plain = (simulated.relative_loss(family, data, f.fittedvalues) for f in fits)
    assert corrected < 0.9 * plain


def test_sharp_modes_get_their_correction():
    rng, modes = np.random.default_rng(0), np.array([-4.0, 0, 4])
    data = simulated.observe("gaussian", rng.choice(modes, 5000), np.ones(5000), 0, rng)
    weights = stats.norm.pdf(data.y.to_numpy()[:, None], modes)
    estimates = cf.fit("y ~ 1 | 1", data).fittedvalues, weights @ modes / weights.sum(axis=1)
    error, least = (simulated.loss("gaussian", data, e).sum() for e in estimates)
    assert error < 1.2 * least


def test_a_factor_of_many_small_levels_makes_no_discoveries_of_its_own():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = simulated.observe("gaussian", rng.normal(0, 0.6, 800), np.ones(800), 0, rng)
        results = cf.fit("y ~ C(level) | 1", data.assign(level=data.index // 8))
        frame = results.summary_frame()
        assert (frame["mean"] * data.truth < 0)[frame.svalue < 0.05].sum() <= 2


def test_the_correction_does_not_learn_overstated_variances():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=6000)
    stated = np.exp(4 * x - 3)
    data = simulated.observe("gaussian", rng.normal(0, 0.5, len(x)), 0.6 * stated, x, rng)
    frame = cf.fit(FORMULA, data.assign(noise=stated)).summary_frame(0.1)
    assert np.mean((frame["mean"] - data.truth) ** 2) < 0.8 * np.mean(data.truth**2)
    # Taken at their word, the noisiest units' variances leave no room for any true spread.
    assert data.truth.between(frame.mean_ci_lower, frame.mean_ci_upper)[x > 0.7].mean() > 0.7


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_the_correction_costs_little_where_it_is_not_needed(family):
    totals = np.zeros(2)
    for seed in range(5):
        data = simulated.units(family, 500, seed=seed)
        fits = [cf.fit(FORMULA, data, family=family, correction=on) for on in (True, False)]
        totals += [simulated.relative_loss(family, data, f.fittedvalues) for f in fits]
    assert totals[0] < 1.03 * totals[1]


@pytest.mark.parametrize("prior", simulated.PRIORS)
@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_intervals_cover_the_truth(family, prior):
    data = simulated.units(family, 2000, prior=prior)
    bounds = cf.fit(FORMULA, data, family=family).get_prediction().conf_int(0.1)
    # Modes narrower than the noise can resolve get intervals as wide as that resolution.
    most = 0.995 if "modes" in prior else 0.98
    assert 0.87 < data.truth.between(bounds.lower, bounds.upper).mean() < most


@pytest.mark.parametrize("prior", simulated.PRIORS)
def test_a_centre_of_zero_keeps_every_sign(prior):
    data = simulated.units(n=1500, prior=prior, trend=lambda x: 0.3 + 0 * x)
    data.loc[:4, "y"] = [-1e-6, -0.01, 0, 0.01, 1e-6]
    frame = cf.fit(FORMULA, data, center=0).summary_frame()
    assert abs(frame["mean"][2]) < 1e-12
    assert (np.sign(frame["mean"]) == np.sign(data.y)).drop(2).all()


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_p_values_and_standard_errors_are_calibrated(family):
    slope, errors = (0.5 if family == "gaussian" else 0.25), []
    p_values = {"location": [], "spread": []}
    for seed in range(70):
        data = simulated.units(family, 300, seed=seed, trend=lambda x: 0.5 * x)
        results = cf.fit("y ~ x + s(unrelated) | noise", data, family=family, correction=False)
        errors.append((results.params["x"] - slope) / results.bse["x"])
        for effect in results._fit.report.effects:
            if effect.term == "s(unrelated)" and effect.part in p_values:
                p_values[effect.part].append(effect.p_value)
            elif effect.part == "location":
                assert effect.p_value < 0.01
    for values in p_values.values():
        assert np.mean(np.array(values) < 0.05) <= 0.12
        assert stats.kstest(values, "uniform").statistic < 0.2
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize("df", [2.0, 4.0])
def test_the_correction_improves_the_smallest_variances_too(df):
    on_log, own = [], []
    for seed in range(4):  # 2 df show the second mode in only some tables
        rng = np.random.default_rng(seed)
        truth = 8 / rng.chisquare(8, 5000) * np.where(rng.uniform(size=5000) < 0.1, 30, 1)
        data = simulated.observe("gamma", truth, np.full(5000, df), rng.uniform(size=5000), rng)
        fits = [cf.fit(FORMULA, data, family="gamma", correction=on) for on in (True, False)]
        on_log.append([np.mean(np.log(f.fittedvalues / truth) ** 2) for f in fits])
        own.append([simulated.loss("gamma", data, f.fittedvalues).sum() for f in fits])
        frame = fits[0].summary_frame()
        assert (frame.mean_ci_upper < 1e3 * frame["mean"]).all()
    for corrected, plain in map(np.transpose, (on_log, own)):
        assert (corrected <= plain).all()
        assert corrected.sum() < 0.99 * plain.sum()


@pytest.mark.r("limma")
def test_variances_beside_limmas_trend():
    rng, frames = np.random.default_rng(0), {}
    for name, share in (("own", 0), ("contaminated", 0.05)):
        x = rng.uniform(-2, 2, 5000)
        truth = np.exp(np.exp(-x / 2) - 2) * 8 / rng.chisquare(8, len(x))
        truth *= np.where(rng.uniform(size=len(x)) < share, 30, 1)
        frames[name] = simulated.observe("gamma", truth, np.full(len(x), 4.0), x, rng)
    limma = run_r(
        """lapply(list(own = own, contaminated = contaminated),
                  function(d) limma::squeezeVar(d$y, d$noise, covariate = d$x)$var.post)""",
        **frames,
    )
    ratios = {}
    for name, data in frames.items():
        estimates = cf.fit(FORMULA, data, family="gamma").fittedvalues, limma[name]
        ours, theirs = (np.mean(np.log(e / data.truth) ** 2) for e in estimates)
        ratios[name] = ours / theirs
    assert ratios["own"] < 1.05
    assert ratios["contaminated"] < 1
