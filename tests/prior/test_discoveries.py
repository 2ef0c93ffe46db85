"""Lists of discoveries, against the truth behind simulated data."""

import numpy as np
import pandas as pd
import pytest
import simulated
from scipy import special, stats

import cfmodel as cf


def sparse(n, seed, *, share=0.1, rest=0.0):
    """A share of real effects, which may follow x, among others of sd `rest`."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    real = rng.random(n) < (share(x) if callable(share) else share)
    truth = rng.normal(size=n) * np.where(real, 2.5, rest)
    return simulated.observe("gaussian", truth, rng.uniform(0.5, 1.5, n) ** 2, x, rng)


def wrong_signs(frame, data):
    return (frame["mean"] * data.truth <= 0)[frame.svalue < 0.05]


@pytest.mark.parametrize("share", [0.1, 0.5, lambda x: special.expit(2 * x - 2)])
def test_error_rates_hold_with_exact_nulls(share):
    data = sparse(12_000, 1, share=share)
    frame = cf.fit("y ~ s(x) | noise", data, null=0).summary_frame()
    null = data.truth == 0
    for level in (0.05, 0.2):
        false = null[frame.qvalue < level]
        assert len(false) > 200
        assert 0.4 * level < false.mean() < level + 2.5 * np.sqrt(level / len(false))
    assert wrong_signs(frame, data).mean() < 0.07
    unsure = frame.lfdr.between(0.2, 0.8)
    assert null[unsure].mean() == pytest.approx(frame.lfdr[unsure].mean(), abs=0.12)


@pytest.mark.parametrize("bias", [0, 0.2])
def test_a_table_of_nulls_gives_next_to_no_discoveries(bias):
    for seed in range(4):
        data = sparse(2000, seed, share=0)
        results = cf.fit("y ~ s(x) | noise", data.assign(y=data.y + bias), null=0)
        assert (results.summary_frame().svalue < 0.05).sum() <= 3


@pytest.mark.parametrize("options", [{}, {"null": 0}])
def test_a_covariate_that_predicts_real_effects_lowers_the_error(options):
    data = sparse(8000, 2, share=lambda x: special.expit(2 * x - 3), rest=0.01)
    plain, informed = (
        cf.fit(f"y ~ {terms} | noise", data, **options).summary_frame() for terms in ("1", "s(x)")
    )
    errors = [np.mean((frame["mean"] - data.truth) ** 2) for frame in (plain, informed)]
    assert errors[1] < 0.9 * errors[0]
    assert wrong_signs(informed, data).mean() < 0.07


@pytest.mark.parametrize("options", [{}, {"null": 0}])
def test_a_level_with_no_true_spread_is_shrunk_away_and_not_called(options):
    data = sparse(4000, 3, share=lambda x: 0.5 * (x > 0))
    quiet = data.x <= 0
    frame = cf.fit("y ~ C(quiet) | noise", data.assign(quiet=quiet), **options).summary_frame()
    assert np.mean(frame["mean"][quiet] ** 2) < 0.01
    assert (frame.svalue[quiet] < 0.05).sum() <= 3
    assert (frame.svalue[~quiet] < 0.05).sum() > 250


def test_a_drift_of_the_centre_within_its_error_signs_no_nulls():
    for seed in range(4):
        rng, n = np.random.default_rng([seed, 7]), 8000
        x = rng.uniform(-9, -0.7, n)  # a log allele frequency
        truth = rng.normal(0, 0.2, n) * (rng.random(n) < 0.03)
        data = simulated.observe("gaussian", truth, np.exp(-x) / 2000, x, rng)
        free, fixed = (
            (cf.fit("y ~ s(x) | noise", data, **options).summary_frame().svalue < 0.05).sum()
            for options in ({}, {"center": 0})
        )
        assert 0 < free <= 2 * fixed


def test_lopsided_effects_keep_wrong_signs_within_bounds():
    """The spike's own slight skew is unknowable, so only `null=` holds the level here."""
    wrong = {None: [], 0: []}
    for seed in range(4):
        data = sparse(3000, seed, share=0.2, rest=0.02)
        lopsided = data.truth.where(data.truth.abs() < 0.1, data.truth.abs())
        data = data.assign(y=data.y - data.truth + lopsided, truth=lopsided)
        for null, found in wrong.items():
            found.extend(
                wrong_signs(cf.fit("y ~ 1 | noise", data, null=null).summary_frame(), data)
            )
    assert min(map(len, wrong.values())) > 500
    assert np.mean(wrong[0]) < 0.055
    assert np.mean(wrong[None]) < 0.1


def test_calls_that_rest_on_a_slight_shared_shift_draw_a_warning():
    data = sparse(6000, 4)
    biased = data.assign(y=data.y + 0.25)
    with pytest.warns(cf.CfModelWarning, match="pass null=0"):
        cf.fit("y ~ 1 | noise", biased)
    for options in ({"null": 0}, {"center": 0}):
        assert (
            cf.fit("y ~ 1 | noise", biased, **options).summary_frame().svalue < 0.05
        ).sum() < 450


def test_so_do_nulls_that_a_shift_adds_to_a_long_list():
    data = sparse(6000, 4, share=0.3)
    biased = data.assign(y=data.y + 0.12)
    with pytest.warns(cf.CfModelWarning, match="pass null=0"):
        plain = cf.fit("y ~ 1 | noise", biased).summary_frame()
    with_nulls = cf.fit("y ~ 1 | noise", biased, null=0).summary_frame()
    assert (plain.svalue < 0.05).sum() < 3 * (with_nulls.svalue < 0.05).sum()
    assert np.mean(wrong_signs(plain, data)) > 0.15


@pytest.mark.parametrize(("share", "shift"), [(0, 0), (0.1, 0), (1, 0), (1, 0.25), (0.1, 4)])
def test_calls_that_rest_on_the_units_own_data_draw_none(share, shift, recwarn):
    data = sparse(6000, 4, share=share)
    cf.fit("y ~ 1 | noise", data.assign(y=data.y + shift))
    assert not recwarn.list


@pytest.mark.parametrize("term", ["x", "s(g, bs='re')"])
def test_calls_that_rest_on_a_modest_real_regression_draw_none(term, recwarn):
    rng, g = np.random.default_rng(8), np.arange(6000) % 30
    x = stats.norm.ppf((g + 0.5) / 30)
    data = pd.DataFrame({"x": x, "g": g, "y": rng.normal(0.3 * x, 1.05), "noise": 1.0})
    assert (cf.fit(f"y ~ {term} | noise", data).summary_frame().svalue < 0.05).sum() > 300
    assert not recwarn.list


@pytest.mark.filterwarnings("ignore:1 row has a response or covariate far beyond")
@pytest.mark.parametrize("size", [30, 300, 1e6])
def test_one_outlying_row_does_not_move_the_others(size):
    data = sparse(2000, 5)
    before = cf.fit("y ~ x | noise", data[1:], null=0).summary_frame()
    data.loc[0, "y"] = size
    after = cf.fit("y ~ x | noise", data, null=0).summary_frame()
    assert after["mean"][0] == pytest.approx(size, rel=0.05)
    moves = (after - before)[1:].abs()
    assert (moves["mean"] / np.sqrt(data.noise)).max() < 0.15
    assert moves.lfdr.max() < 0.05


@pytest.mark.parametrize("share", [0, 0.1])
def test_a_new_row_beyond_the_ladder_keeps_its_size(share):
    results = cf.fit("y ~ x | noise", sparse(2000, 6, share=share), null=0)
    new = pd.DataFrame({"y": [-30, 100, 1e4], "noise": 1.0, "x": 0.0})
    frame = results.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame["mean"], new.y, rtol=0.05)
    assert (frame.lfdr < 1e-20).all()


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("gaussian", {"center": 0}, "Leave center= out"),
        ("gaussian", {"null": np.nan}, "null must be"),
        *[(f, {}, "on the scale of the results") for f in simulated.ALL_FAMILIES[1:]],
        *[("gaussian", {"method": method}, "null") for method in simulated.METHODS[1:]],
    ],
)
def test_a_null_that_makes_no_sense_is_refused(family, options, message):
    with pytest.raises(cf.OptionError, match=message):
        cf.fit("y ~ x | noise", simulated.units(family, 50), family=family, **{"null": 0} | options)
