"""`cf.shrink` on live PyDESeq2."""

import copy
import gc
import importlib.util
import os

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cfmodel as cf

pytestmark = [
    pytest.mark.skipif(
        importlib.util.find_spec("pydeseq2") is None
        and os.environ.get("CFMODEL_REQUIRE_PYDESEQ2") != "1",
        reason="PyDESeq2 is not installed",
    ),
    pytest.mark.filterwarnings("ignore::RuntimeWarning:pydeseq2"),
]


def statistics(counts, groups, contrast):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    counts = pd.DataFrame(counts.T).rename(index=str, columns=str)
    samples = pd.DataFrame({"group": list(groups)}, index=counts.index)
    dds = DeseqDataSet(counts=counts, metadata=samples, design="~ group", quiet=True, n_cpus=1)
    dds.deseq2()
    return DeseqStats(dds, contrast=["group", *contrast], quiet=True, n_cpus=1)


def simulate(genes, changed, rng):
    truth = rng.normal(0, 1, genes) * (rng.random(genes) < 0.3)
    mean = 2 ** rng.uniform(2, 10, (genes, 1)) * 2 ** np.outer(truth, changed - 0.5)
    size = 1 / (0.05 + 2 / mean.mean(axis=1, keepdims=True))
    return rng.negative_binomial(size, size / (size + mean)), truth


def test_it_beats_lfc_shrink_and_refuses_its_output():
    counts, truth = simulate(800, np.repeat([0, 1], 3), np.random.default_rng(0))
    stats = statistics(counts, "AAABBB", "BA")
    ours = cf.shrink(stats)
    assert not hasattr(stats, "results_df")
    stats.summary()
    table = cf.shrink(stats.results_df)
    pd.testing.assert_frame_equal(cf.shrink(stats, counts=False), table)
    assert list(ours) == list(table)
    direct = cf.fit_fold_changes(
        stats.dds.to_df().T, stats.dds.obs, design="~ group", contrast=("group", "B", "A")
    )
    np.testing.assert_allclose(ours["log2FoldChange"], direct.fittedvalues, atol=1e-6)
    np.testing.assert_allclose(ours["lfcSE"], direct.get_prediction().se_mean, atol=1e-6)
    linear = cf.shrink(stats, method="linear")
    pd.testing.assert_frame_equal(linear, cf.shrink(stats.results_df, method="linear"))

    flipped = copy.deepcopy(stats)
    flipped.results_df["log2FoldChange"] *= -1
    flipped.results_df = flipped.results_df[::-1]
    turned = cf.shrink(flipped)["log2FoldChange"][::-1]
    np.testing.assert_allclose(turned, -ours["log2FoldChange"], atol=1e-3)

    stats.lfc_shrink("group[T.B]")
    errors = [np.mean((each["log2FoldChange"] - truth) ** 2) for each in (ours, stats.results_df)]
    assert errors[0] < errors[1]
    for twice in (stats, stats.results_df):
        with pytest.raises(cf.DataError, match="shrunken already"):
            cf.shrink(twice)
    with pytest.raises(cf.DataError, match="DeseqStats"):
        cf.shrink(stats.dds)


def test_outliers_empty_genes_and_runaway_fold_changes():
    rng, groups = np.random.default_rng(1), np.repeat(list("ABC"), [6, 6, 7])
    counts, _ = simulate(150, groups == "B", rng)
    counts[:4] = 0
    counts[0] = [100] * 11 + [10_000] + [100] * 7  # flagged, as B is too small for replacement
    counts[1, -1] = 900  # replaced, which leaves no reads
    counts[2, 6:8] = 700, 800
    counts[3, 6:12] = rng.poisson(5000, 6)
    stats = statistics(counts, groups, "BA")
    stats.dds.var["gc"] = rng.random(150)
    stats.summary()
    assert stats.results_df.loc["1", "lfcSE"] == 0
    # Where PyDESeq2's optimiser stops differs between machines.
    stats.results_df.loc["2", ["log2FoldChange", "lfcSE"]] = 25, 3
    before = copy.deepcopy(stats.results_df)

    for counts in (False, True):
        shrunken = cf.shrink(stats, "~ expr + gc", counts=counts)
        pd.testing.assert_frame_equal(stats.results_df, before)
        assert shrunken["svalue"][["0", "1"]].isna().all()
        assert 0 < shrunken.loc["2", "log2FoldChange"] < 12
        assert shrunken.loc["2", "svalue"] > 0.001
        assert shrunken.loc["3", "log2FoldChange"] > 12
        assert shrunken.loc["3", "svalue"] < (1e-8 if counts else 1e-10)


def test_a_data_set_gives_its_own_normalisation():
    from anndata import AnnData
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    counts, _ = simulate(200, np.repeat([0, 1], 3), np.random.default_rng(2))
    counts[:20] = np.random.default_rng(3).poisson([800] * 3 + [200] * 3, (20, 6))
    samples = pd.DataFrame({"group": list("AAABBB")}, index=list("uvwxyz"))
    settings = {"design": "~ group", "control_genes": list(range(20)), "quiet": True, "n_cpus": 1}
    dds = DeseqDataSet(adata=AnnData(counts.T, samples), **settings)
    gc.collect()  # the AnnData is gone, and the data set still has its file manager

    def direct():
        return cf.fit_fold_changes(dds, design="~ group", contrast=("group", "B", "A"), null=None)

    assert "20 controls" in str(direct().summary())
    dds.deseq2()
    stats = DeseqStats(dds, contrast=["group", "B", "A"], quiet=True, n_cpus=1)
    shrunken, results = cf.shrink(stats, null=None)["log2FoldChange"], direct()
    assert shrunken[20:].median() == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(shrunken, results.fittedvalues, atol=1e-6)
    assert "PyDESeq2's size factors" in str(results.summary())

    # Releases after 0.5.4 keep sparse counts, and a factor for each count that takes precedence.
    stats.summary()
    dds.X = sparse.csr_matrix(dds.X)
    dds.layers["normalization_factors"] = np.outer(dds.obs["size_factors"], np.ones(200))
    dds.obs["size_factors"] = 1.0
    for again in (cf.shrink(stats, null=None)["log2FoldChange"], direct().fittedvalues):
        np.testing.assert_allclose(again, shrunken, atol=1e-5)


def test_the_transcript_lengths_of_pytximport_are_used_unless_the_counts_allow_for_them():
    from anndata import AnnData

    rng, lengths = np.random.default_rng(0), np.full((6, 200), 1000.0)
    lengths[3:, :20] = 3000
    counts = rng.poisson(rng.uniform(0.1, 1, 200) * lengths * rng.gamma(50, 0.02, lengths.shape))
    samples = pd.DataFrame({"group": list("AAABBB")}, index=list("uvwxyz"))
    for scaling, change in [(None, 0), ("length_scaled_tpm", np.log2(3))]:
        data = AnnData(
            counts, samples, obsm={"length": lengths}, uns={"counts_from_abundance": scaling}
        )
        results = cf.fit_fold_changes(data, design="~ group", contrast="group_B_vs_A", null=None)
        assert results.fittedvalues[:20].median() == pytest.approx(change, abs=0.2)
        assert ("lengths" in str(results.summary())) == (scaling is None)
