"""What is learnt from simulated studies, against their truth."""

import numpy as np
import pandas as pd
import pytest
from conditions.studies import ACROSS, fit, long_table, metrics, scattered, two_blocks
from numpy.testing import assert_allclose

import cfmodel as cf
from cfmodel._tuning import conditions as tuning


def error(results, data):
    return (((results.fittedvalues - data["theta"]) / data["se"]) ** 2).mean()


def false_calls(results, data):
    posterior = results.get_prediction()
    called = posterior.svalue() < 0.05
    return called.sum(), (called & (posterior.predicted_mean * data["theta"] <= 0)).sum()


@pytest.fixture(scope="module")
def study():
    data = two_blocks(1500, correlation=0.5, slope=3)
    return data, fit(data, null=0)


def test_patterns_have_their_exact_zeros(study):
    table = study[1].patterns()
    learnt = table[table.index.str.startswith("pattern")].drop(columns="weight")
    assert sorted((learnt != 0).to_numpy().astype(int).tolist()) == [[0, 0, 1, 1], [1, 1, 0, 0]]
    assert table["weight"].sum() == pytest.approx(1)
    assert table.loc["null", "weight"] == study[1].null_share == pytest.approx(0.65, abs=0.1)
    sharing = study[1].sharing()
    assert sharing.loc["t0", "t1"] > 0.95 > 0.05 > sharing.loc["t0", "t2"]


def test_the_noises_correlation_is_found(study):
    assert_allclose(study[1].correlation, 0.5 + 0.5 * np.eye(4), atol=0.07)


def test_the_weights_follow_the_covariate(study):
    new = {"gene": [0, 0, 1, 1], "tissue": ["t0", "t2"] * 2, "x": [2, 2, -2, -2]}
    real = 1 - study[1].get_prior(new).lfdr().to_numpy()
    assert min(real[[0, 3]]) > 2 * max(real[[1, 2]])


def test_the_risk_is_the_true_error_and_shows_that_sharing_helps(study):
    data, results = study
    assert results.risk == pytest.approx(error(results, data), abs=2.5 * results.risk_se)
    table = cf.compare("y ~ x | se**2", data, **ACROSS, null=0)
    assert table.index.tolist() == ["anchored", "separate", "mle"]
    assert table.loc["anchored", "risk"] == pytest.approx(results.risk)
    assert table.loc["separate", "gap"] > 5 * table.loc["separate", "gap_se"]


@pytest.mark.parametrize("n", [150, 600])
def test_few_calls_are_false(n):
    studies = [two_blocks(n, seed=seed) for seed in range(1500 // n)]
    calls, false = np.sum([false_calls(fit(data, null=0), data) for data in studies], axis=0)
    assert calls > 400
    assert false < 0.085 * calls


def test_correlated_noise_alone_gives_no_calls():
    for seed in range(3):
        data = long_table(np.zeros((800, 5)), 1.0, np.random.default_rng(seed), correlation=0.6)
        assert false_calls(fit(data, "y ~ 1 | se**2", null=0), data)[0] == 0


def test_one_unit_hardly_moves_the_calls_where_a_shared_controls_errors_are_understated():
    data = two_blocks(500, seed=6, correlation=0.8)
    data["se"] *= 0.85
    tables = data, data.query("gene > 0")
    counts = [false_calls(fit(own, "y ~ 1 | se**2", null=0), own) for own in tables]
    assert_allclose(*counts, atol=5)
    assert all(false < 0.12 * calls for calls, false in counts)


def test_many_conditions_and_few_units():
    data = two_blocks(120, 30)
    results = fit(data, "y ~ 1 | se**2", null=0)
    assert error(results, data) < 0.12
    assert np.abs(results.correlation - np.eye(30)).max().max() < 0.15


def test_estimated_variances_give_no_more_false_calls():
    data = two_blocks(1200)
    data["s2"] = data["se"] ** 2 * np.random.default_rng(1).chisquare(4, len(data)) / 4
    calls, false = false_calls(fit(data, "y ~ 1 | s2 | 4", null=0), data)
    assert calls > 300
    assert false < 0.05 * calls
    calls, false = false_calls(fit(data, "y ~ 1 | s2", null=0), data)
    assert false > 0.15 * calls


def test_without_a_null_the_centres_are_found_and_intervals_cover():
    data = metrics(600, correlation=0.4)
    results = fit(data, correlation=0.4)
    assert_allclose(results.params, [2, 1, 0, 0, -1, -1], atol=0.2)
    assert results.params.index[:2].tolist() == ["t0:Intercept", "t0:x"]
    assert (np.sign(results.patterns().iloc[0, 1:]) == [1, 1, -1]).all()
    covered = []
    for seed in range(15):
        data = metrics(25, seed)
        limits = fit(data, correlation=0).get_prediction().conf_int(0.1)
        covered.append(data["theta"].between(limits["lower"], limits["upper"]).mean())
    assert 0.87 < np.mean(covered) < 0.95


def test_without_a_null_a_far_unit_keeps_its_size_and_spoils_no_other():
    data = metrics()
    wild = data.assign(y=data["y"].mask(data.index == 0, 300))
    usual = fit(data, correlation=0).fittedvalues
    with pytest.warns(cf.CfModelWarning, match="'t0': 1 row has a response far beyond"):
        found = fit(wild, correlation=0).fittedvalues
    assert found[0] == pytest.approx(300, abs=1)
    assert (found - usual)[3:].abs().mean() < 0.03


@pytest.mark.parametrize("null", [0, None])
def test_one_condition_gives_about_a_plain_fit(null):
    data = (metrics(1000) if null is None else two_blocks(1000)).query("tissue == 't0'")
    own, plain = fit(data, null=null), cf.fit("y ~ x | se**2", data, null=null)
    assert (own.fittedvalues - plain.fittedvalues).abs().mean() < 0.05
    assert error(own, data) == pytest.approx(error(plain, data), rel=0.04)


def test_a_large_table_keeps_its_strong_units_and_weights_the_rest(monkeypatch):
    rng = np.random.default_rng(0)
    theta = np.outer(rng.normal(0, 5, 12_000) * (rng.random(12_000) < 0.02), [1, -1, 0])
    data = long_table(theta, 1.0, rng)
    whole = fit(data, "y ~ 1 | se**2", null=0)
    monkeypatch.setattr(tuning, "MOST_UNITS", 1500)
    part = fit(data, "y ~ 1 | se**2", null=0)
    assert "Learnt from:        1,500 units" in part.summary().as_text()
    assert error(part, data) < 1.15 * error(whole, data)
    assert part.null_share > 0.9
    shuffled = fit(data.sample(frac=1, random_state=0), "y ~ 1 | se**2", null=0)
    assert_allclose(shuffled.fittedvalues.sort_index(), part.fittedvalues, atol=1e-12)


@pytest.mark.parametrize(
    "design", [{}, {"size": 15}, {"correlation": 0.5}, {"alike": False}], ids=str
)
def test_few_calls_are_false_where_each_unit_acts_in_its_own_conditions(design):
    data = scattered(1500, **design)
    calls, false = false_calls(fit(data, null=0), data)
    assert calls > 600
    assert false < 0.08 * calls


def test_scattered_effects_of_one_size_are_found_under_unequal_errors():
    theta, rng = scattered(1500)["theta"].to_numpy().reshape(-1, 6), np.random.default_rng(1)
    data = long_table(theta, np.geomspace(0.2, 5, 6), rng)
    calls, false = false_calls(fit(data, "y ~ 1 | se**2", null=0), data)
    assert false < 0.08 * calls


@pytest.mark.parametrize("study", [two_blocks, scattered])
def test_few_calls_are_false_with_fifty_units(study):
    studies = [study(50, 6, seed) for seed in range(25)]
    calls, false = np.sum([false_calls(fit(data, null=0), data) for data in studies], axis=0)
    assert calls > 500
    assert false < 0.09 * calls


def test_a_condition_with_no_effects_gets_next_to_no_calls():
    theta = scattered(1500)["theta"].to_numpy().reshape(-1, 6) * (np.arange(6) > 0)
    data = long_table(theta, 1.0, np.random.default_rng(1))
    called = fit(data, "y ~ 1 | se**2", null=0).get_prediction().svalue() < 0.05
    assert called[data["tissue"] == "t0"].sum() <= 3 < 500 < called.sum()


def test_scattered_effects_may_run_against_each_other():
    data = scattered(1000)
    signs = np.where(data["tissue"].isin(["t1", "t4"]), -1, 1)
    flipped = fit(data.assign(y=signs * data["y"]), null=0, correlation=0).fittedvalues
    assert (signs * flipped - fit(data, null=0, correlation=0).fittedvalues).abs().mean() < 0.03


def test_a_shared_control_is_found_in_many_conditions_from_few_units():
    data = two_blocks(200, 40, correlation=0.5)
    results = fit(data, "y ~ 1 | se**2", null=0)
    assert_allclose(results.correlation, 0.5 + 0.5 * np.eye(40), atol=0.12)
    assert error(results, data) < 1.1 * error(fit(data, null=0, correlation=0.5), data)


def test_every_contrast_has_few_false_calls_under_paired_noise():
    rng, names = np.random.default_rng(3), [f"t{r}" for r in range(6)]
    theta = rng.normal(0, 3, (1500, 1)) * (rng.random((1500, 1)) < 0.5)
    theta, pairs = theta * (rng.random((1500, 6)) < 0.5), np.kron(np.eye(3), 0.7 + 0.3 * np.eye(2))
    data = long_table(theta, 1.0, rng)
    data["y"] = (theta + rng.multivariate_normal(np.zeros(6), pairs, 1500)).ravel()
    given = pd.DataFrame(pairs, names, names)
    posterior, calls = fit(data, "y ~ 1 | 1", null=0, correlation=given).get_prediction(), []
    for r in (0, 2, 4):
        found = posterior.contrast(names[r], names[r + 1]).summary_frame()
        wrong = (found["mean"] * (theta[:, r] - theta[:, r + 1]) <= 0)[found["svalue"] < 0.05]
        assert wrong.mean() < 0.11
        calls.append(len(wrong))
    assert 150 < 0.8 * max(calls) < min(calls)
