import numpy as np
import pytest
import simulated

import cfmodel as cf

FORMULA = "y ~ s(x) | noise"


@pytest.mark.parametrize("family", simulated.FAMILIES)
def test_the_table_ranks_each_methods_own_risk(family):
    data = simulated.units(family)
    table = cf.compare(FORMULA, data, family=family, seed=4)
    assert set(table.index) == {m for f, m in simulated.FAMILIES_AND_METHODS if f == family}
    assert table.risk.is_monotonic_increasing
    assert table.risk["mle"] == 1
    np.testing.assert_allclose(table.gap, table.risk - table.risk.min(), atol=1e-12)
    for method, row in table.iterrows():
        results = cf.fit(FORMULA, data, family=family, method=method, seed=4)
        assert (row.risk, row.risk_se) == (results.risk, results.risk_se)


def test_a_real_difference_stands_out_from_its_error():
    data = simulated.units(n=2000, trend=lambda x: 2 * np.cos(3 * x))
    table = cf.compare(FORMULA, data, methods=["linear", "anchored"])
    assert list(table.index) == ["anchored", "linear"]
    assert table.gap["linear"] > 3 * table.gap_se["linear"] > 0


def test_the_error_of_a_gap_is_its_spread_over_samples():
    gaps, errors = [], []
    for seed in range(40):
        data = simulated.units(seed=seed, trend=lambda x: x)
        table = cf.compare("y ~ x | noise", data, methods=["linear", "deconv"])
        gaps.append(table.gap["deconv"] - table.gap["linear"])
        errors.append(table.gap_se.max())
    assert np.mean(errors) == pytest.approx(np.std(gaps), rel=0.35)


def test_a_method_with_too_few_rows_is_left_out_unless_it_was_asked_for():
    data, formula = simulated.units(n=4), "y ~ x + unrelated | noise"
    with pytest.warns(cf.CfModelWarning, match="is left out"):
        table = cf.compare(formula, data)
    assert "linear" not in table.index
    assert "anchored" in table.index
    with pytest.raises(cf.DataError, match="linear"):
        cf.compare(formula, data, methods="linear")


@pytest.mark.parametrize(
    ("methods", "message"), [([], "empty"), (["linear", "ash"], "'ash'"), (3, "no method 3")]
)
def test_bad_methods_are_named(methods, message):
    with pytest.raises(cf.OptionError, match=message):
        cf.compare(FORMULA, simulated.units(), methods=methods)


def test_formulas_are_compared_on_the_rows_that_all_can_use():
    data = simulated.units(trend=lambda x: x)
    data.loc[:49, "x"] = data.loc[100:119, "unrelated"] = np.nan
    formulas = ["y ~ unrelated | noise", "y ~ x | noise"]
    with pytest.warns(cf.CfModelWarning, match="330 rows.*50 more"):
        table = cf.compare(formulas, data)
    assert list(table.index) == [(formula, "anchored") for formula in formulas[::-1]]
    for formula in formulas:
        assert table.risk[formula, "anchored"] == pytest.approx(cf.fit(formula, data.dropna()).risk)
    assert table.gap.iloc[1] > 3 * table.gap_se.iloc[1]


@pytest.mark.parametrize("lazy", [False, True])
def test_gaps_stay_paired_when_pilots_and_far_rows_differ(monkeypatch, lazy):
    monkeypatch.setattr("cfmodel._tuning.tables.PILOT_ROWS", 300)
    data = simulated.units(n=2000, trend=lambda x: x)
    data.loc[0, "unrelated"] = np.nan
    data.loc[1:2000:250, "unrelated"] = 1e6
    if lazy:
        data = pytest.importorskip("dask.dataframe").from_pandas(data, 3)
    with pytest.warns(cf.CfModelWarning, match="far beyond|complete for all"):
        table = cf.compare(["y ~ x | noise", "y ~ x + unrelated | noise"], data, methods="linear")
    # Nearly the same fit, so the losses cancel if they are those of the same rows.
    assert 0 < table.gap_se.max() < 0.05 * table.risk_se.min()


def test_formulas_of_different_data_are_refused():
    for other in ("truth ~ x | noise", "y ~ x | 2 * noise"):
        with pytest.raises(cf.OptionError, match="differ in their response or noise"):
            cf.compare([FORMULA, other], simulated.units())


def test_an_option_goes_to_the_methods_that_have_it():
    data = simulated.units(prior="sparse", trend=np.zeros_like)
    table = cf.compare(FORMULA, data, methods=["anchored", "linear"], null=0)
    assert table.risk["anchored"] == cf.fit(FORMULA, data, null=0).risk
    with pytest.raises(cf.OptionError, match="None of the methods linear has an option 'null'"):
        cf.compare(FORMULA, data, methods="linear", null=0)


def test_formulas_with_and_without_an_offset_can_be_compared():
    rng = np.random.default_rng(0)
    known = rng.normal(0, 2, 200)
    data = {"y": rng.normal(known, 1.1), "known": known}
    ranking = cf.compare(["y ~ 1 | 1", "y ~ offset(known) | 1"], data)
    assert ranking.index[0] == ("y ~ offset(known) | 1", "anchored")
    assert ranking["gap"].iloc[1] > 3 * ranking["gap_se"].iloc[1]
