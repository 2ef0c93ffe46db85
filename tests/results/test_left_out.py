"""compare(groups=), which leaves whole groups out."""

import numpy as np
import pandas as pd
import pytest
import simulated
from pandas.testing import assert_frame_equal

import cfmodel as cf


def clustered(family, count=6, each=40, seed=0):
    """Groups that differ, and four covariates of the groups that have nothing to do with it."""
    rng, g = np.random.default_rng(seed), np.arange(count).repeat(each)
    link = rng.normal(0, 0.6, count)[g] + rng.normal(0, 0.2, len(g))
    truth = {"gaussian": link, "binomial": 1 / (1 + np.exp(-link))}.get(family, np.exp(link))
    noise = np.full(len(g), 0.5 if family == "gaussian" else 8.0)
    data = simulated.observe(family, truth, noise, rng.normal(size=len(g)), rng)
    return data.assign(g=g, **{name: rng.normal(size=count)[g] for name in "abcd"})


@pytest.mark.parametrize("family", simulated.ALL_FAMILIES)
def test_the_risk_is_that_of_refitting_without_each_group(family):
    data = clustered(family, each=4000)
    estimate = pd.concat(
        cf.fit("y ~ a | noise", data[data.g != g], family=family, method="linear").predict(rows)
        for g, rows in data.groupby("g")
    )
    table = cf.compare("y ~ a | noise", data, family=family, methods=["linear", "mle"], groups="g")
    assert table.risk["linear"] == pytest.approx(
        simulated.relative_loss(family, data, estimate), abs=0.04
    )
    assert table.risk["mle"] == 1


@pytest.mark.parametrize("df", ["", " | 30"])
def test_covariates_that_only_tell_the_groups_apart_no_longer_win(df):
    formulas = [f"y ~ 1 | noise{df}", f"y ~ a + b + c + d | noise{df}"]
    data, options = clustered("gaussian"), {"moderated": True} if df else {}
    alone, grouped = (cf.compare(formulas, data, groups=g, **options).risk for g in (None, "g"))
    assert grouped.index[0][0] == formulas[0]
    assert (grouped - alone)[formulas[1]].item() > 0.2


def test_groups_may_be_values_and_incomplete_rows_are_left_out():
    data, formulas = clustered("gaussian"), ["y ~ 1 | noise", "y ~ x | noise"]
    gappy = data.assign(x=data.x.mask(data.index % 7 == 0))
    with pytest.warns(cf.CfModelWarning, match="complete for all"):
        found = cf.compare(formulas, gappy, groups=gappy.g.to_numpy())
    assert_frame_equal(found, cf.compare(formulas, gappy.dropna(), groups="g"))
    alone = cf.compare(formulas[1], gappy, methods=["anchored"], groups="g")
    assert alone.risk.item() == pytest.approx(found.risk[formulas[1]].item())


def test_a_group_that_is_left_out_has_no_effect_of_its_own():
    formulas, data = ["y ~ 1 | noise", "y ~ s(g, bs='re') | noise"], clustered("gaussian", 12, 40)
    assert cf.compare(formulas, data).gap.max() > 0.1
    assert cf.compare(formulas, data, groups="g").gap.max() < 0.04


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("district", "not a column of the data"),
        ([1, 2], "240 values"),
        (np.zeros(240), "only one group"),
        ([None, "a"] * 120, "groups is missing in 120 rows"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(cf.CfModelError, match=message):
        cf.compare("y ~ x | noise", clustered("gaussian"), groups=groups)
