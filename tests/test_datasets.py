"""The stored airway data against the figures that are published for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cfmodel.datasets import load_airway, load_airway_counts


@pytest.fixture(scope="module")
def genes():
    return load_airway()


def test_the_counts_are_those_of_the_bioconductor_package():
    counts, samples = load_airway_counts()
    assert counts.shape == (63_677, 8)
    assert (counts.dtypes == "int64").all()
    assert counts.iloc[:, 0].sum() == 20_637_971
    assert list(counts.columns) == list(samples.index)
    assert samples.loc["SRR1039508"].tolist() == ["N61311", "untrt"]
    assert list(samples["dex"].cat.categories) == ["untrt", "trt"]
    assert pd.crosstab(samples["cell"], samples["dex"]).to_numpy().tolist() == [[1, 1]] * 4


def test_the_genes_are_those_with_ten_reads(genes):
    counts, _ = load_airway_counts()
    assert len(genes) == 22_369
    assert genes.index.is_unique
    pd.testing.assert_index_equal(genes.index, counts.index[counts.sum(axis=1) >= 10])


def test_the_columns(genes):
    assert list(genes.columns) == [
        *["y", "sigma2", "expr", "expr_control", "gene_length", "chromosome", "symbol"],
        *["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"],
    ]
    assert list(genes.columns[genes.isna().any()]) == ["expr_control", "padj"]
    assert not np.isinf(genes.select_dtypes("number")).any().any()
    assert {type(name) for name in genes["chromosome"]} == {str}
    np.testing.assert_array_equal(genes["y"], genes["log2FoldChange"])
    np.testing.assert_allclose(genes["sigma2"], genes["lfcSE"] ** 2, rtol=1e-12)


def test_known_genes(genes):
    by_symbol = genes.set_index("symbol")
    assert by_symbol.loc["ZBTB16", "y"] == pytest.approx(7.3527, abs=5e-5)
    assert by_symbol.loc["ZBTB16", "lfcSE"] == pytest.approx(0.5364, abs=5e-5)
    assert by_symbol.loc["TSPAN6", "gene_length"] == pytest.approx(np.log(2968))
    assert by_symbol.loc["TSPAN6", "chromosome"] == "X"


def test_expression_is_the_log_mean_of_median_of_ratios_counts(genes):
    counts, samples = load_airway_counts()
    counts = counts.loc[genes.index]
    logs = np.log(counts[(counts > 0).all(axis=1)])
    normalised = counts / np.exp(logs.sub(logs.mean(axis=1), axis=0).median())
    control = normalised.loc[:, samples["dex"] == "untrt"].mean(axis=1)
    np.testing.assert_allclose(np.exp(genes["expr"]), normalised.mean(axis=1), rtol=1e-10)
    np.testing.assert_allclose(
        np.exp(genes["expr_control"]), control.where(control > 0), rtol=1e-10
    )


def test_chromosome_17_splits_as_in_the_paper(genes):
    chromosome = genes[genes["chromosome"] == "17"]
    assert chromosome["expr_control"].isna().sum() == 4
    kept = chromosome.dropna(subset="expr_control")
    group = np.digitize(kept["sigma2"], [0.1, 1])
    assert np.bincount(group).tolist() == [753, 343, 204]
    middle = kept[group == 1]
    assert (middle["y"].abs() > stats.norm.ppf(0.95) * np.sqrt(middle["sigma2"])).sum() == 52


def test_each_call_gives_new_frames():
    frames = [load_airway(), *load_airway_counts()]
    before = [frame.copy() for frame in frames]
    for frame in frames:
        frame.iloc[0, 0] = frame.iloc[-1, 0]
    for again, original in zip([load_airway(), *load_airway_counts()], before, strict=True):
        pd.testing.assert_frame_equal(again, original)
