"""Estimates whose variance follows them, ratios against a null, and groups that share noise."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf


def notes(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.CfModelWarning)
        cf.fit(formula, data, **(options or {"method": "deconv"}))
    return " ".join(str(warning.message) for warning in caught)


def correlations(low, high):
    rng = np.random.default_rng(0)
    n = rng.integers(low, high, 500)
    r = np.tanh(rng.normal(0, 0.2, 500) + rng.normal(size=500) / np.sqrt(n - 3))
    return pd.DataFrame({"y": r, "n": n, "v": (1 - r**2) / (n - 2), "w": (1 - r**2) ** 2 / (n - 1)})


def experiments(smallest):
    rng = np.random.default_rng(1)
    n = np.round(smallest * np.exp(rng.uniform(0, 5, 600))).astype(int)
    a, b = (rng.binomial(n, 0.03 * rate) + 1 for rate in (1, rng.normal(1, 0.05, 600)))
    return pd.DataFrame({"a": a, "b": b, "n": n, "ratio": b / a, "w": 1 / a + 1 / b - 2 / n})


@pytest.mark.parametrize("variance", ["v", "w", "(1 - y**2) / (n - 2.5)"])
def test_small_samples_correlations_are_sent_to_fishers_scale(variance):
    assert "atanh(r)" in notes(f"y ~ 1 | {variance}", correlations(8, 20))
    assert not notes(f"y ~ 1 | {variance}", correlations(500, 900))


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("ratio ~ 1 | ratio**2 * w", "log(ratio)"),
        ("ratio - 1 ~ 1 | ratio**2 * w", "log(1 + lift)"),
        ("100 * (ratio - 1) ~ 1 | 1e4 * ratio**2 * w", "log(1 + lift)"),
        ("a / n ~ 1 | a * (n - a) / n**3", "family='binomial'"),
        ("1e5 * a / n ~ 1 | 1e10 * a / n**2", "family='poisson'"),
    ],
)
def test_ratios_and_rates_of_few_events_are_named_with_their_cure(formula, cure):
    assert cure in notes(formula, experiments(200))
    assert "computed from" not in notes(formula, experiments(50_000))


def test_sound_scales_and_variances_recovered_from_statistics_are_silent():
    assert not notes("log(ratio) ~ 1 | w", experiments(200))
    assert not notes("atanh(y) ~ 1 | 1 / (n - 3)", correlations(8, 20))
    rng = np.random.default_rng(2)
    se = rng.uniform(0.1, 0.3, 1000)
    y = rng.normal(0.5, 0.2, 1000) + se * rng.normal(size=1000)
    assert not notes("y ~ 1 | (y / t)**2", {"y": y, "t": y / se})
    marks = {"y": rng.integers(1, 6, 300), "n": rng.integers(1, 4, 300)}
    assert not notes("y ~ 1 | 1 / n", marks)


@pytest.mark.parametrize(
    ("response", "null", "message"),
    [("ratio", 0, "odds, risk or hazard"), ("ratio", 1, "skewed"), ("abs(log(ratio))", 0, "signs")],
)
def test_a_null_on_the_wrong_scale_is_named(response, null, message):
    assert message in notes(f"{response} ~ 1 | w", experiments(200).query("a != b"), null=null)


def test_log_ratios_with_a_null_are_silent():
    assert not notes("log(ratio) ~ 1 | w", experiments(2000), null=0)


@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_groups_whose_rows_share_their_noise_are_named(shared):
    rng, test = np.random.default_rng(3), np.repeat(np.arange(100), 4)
    noise = shared**0.5 * rng.normal(size=100)[test] + (1 - shared) ** 0.5 * rng.normal(size=400)
    data = {"test": test, "y": noise + rng.normal(0, 0.3, 400)}
    assert ("across=" in notes("y ~ s(test, bs='re') | 1", data)) == bool(shared)
    assert ("risk is negative" in notes("y ~ C(test) | 1", data, correction=False)) == bool(shared)


def test_several_responses_and_cbind_get_advice():
    data = experiments(200)
    assert "across=" in notes("a + b ~ 1 | n", data)
    assert "across=" not in notes("I(a + b) ~ 1 | n", data) + notes("a + 1 ~ 1 | n", data)
    for response, cure in (("cbind(a, n - a)", r"a ~ x \| n "), ("cbind(a, b)", r"\| a \+ b")):
        with pytest.raises(cf.FormulaError, match=cure):
            cf.fit(f"{response} ~ 1", data, family="binomial")
