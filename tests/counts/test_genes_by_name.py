"""`augment` and `predict` on a fit from counts, which knows its genes by name."""

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf

OPTIONS = {"design": "~ group", "contrast": ("group", "b", "a"), "formula": "~ length"}


@pytest.fixture(scope="module")
def study(simulate):
    counts, samples, _ = simulate(3, genes=150)
    counts.loc["g7"] = 0
    genes = pd.DataFrame({"length": np.random.default_rng(0).normal(size=150)}, counts.index)
    return counts, samples, genes, cf.fit_fold_changes(counts, samples, data=genes, **OPTIONS)


def test_any_choice_of_genes_gets_their_own_results(study, tmp_path):
    genes, results = study[2:]
    results.save(tmp_path / "fit")
    some = genes.iloc[[90, 7, 3, 3, 41]]
    expected = results.summary_frame().loc[some.index]
    for fit in (results, cf.load(tmp_path / "fit")):
        for table in (some, some[[]], some.reset_index(names="id")):
            np.testing.assert_allclose(fit.augment(table)[expected.columns], expected)
            found = fit.predict(table)
            assert found.index.equals(table.index)
            np.testing.assert_allclose(found, expected["mean"])
    chosen = results.get_prediction({"gene": ["g3", "g41"]})
    total = expected["mean"].iloc[-2:].sum()
    assert chosen.total().predicted_mean.iloc[0] == pytest.approx(total)


def test_polars_tables_are_matched_by_a_column_of_names(study):
    polars, (counts, samples, genes, results) = pytest.importorskip("polars"), study
    table = polars.DataFrame(genes[::-1].reset_index(names="id").to_dict("list"))
    added = results.augment(table.with_columns(terms=polars.lit([1, 2])).lazy()).collect()
    np.testing.assert_allclose(added["mean"].to_numpy(), results.fittedvalues[::-1])
    again = cf.fit_fold_changes(counts, samples, data=table, **OPTIONS)
    pd.testing.assert_series_equal(again.fittedvalues, results.fittedvalues)


@pytest.mark.parametrize("call", ["augment", "predict", "get_prediction"])
def test_the_prior_is_given_only_when_it_is_asked_for(study, call):
    genes, results = study[2:]
    for table in (genes.reset_index(drop=True), genes.rename(index=str.upper)):
        with pytest.raises(cf.DataError, match=r"such as 'g0'.*use get_prior"):
            getattr(results, call)(table)
    # A few rows of covariates alone have always meant unsampled genes, but not to augment.
    if call == "augment":
        with pytest.raises(cf.DataError, match="use get_prior"):
            results.augment({"length": [0.5]})
    else:
        with pytest.warns(cf.CfModelWarning, match="use get_prior"):
            getattr(results, call)({"length": [0.5]})
    assert results.get_prior({"length": [0.5]}).predicted_mean.iloc[0] == pytest.approx(0)


def test_an_unsampled_gene_may_be_given_its_expression(study):
    results = cf.fit_fold_changes(*study[:2], **{**OPTIONS, "formula": "~ expr"})
    with pytest.warns(cf.CfModelWarning, match="use get_prior"):
        assert results.predict({"expr": [2.0, 6.0]}).tolist() == pytest.approx([0, 0])


def test_unknown_genes_and_changed_columns_are_pointed_out(study):
    genes, results = study[2:]
    for answer in (lambda table: results.augment(table)["mean"], results.predict):
        with pytest.warns(cf.CfModelWarning, match="no gene for row 'new'"):
            found = answer(genes.head(2).rename({"g0": "new"}))
        np.testing.assert_allclose(found, [np.nan, results.fittedvalues["g1"]])
        with pytest.warns(cf.CfModelWarning, match="length is not what was fitted"):
            answer(genes + 1)
    with pytest.warns(cf.CfModelWarning, match="log2FoldChange is not what was fitted"):
        results.predict(genes.assign(log2FoldChange=2.0))


def test_numbered_and_repeated_names(study):
    counts, samples, genes, results = study
    unnamed = cf.fit_fold_changes(counts.to_numpy(), samples, data=genes, **OPTIONS)
    table = genes.reset_index(drop=True)
    for some in (table, table.sort_values("length")[:20]):
        np.testing.assert_allclose(unnamed.predict(some), results.fittedvalues.iloc[some.index])
    with pytest.warns(cf.CfModelWarning, match="get_prior"):
        assert (unnamed.predict(pd.DataFrame({"length": [0.0, 1.0]})).abs() < 1e-9).all()

    twice = cf.fit_fold_changes(counts.rename({"g1": "g0"}), samples, data=table, **OPTIONS)
    np.testing.assert_allclose(twice.predict(genes.rename({"g1": "g0"})), results.fittedvalues)
    with pytest.raises(cf.DataError, match="repeat the gene 'g0'"):
        twice.augment(genes[5:])


def test_raw_estimates_are_unshrunken_and_their_errors_are_honest(simulate):
    counts, samples, truth = simulate(6, genes=500, share=1, levels=(5, 10))
    counts.loc["g0"] = 0
    options = {**OPTIONS, "formula": "~ 1", "size_factors": np.ones(12)}
    raw = cf.fit_fold_changes(counts, samples, **options).raw_estimates()
    assert list(raw) == ["baseMean", "log2FoldChange", "lfcSE"]
    np.testing.assert_allclose(raw["baseMean"], counts.mean(axis=1))
    ratios = counts.iloc[:, 6:].sum(axis=1) / counts.iloc[:, :6].sum(axis=1)
    np.testing.assert_allclose(raw["log2FoldChange"], np.log2(ratios), atol=0.03)
    assert ((raw["log2FoldChange"] - truth) / raw["lfcSE"]).std() == pytest.approx(1, abs=0.1)
