"""Tables that would give a plausible wrong answer, and ordinary ones that resemble them."""

import numpy as np
import pytest
from robustness.cases import FAMILIES, fit, fit_noting, observe, simulate

import cfmodel as cf


@pytest.mark.parametrize(
    ("family", "rows", "values"),
    [
        ("gaussian", 1, {"y": -666666666, "noise": (222222222 / 1.645) ** 2}),
        ("gaussian", 40, {"y": -99}),
        ("gaussian", 40, {"y": 999.9}),
        ("gaussian", 40, {"y": -1000}),
        ("gaussian", 1, {"noise": (-999) ** 2}),
        ("gaussian", 2, {"noise": (555555555 / 1.645) ** 2}),
        ("poisson", 40, {"y": 9999}),
        ("poisson", 40, {"noise": 99999}),
        ("gamma", 40, {"y": 999}),
    ],
)
def test_missing_value_codes_are_named(family, rows, values):
    table = simulate(family)
    table.loc[: rows - 1, list(values)] = list(values.values())
    notes = fit_noting(table, family, "deconv")[1]
    assert f"{next(iter(values.values())):.10g} for {next(iter(values))}" in notes


def test_a_value_like_a_code_within_a_long_tail_is_not_one():
    exposure = np.geomspace(1, 700, 400)
    table = observe("poisson", simulate("poisson").assign(noise=exposure))
    table.loc[399, ["y", "noise"]] = 999
    assert not fit_noting(table, "poisson", "deconv")[1]


@pytest.mark.parametrize(
    ("a", "b", "scale", "end"), [(4, 36, 1, 0), (36, 4, 1, 1), (36, 4, 100, 100)]
)
def test_a_proportion_with_no_variance_is_not_taken_in_silence(a, b, scale, end):
    rng = np.random.default_rng(1)
    n = rng.integers(5, 80, 200)
    p = scale * rng.binomial(n, rng.beta(a, b, 200)) / n
    message = f"{np.sum(p == end)} rows have a variance of zero and a response of {end},.*binomial"
    with pytest.warns(cf.CfModelWarning, match=message):
        cf.fit(f"p ~ 1 | p * ({scale} - p) / n", {"p": p, "n": n}, method="deconv")


def test_units_that_were_fully_counted_are_exact_in_silence():
    table = simulate("gaussian")
    table.loc[:9, ["y", "noise"]] = np.c_[[0, 0, 0, 1, 1, -7, 0.2, 0.3, 0.4, 8], np.zeros(10)]
    assert not fit_noting(table, "gaussian", "deconv")[1]


def with_telling_noise(family, slope):
    level = np.random.default_rng(1).normal(0, 1, 1500)
    table = simulate(family, 1500, shift=slope * level)
    return observe(family, table.assign(noise=table.noise * np.exp(level)))


@pytest.mark.parametrize("family", FAMILIES)
def test_precision_that_predicts_the_parameter_is_pointed_out(family):
    def advised(table, formula="y ~ x + z | noise", **options):
        results, notes = fit_noting(table, family, "anchored", formula, correction=False, **options)
        return "Add s(log(noise))" in " ".join(str(results.summary()).split()), bool(notes)

    assert advised(with_telling_noise(family, 0)) == (False, False)
    telling = with_telling_noise(family, 0.25)
    # Only for variances is the harm large: the intervals of the worst fifth cover 70%.
    assert advised(telling) == (True, family == "gamma")
    assert advised(telling, "y ~ x + z + s(log(noise)) | noise") == (False, False)
    assert advised(telling, center=1) == (False, False)


def test_a_large_loss_from_it_is_a_warning():
    with pytest.warns(cf.CfModelWarning, match=r"falls with noise.*s\(log\(noise\)\)"):
        fit(with_telling_noise("gaussian", -1.2), "gaussian", "linear")
