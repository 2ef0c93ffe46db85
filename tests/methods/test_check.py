"""The check of the formula, and the warning that a fit gives by itself."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import cfmodel as cf
from cfmodel._base.units import Units
from cfmodel._families import get_family
from cfmodel._families.base import Prior
from cfmodel._methods.checks.formula import _orthonormal, _powers, _score_test
from cfmodel._methods.checks.richer import RicherPrior

FAMILIES = ["gaussian", "poisson", "binomial", "gamma"]


def table(fault, family="gaussian", n=1000, seed=1):
    rng = np.random.default_rng(seed)
    x, (z, level, own) = rng.uniform(size=n), rng.normal(size=(3, n))
    se = np.exp(2 * x - 1 + 0.1 * level if fault == "wave" else 0.8 * level)
    link = {
        "none": x + z / 2 + own,
        "wave": 2 * np.sin(6 * x) + 0.4 * own,
        "spread": se * own,
        "centre": 0.4 * level + 0.4 * own,
        "pair": 5 * (x - 0.5) * z + 0.4 * own,
        "step": 2 * (2 * (z > 0) - 1) * (x - 0.5) + 0.4 * own,
    }[fault].clip(-10, 10)
    if family == "gaussian":
        truth, v, y = link, se**2, rng.normal(link, se)
    elif family == "poisson":
        truth, v = np.exp(link / 4), 16 / se**2
        y = rng.poisson(truth * v)
    elif family == "binomial":
        truth, v = special.expit(link / 3 - 1), np.ceil(40 / se**2).astype(int)
        y = rng.binomial(v, truth)
    else:
        truth, v = np.exp(link / 3), np.ceil(20 / se**2)
        y = truth * rng.chisquare(v) / v
    sign = np.where(z > 0, "up", "down")
    return pd.DataFrame({"y": y, "v": v, "x": x, "z": z, "g": sign, "se": se, "truth": truth})


def noting(formula, data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = cf.fit(formula, data, **options)
    return results, [str(each.message) for each in caught]


def summary(results):
    return " ".join(str(results.summary()).split())


def worst_fifth(results, data, along):
    lower, upper = results.get_prediction().conf_int().to_numpy().T
    return (
        data.truth.between(lower, upper).groupby(pd.qcut(data[along], 5, labels=False)).mean().min()
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("fault", "part", "term"),
    [
        ("wave", "centre", "s(x)"),
        ("spread", "spread", "s(log(v))"),
        ("centre", "centre", "s(log(v))"),
    ],
)
def test_a_harmful_fault_is_named_with_its_harm_and_a_cure_that_works(family, fault, part, term):
    data = table(fault, family)
    results, (warning,) = noting("y ~ x | v", data, family=family, correction=False)
    assert f"Add {term} to the formula" in warning
    assert f"Formula check: Add {term}, as" in summary(results)
    found = results.check().set_index(["advice", "part"]).loc[term, part]
    assert found.pvalue < 1e-4
    truth = worst_fifth(results, data, "x" if fault == "wave" else "se")
    assert found.coverage == pytest.approx(truth, abs=0.2)
    cured = cf.fit(f"y ~ x + {term} | v", data, family=family, correction=False)
    assert worst_fifth(cured, data, "se") > 0.85
    assert "Formula check: nothing to add" in summary(cured)


@pytest.mark.parametrize(("part", "n"), [("spread", 500), ("centre", 250)])
def test_a_fault_that_all_but_the_most_precise_units_share_is_mostly_found(part, n):
    found = 0
    for rng in map(np.random.default_rng, range(10)):
        se = rng.lognormal(0, 1.5, n)
        truth = se * rng.normal(0, 0.8, n) if part == "spread" else rng.normal(0.4 * se, 0.1)
        results, messages = noting("y ~ 1 | se**2", {"y": rng.normal(truth, se), "se": se})
        warned = any("apparently rises with" in message for message in messages)
        found += warned and results.check().loc[0, "part"] == part
    assert found >= 7


@pytest.mark.parametrize("family", FAMILIES)
def test_a_right_formula_passes(family):
    found = cf.fit("y ~ x + z | v", table("none", family), family=family).check()
    assert sorted(found.against) == sorted(["x", "z", "v", "x:z"] * 2)
    assert found.pvalue.is_monotonic_increasing
    assert found.coverage.isna().all()


@pytest.mark.parametrize(
    ("fault", "terms", "term"), [("pair", "x + z", "s(x, z)"), ("step", "x + g", "x:g")]
)
def test_an_interaction_is_found_and_then_no_longer_tested(fault, terms, term):
    data = table(fault)
    found = noting(f"y ~ {terms} | v", data)[0].check().sort_values("pvalue", ignore_index=True)
    assert (found.advice[0], found.part[0]) == (term, "centre")
    assert found.coverage[0] < 0.93
    assert found.against[0] not in set(cf.fit(f"y ~ {terms} + {term} | v", data).check().against)


def test_a_fault_that_is_clear_but_harmless_draws_no_warning():
    found = cf.fit("y ~ s(expr) + gene_length | sigma2", cf.datasets.load_airway(), null=0).check()
    assert set(found.part) == {"spread"}
    curve, noise = (found.set_index("against").loc[name] for name in ("gene_length", "sigma2"))
    assert (curve.pvalue < 1e-10, curve.coverage > 0.93) == (True, True)
    assert noise.advice.startswith("none, as the covariates explain 9")


@pytest.mark.parametrize(
    ("noise", "reason"),
    [
        ("lfcSE**2", "follows the response"),
        ("(y / t)**2", "follows the response"),
        ("v | 4", "rough"),
    ],
)
def test_noise_that_is_no_fit_covariate_is_not_advised(noise, reason):
    data = table("spread").assign(lfcSE=lambda d: d.se, t=lambda d: d.y / d.se)
    first = cf.fit(f"y ~ 1 | {noise}", data).check().iloc[0]
    assert first.coverage < 0.85
    assert reason in first.advice


@pytest.mark.parametrize("trials", ["v", "y + failures"])
def test_the_advice_to_add_the_trials_is_conditional_however_they_are_written(trials):
    data = table("centre", "binomial").assign(failures=lambda d: d.v - d.y)
    results, (warning,) = noting(f"y ~ 1 | {trials}", data, family="binomial")
    assert f"If {trials} does not depend on the response, 95% intervals" in warning
    assert "early results cut it short, that term takes luck for signal" in warning
    assert f"unless {trials} depends on the response" in summary(results)


def test_dask_saved_fits_and_other_units_give_the_same_table(tmp_path):
    data = table("centre")
    results, said = noting("y ~ x | v", data)
    results.save(tmp_path / "fit")
    loaded, expected = cf.load(tmp_path / "fit"), results.check()
    assert summary(loaded) == summary(results)
    assert loaded.check().equals(expected)
    lazy = pytest.importorskip("dask.dataframe").from_pandas(data, 3)
    for other in (lazy, data[::-1], data.assign(y=data.y * 1e-60, v=data.v * 1e-120)):
        again, also = noting("y ~ x | v", other)
        assert also == said
        pd.testing.assert_frame_equal(again.check(), expected, rtol=0.01)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_fits_of_earlier_formats_are_checked(version):
    results = cf.load(
        Path(__file__).parents[1] / f"fixtures/saved_fits_v{version}/gaussian_anchored.cfmodel"
    )
    assert "Formula check" not in summary(results)
    assert results.check().pvalue.between(0, 1).sum() >= 2


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("k ~ x + z | e", {"family": "poisson", "censored": (0, 5)}),
        ("y ~ x + offset(z / 2) | v", {}),
        ("y ~ pool(x, z) | v", {}),
        ("y ~ x + z + s(area, bs='re') | v", {}),
        ("y ~ `x 2` + z + s(area, bs='ar1') | v", {}),
        ("y ~ x + z | v | 50", {"moderated": True}),
        ("y ~ x + z | v", {"method": "linear"}),
    ],
)
def test_other_terms_and_variants_pass_when_right(formula, options):
    data, counts = table("none", n=600), table("none", "poisson", n=600)
    data = data.assign(k=counts.y.mask(counts.y <= 5), e=counts.v, area=np.arange(600) % 30)
    found = cf.fit(formula, data.assign(**{"x 2": data.x}), **options).check()
    assert len(found) > 0
    assert found.pvalue.min() > 0.002


def test_the_advice_can_be_pasted_into_the_formula():
    data = table("wave").rename(columns={"x": "dose (mg)"}).assign(grade=lambda d: d.index % 3)
    found = noting("y ~ `dose (mg)` + grade + C(g) | v", data)[0].check()
    for term in set(found.advice[~found.advice.str.startswith("none")]):
        assert noting(f"y ~ {term} | v", data.head(100), method="linear")[0].nobs == 100
    assert {"s(`dose (mg)`)", "C(grade)", "grade:C(g)"} <= set(found.advice)


def test_what_cannot_be_checked_is_refused_and_compare_is_silent():
    data = table("centre", n=600).assign(unit=lambda d: d.index // 2, side=lambda d: d.index % 2)
    with pytest.raises(cf.OptionError, match="no regression"):
        cf.fit("y ~ 1 | v", data, method="mle").check()
    with pytest.raises(cf.OptionError, match="one condition at a time"):
        cf.fit("y ~ 1 | v", data, unit="unit", across="side").check()
    ranking = cf.compare(["y ~ 1 | v", "y ~ s(log(v)) | v"], data, methods=["anchored"])
    assert ranking.index[0][0] == "y ~ s(log(v)) | v"
    assert cf.fit("y ~ 1 | v", data.head(5)).check().shape == (0, 5)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_scores_are_the_derivatives_of_the_likelihood(family):
    data, rng = table("none", family, n=30), np.random.default_rng(0)
    units = Units(data.y.to_numpy(float), data.v.to_numpy(float), np.zeros((30, 0)))
    prior = Prior(
        np.log([[0.5], [0.3], [0.2]]), rng.normal(0, 0.2, (3, 30)), np.c_[[0.01, 0.1, 0.5]]
    )
    richer, at = RicherPrior(get_family(family), units, prior, True), rng.normal(0, 0.3, (4, 1))
    numerical = [
        (richer.at(at + step[:, None])[1] - richer.at(at - step[:, None])[1]) / 2e-5
        for step in 1e-5 * np.eye(4)
    ]
    assert_allclose(richer.at(at)[2].sum(axis=1), numerical, rtol=1e-4)


@pytest.mark.parametrize("exposure", [0.2, 3, 40])
def test_the_spread_score_of_a_count_is_a_mean_over_its_range_and_has_mean_zero(exposure):
    y, variances, weights = np.arange(2000.0), np.c_[[0.05, 0.5]], np.c_[[0.7, 0.3]]
    units = Units(y, np.full(len(y), exposure), np.zeros((len(y), 0)))
    prior = Prior(np.log(weights), np.zeros((2, 1)), variances)
    scores = RicherPrior(get_family("poisson"), units, prior, True).standard_scores()["spread"]
    masses = (weights * stats.nbinom.pmf(y, 1 / variances, 1 / (1 + exposure * variances))).sum(0)
    assert masses @ scores.values == pytest.approx(0, abs=1e-6)
    low, high = stats.norm.ppf(masses.cumsum()[1:3])
    assert scores.values[2] == pytest.approx(stats.truncnorm(low, high).moment(2) - 1)


def test_the_score_test_keeps_its_level_with_skewed_and_uneven_scores():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    basis = _orthonormal(_powers(x))
    assert_allclose(basis @ basis.T / 300, np.eye(3), atol=1e-12)

    def pvalues(scores):
        return np.array([_score_test(each - each.mean(), basis) for each in scores])

    assert stats.kstest(pvalues(rng.normal(size=(500, 300))), "uniform").statistic < 0.08
    assert (pvalues((rng.chisquare(1, (2000, 300)) - 1) * np.exp(x / 2)) < 0.01).mean() < 0.03


def screen(family, sides, rng, chance=0.3, upward=0.5, n=2000):
    signs = 1 if sides == "above" else np.where(rng.random(n) < upward, 1, -1)
    effect = signs * np.abs(rng.normal(0, 3, n)) * (rng.random(n) < chance)
    se = rng.lognormal(0, 0.4, n)
    if family == "gaussian":
        return pd.DataFrame({"y": rng.normal(effect, se), "v": se**2, "truth": effect, "null": 0})
    truth = np.exp(effect / 5)
    return pd.DataFrame(
        {"y": rng.poisson(truth * 25 / se**2), "v": 25 / se**2, "truth": truth, "null": 1}
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("sides", ["equal", "above", "learn"])
def test_with_a_null_a_curve_in_the_odds_is_found_and_its_harm_is_measured(family, sides):
    rng = np.random.default_rng(0)
    x, options = rng.normal(size=2000), {"family": family, "null": "null", "sides": sides}
    right = cf.fit("y ~ x | v", screen(family, sides, rng).assign(x=x), **options).check()
    assert right.coverage.isna().all()
    assert ("centre" in set(right.part)) == (sides == "learn")
    data = screen(family, sides, rng, special.expit(2 * x * x - 3)).assign(x=x)
    results = noting("y ~ x | v", data, **options)[0]
    first = results.check().iloc[0]
    assert (first.advice, first.part) == ("s(x)", "spread")
    assert first.coverage == pytest.approx(worst_fifth(results, data, "x"), abs=0.06)


def test_a_curve_in_the_side_is_found_where_sides_are_learnt():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = screen("gaussian", "learn", rng, 0.6, special.expit(4 * x * x - 2)).assign(x=x)
    first = noting("y ~ x | v", data, null=0, sides="learn")[0].check().iloc[0]
    assert (first.advice, first.part, first.pvalue < 1e-6) == ("s(x)", "centre", True)


def test_a_table_without_cases_gives_the_check_nothing_to_say():
    exposure = np.random.default_rng(0).uniform(0.5, 2, 200)
    results = cf.fit(
        "y ~ 1 | exposure", {"y": 0 * exposure, "exposure": exposure}, family="poisson"
    )
    assert results.check().empty
