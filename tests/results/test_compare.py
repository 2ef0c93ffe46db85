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
