"""AnnData holds pandas back, so these run in the environment of `make test-pydeseq2`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import cfmodel as cf

anndata = pytest.importorskip("anndata")
OPTIONS = {"design": "~ group", "contrast": ("group", "b", "a"), "formula": "~ length"}


@pytest.fixture(scope="module")
def study(simulate):
    counts, samples, _ = simulate(15, genes=200, levels=(-3, 4))
    genes = pd.DataFrame({"length": np.linspace(0, 1, 200)}, counts.index)
    expected = cf.fit_fold_changes(counts, samples, data=genes, **OPTIONS).summary_frame()
    return anndata.AnnData(counts.to_numpy(dtype="f4").T, samples, genes), expected


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_the_samples_and_covariates_come_from_the_object(study, kind, tmp_path):
    data = anndata.AnnData(kind(study[0].X), study[0].obs.copy(), study[0].var.copy())
    data.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    for given in ([data], [data[::-1]], [backed], [data, data.obs[::-1]]):
        found = cf.fit_fold_changes(*given, **OPTIONS).summary_frame()
        pd.testing.assert_frame_equal(found, study[1], atol=1e-4)
    assert backed.X.shape == data.shape  # the caller's file is still open


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: 1e4 * x / x.sum(axis=1, keepdims=True),
        lambda x: sparse.csr_matrix(np.log1p(1e4 * x / x.sum(axis=1, keepdims=True))),
        lambda x: np.log1p(x),
        lambda x: x - x.mean(axis=0),
        lambda x: None,
    ],
)
def test_values_that_are_not_counts_are_refused_and_the_counts_are_named(study, spoil):
    whole = study[0]
    data = anndata.AnnData(spoil(whole.X), whole.obs, whole.var)
    with pytest.raises(cf.DataError, match="No layer looks like counts"):
        cf.fit_fold_changes(data, **OPTIONS)
    data.raw = whole
    with pytest.raises(cf.DataError, match=r"AnnData\(adata.raw.X, adata.obs, adata.raw.var\)"):
        cf.fit_fold_changes(data, **OPTIONS)
    data.layers.update(logged=np.log1p(whole.X), spliced=whole.X // 2, counts=whole.X)
    with pytest.raises(cf.DataError, match=r"layers\['counts'\] looks like counts"):
        cf.fit_fold_changes(data, **OPTIONS)


def test_the_manuals_pseudobulk_example_finds_the_genes_that_rise():
    page = (Path(__file__).parents[2] / "docs/deseq2.md").read_text(encoding="utf-8")
    (code,) = (each for each in re.findall("```python\n(.*?)```", page, re.S) if "anndata" in each)
    exec(code, namespace := {"cf": cf})
    called = namespace["in_t_cells"].summary_frame()["svalue"].to_numpy() < 0.05
    assert called[:25].sum() >= 20
    assert called[25:].sum() <= 3
