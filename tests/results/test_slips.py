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


def test_an_offset_after_the_bar_is_sent_among_the_terms():
    with pytest.raises(cf.FormulaError, match=r"between the ~ and the \|"):
        cf.fit("y ~ x | offset(log(expected))", COUNTS, family="poisson")


def test_an_index_level_is_named_as_one():
    with pytest.raises(cf.FormulaError, match=r"no column x\..*reset_index"):
        cf.fit("y ~ x | expected", COUNTS.set_index(["unrelated", "x"]), family="poisson")


@pytest.mark.parametrize("call", ["predict", "get_prediction"])
@pytest.mark.parametrize("gaps", [["y"], ["expected"], ["y", "expected"]])
def test_a_new_row_with_only_its_covariates_is_sent_to_the_prior(call, gaps):
    results = cf.fit("y ~ x | expected", COUNTS, family="poisson", method="linear")
    new = COUNTS.head(3).astype(float).set_axis(["a", "b", "c"])
    new.loc["a", "x"] = new.loc["c", gaps] = float("nan")
    with pytest.warns(cf.CfModelWarning, match="missing in row 'c' of.*get_prior") as caught:
        getattr(results, call)(new)
    assert caught[0].filename == __file__


def test_deseq2s_empty_genes_give_nan_in_silence():
    genes = cf.datasets.load_airway().head(200).reset_index(drop=True)
    genes.loc[0, ["baseMean", "log2FoldChange", "lfcSE"]] = [0, float("nan"), float("nan")]
    results = cf.fit("log2FoldChange ~ log(baseMean) | lfcSE**2", genes, method="linear")
    assert results.predict(genes).isna().tolist() == [True] + [False] * 199


def test_an_exposure_without_a_response_is_explained():
    results = cf.fit("y ~ x | expected", COUNTS, family="poisson", method="linear")
    with pytest.raises(cf.FormulaError, match="no column y, but expected implies a response in"):
        results.predict({"x": [0.5], "expected": [3]})


@pytest.mark.parametrize("name", ["ranks", "prob_top", "prob", "svalue", "se_mean"])
def test_the_posteriors_names_are_sent_to_get_prediction(name):
    results = cf.fit("y ~ x | expected", COUNTS, family="poisson", method="mle")
    with pytest.raises(AttributeError, match=rf"get_prediction\(\)\.{name}"):
        getattr(results, name)
