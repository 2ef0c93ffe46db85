"""`cf.shrink` on tables of results."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import cfmodel as cf

CHANGED = ["log2FoldChange", "lfcSE", "svalue"]


def wald(table, z):
    return table.assign(stat=z, pvalue=2 * stats.norm.sf(np.abs(z)))


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 400
    mean = 2 ** rng.uniform(1, 11, n)
    se = np.sqrt(0.03 + 2 / mean)
    y = rng.normal(rng.normal(0, 1.5, n) * (rng.random(n) < 0.3), se)
    columns = {"baseMean": mean, "log2FoldChange": y, "lfcSE": se, "gc": rng.random(n)}
    return wald(pd.DataFrame(columns, index=[f"g{i}" for i in range(n)]), y / se)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({}, {"null": 0}),
        ({"center": 0}, {"center": 0}),
        ({"null": None}, {}),
        ({"method": "mle"}, {"method": "mle"}),
    ],
)
def test_it_is_the_fit_with_a_null_unless_another_prior_is_chosen(table, given, meant):
    before = table.copy()
    shrunken = cf.shrink(table, lfc_threshold=0.5, **given)
    post = cf.fit("log2FoldChange ~ s(log(baseMean)) | lfcSE**2", table, **meant).get_prediction()
    expected = table.assign(
        log2FoldChange=post.predicted_mean, lfcSE=post.se_mean, svalue=post.svalue(0.5)
    )
    pd.testing.assert_frame_equal(shrunken, expected)
    pd.testing.assert_frame_equal(table, before)


def test_other_kinds_of_table_and_repeated_names_give_the_same_numbers(table):
    expected = cf.shrink(table)[CHANGED].to_numpy()
    for other in (pl.DataFrame(table.to_dict("list")), table.set_axis(["gene"] * len(table))):
        np.testing.assert_allclose(cf.shrink(other)[CHANGED], expected)


def test_covariates_are_matched_by_label_or_else_by_position(table):
    expected = cf.shrink(table, "~ expr + gc")["svalue"]
    gc = table.pop("gc").to_frame()
    for data in (gc[::-1], gc.to_dict("list")):
        pd.testing.assert_series_equal(cf.shrink(table, "expr + gc", data=data)["svalue"], expected)
    numbered = table.reset_index(drop=True).sort_values("pvalue")
    found = cf.shrink(numbered, "~ expr + gc", data=gc.reset_index(drop=True))
    np.testing.assert_allclose(found["svalue"].sort_index(), expected, rtol=1e-3, atol=1e-6)
    for data, message in [
        (gc[1:], "lacks gene 'g0'"),
        (pd.concat([gc, gc[:1]]), "repeats a gene"),
        ({"gc": [1, 2]}, "one row for each gene"),
    ]:
        with pytest.raises(cf.DataError, match=message):
            cf.shrink(table, "~ gc", data=data)
    with pytest.warns(cf.CfModelWarning, match="missing in gene 'g3'"):
        cf.shrink(table, "~ gc", data=gc.drop("g3").reindex(gc.index))


def test_outliers_are_not_called_and_empty_genes_pass_quietly(table):
    table.loc["g0", ["log2FoldChange", "stat", "pvalue"]] = 6, 6 / table.loc["g0", "lfcSE"], np.nan
    table.loc["g1", ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue"]] = 0, 0, 0, 0, 1
    table.loc["g2"] = [0] + [np.nan] * 5
    shrunken = cf.shrink(table)
    assert shrunken.loc["g0", "log2FoldChange"] > 4
    assert shrunken.loc[["g1", "g2"], CHANGED].isna().all(axis=None)
    fit = cf.fit("log2FoldChange ~ s(log(baseMean)) | lfcSE**2", table.drop(["g1", "g2"]), null=0)
    lfsr = fit.summary_frame()["lfsr"].drop("g0")
    expected = lfsr.map(lambda cut: lfsr[lfsr <= cut].mean()).reindex(table.index)
    np.testing.assert_allclose(shrunken["svalue"], expected, rtol=1e-6)


def test_an_experiment_with_nothing_to_find_passes_quietly(table):
    z = np.random.default_rng(1).normal(0, 0.7, len(table))  # as among DESeq2's low counts
    table = wald(table.assign(log2FoldChange=z * table["lfcSE"]), z)
    assert cf.shrink(table)["svalue"].min() > 0.05


def test_a_runaway_fold_change_is_cut_withheld_and_named(table):
    table.loc["g0", ["baseMean", "log2FoldChange", "lfcSE"]] = 100, -25, 3
    table.loc["g1", ["baseMean", "log2FoldChange", "lfcSE"]] = 20_000, 17.7, 0.85  # truly off or on
    with pytest.warns(cf.CfModelWarning, match="of gene 'g0' is beyond"):
        shrunken = cf.shrink(table)
    assert -11 < shrunken.loc["g0", "log2FoldChange"] < 0
    assert np.isnan(shrunken.loc["g0", "svalue"])
    assert shrunken.loc["g1", "log2FoldChange"] > 17
    assert shrunken.loc["g1", "svalue"] < 1e-10


def test_nothing_is_shrunken_twice(table):
    once = cf.shrink(table)
    for twice in (once, once.drop(columns="svalue"), once.drop(columns=["svalue", "stat"])):
        with pytest.raises(cf.DataError, match="shrunken already"):
            cf.shrink(twice)


def test_other_tests_and_rounding_are_not_taken_for_shrinkage(table):
    y, se = table["log2FoldChange"], table["lfcSE"]
    for other in (
        table.round(2),
        table.drop(columns="stat"),
        table[["baseMean", "log2FoldChange", "lfcSE"]],
        wald(table, np.sign(y) * np.maximum(y.abs() - 1, 0) / se),
        wald(table, (y - 1) / se),
        table.assign(stat=(y / se) ** 2 + stats.chi2.rvs(2, size=len(y), random_state=0)),
    ):
        assert cf.shrink(other, method="mle")["svalue"].notna().all()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"formula": "y ~ expr"}, cf.FormulaError, "covariates alone"),
        ({"formula": "~ s(expr) | gc"}, cf.FormulaError, "covariates alone"),
        ({"formula": "~ s(pvalue)"}, cf.FormulaError, "fitted to the noise"),
        ({"lfc_threshold": -1}, cf.OptionError, "0 or more"),
        ({"family": "poisson"}, cf.OptionError, "Leave family out"),
    ],
)
def test_misuse_is_refused(table, arguments, error, message):
    with pytest.raises(error, match=message):
        cf.shrink(table, **arguments)


def test_a_bad_table_is_refused(table):
    with pytest.raises(cf.DataError, match="no column 'lfcSE'"):
        cf.shrink(table.drop(columns="lfcSE"))
    with pytest.raises(cf.DataError, match="'baseMean' must be one column of numbers"):
        cf.shrink(table.assign(baseMean="1,5"))


def test_a_negated_table_gives_the_negated_results(table):
    turned = cf.shrink(table.assign(log2FoldChange=-table["log2FoldChange"]))
    np.testing.assert_allclose(turned[CHANGED], cf.shrink(table)[CHANGED] * [-1, 1, 1], atol=1e-6)


@pytest.mark.parametrize("threshold", [0.585, 2])
def test_the_two_tailed_threshold_test_is_not_taken_for_shrinkage(table, threshold):
    size, se = table["log2FoldChange"].abs(), table["lfcSE"]
    tails = stats.norm.cdf((threshold - size) / se) + stats.norm.cdf((-threshold - size) / se)
    once = cf.shrink(table.drop(columns="stat").assign(pvalue=tails))
    with pytest.raises(cf.DataError, match="shrunken already"):
        cf.shrink(once.drop(columns="svalue"))


def test_covariates_without_an_index_go_by_position_in_a_sorted_table(table):
    table = table.reset_index(drop=True).sort_values("pvalue")
    expected, gc = cf.shrink(table, "~ gc")["svalue"], table.pop("gc").to_numpy()
    for data in ({"gc": gc}, pl.DataFrame({"gc": gc})):
        pd.testing.assert_series_equal(cf.shrink(table, "~ gc", data=data)["svalue"], expected)


@pytest.mark.parametrize("options", [{"null": 0}, {"null": None}, {"method": "linear"}])
def test_genes_that_lack_a_covariate_share_a_term(table, options):
    table.loc[table.index[:30], "gc"] = np.nan
    with pytest.warns(cf.CfModelWarning, match="gc is missing in 30 genes"):
        found = cf.shrink(table, "~ s(expr) + log(gc + 1)", intervals=True, **options)
    median = table["gc"].quantile(interpolation="higher")
    filled = table.assign(gc=table["gc"].fillna(median), lacks=table["gc"].isna())
    formula = "log2FoldChange ~ s(log(baseMean)) + log(gc + 1) + lacks | lfcSE**2"
    expected = cf.fit(formula, filled, **options).summary_frame()
    np.testing.assert_allclose(
        found[["log2FoldChange", "lfcSE", "lower", "upper", "lfsr"]],
        expected[["mean", "mean_se", "mean_ci_lower", "mean_ci_upper", "lfsr"]],
        atol=1e-6,
    )
    assert found["gc"].isna().sum() == 30


def test_a_lone_gene_that_lacks_a_covariate_is_still_shrunken(table):
    table.loc["g0", ["log2FoldChange", "lfcSE", "stat", "gc"]] = 4, 2, 2, np.nan
    with pytest.warns(cf.CfModelWarning, match="gc is missing in gene 'g0'"):
        found = cf.shrink(table, "~ gc", method="linear")
    assert found.loc["g0", "log2FoldChange"] < 1


def test_sides_and_a_column_of_nulls_reach_the_fit(table):
    table["usual"] = 0.1 * table["gc"]
    for options in ({"null": 0, "sides": "learn"}, {"null": "usual"}):
        expected = cf.fit("log2FoldChange ~ 1 | lfcSE**2", table, **options).summary_frame()
        found = cf.shrink(table, "~ 1", **options)
        np.testing.assert_allclose(found[CHANGED], expected[["mean", "mean_se", "svalue"]])
    with pytest.raises(cf.OptionError, match="fit_fold_changes"):
        cf.shrink(table, controls=["g1"])
