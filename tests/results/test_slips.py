"""Habits from other packages, which must not pass in silence or be sent to the wrong cure."""

import pytest
import simulated

import cfmodel as cf

COUNTS = simulated.units("poisson", 100).rename(columns={"noise": "expected"})


def test_a_logged_exposure_warns():
    with pytest.warns(cf.CfModelWarning, match=r"not an offset.*log\(expected\)"):
        cf.fit("y ~ x | log(expected)", COUNTS, family="poisson")
    cf.CfModel("y ~ x | I(log(expected))", COUNTS, family="poisson")


def test_an_exposure_without_its_family_warns():
    with pytest.warns(cf.CfModelWarning, match='expected is named like an exposure.*"poisson"'):
        cf.CfModel("y ~ x | expected", COUNTS)


def test_an_offset_is_sent_after_the_bar():
    with pytest.raises(cf.FormulaError, match=r"exposure after the \|"):
        cf.fit("y ~ x + offset(log(expected))", COUNTS, family="poisson")


def test_an_index_level_is_named_as_one():
    with pytest.raises(cf.FormulaError, match=r"no column x\..*reset_index"):
        cf.fit("y ~ x | expected", COUNTS.set_index(["unrelated", "x"]), family="poisson")
