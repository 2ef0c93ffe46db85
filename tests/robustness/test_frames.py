"""Awkward indexes and dtypes, and what a fit must leave alone."""

import random
import warnings

import numpy as np
import pandas as pd
import pytest
from robustness.cases import FAMILIES, PAIRS, SOME, fit, over, simulate

import cfmodel as cf

FORMULA = "y ~ s(x) + z + group | noise"


def grouped(family):
    return simulate(family, 300).assign(group=np.resize(["a", "b", "c"], 300))


def outputs(results):
    """Everything that has one row for each unit."""
    posterior = results.get_prediction()
    return [
        results.summary_frame(),
        results.fittedvalues,
        results.resid,
        results.score_function(),
        *results.design_matrices(),
        posterior.quantile([0.1, 0.9]),
        posterior.cdf(1),
        posterior.prob(lower=0.5, upper=2),
        posterior.mgf(0.01),
        posterior.sample(2),
    ]


@over(SOME)
def test_missing_values_are_dropped_by_position_under_a_repeating_multiindex(family, method):
    table = grouped(family)
    for row, column in enumerate(["y", "noise", "x", "z", "group"]):
        table.loc[10 * row, column] = np.nan
    complete = table.notna().all(axis=1).to_numpy()
    expected = fit(table[complete], family, method, FORMULA)
    table.index = pd.MultiIndex.from_arrays([table.index % 2, table.index % 7], names=["i", "j"])
    results = fit(table, family, method, FORMULA)
    assert results.nobs == 295
    for ours, theirs in zip(outputs(results), outputs(expected), strict=True):
        pd.testing.assert_index_equal(ours.index, table.index)
        assert ours[~complete].isna().all(axis=None)
        np.testing.assert_allclose(ours[complete], theirs, rtol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_missing_values_can_be_refused(family):
    table = grouped(family)
    table.loc[5, "z"] = np.nan
    with pytest.raises(cf.DataError, match="z"):
        fit(table, family, "anchored", missing="raise")


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_dtypes(family, backend):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    table = grouped(family).set_axis(np.arange(300) // 2)
    table.iloc[3, table.columns.get_indexer(["y"])] = np.nan
    table.iloc[8, table.columns.get_indexer(["group"])] = None
    frame = fit(table.convert_dtypes(dtype_backend=backend), family, "anchored", FORMULA)
    expected = fit(table, family, "anchored", FORMULA).summary_frame()
    pd.testing.assert_frame_equal(frame.summary_frame(), expected)
    assert expected["mean"].isna().sum() == 2


def test_an_unseen_level_is_refused():
    table = grouped("gaussian")
    with pytest.raises(cf.DataError, match=r"group.*'unseen'"):
        fit(table, "gaussian", "anchored", FORMULA).predict(table[:2].assign(group=["a", "unseen"]))


@pytest.mark.filterwarnings("ignore:.*pass null=0")
def test_a_deseq2_table_works_as_saved(tmp_path):
    table = simulate("gaussian")
    saved = pd.DataFrame(
        {"baseMean": np.exp(table["x"]), "log2FoldChange": table["y"], "lfcSE": table.noise**0.5}
    )
    saved.iloc[:20] = 0, np.nan, np.nan
    saved.to_csv(tmp_path / "genes.csv", na_rep="NA")
    formula = "log2FoldChange ~ s(log(baseMean)) | lfcSE**2"
    estimates = cf.fit(formula, pd.read_csv(tmp_path / "genes.csv")).fittedvalues
    expected = cf.fit("y ~ s(x) | noise", table[20:]).fittedvalues.reindex(table.index)
    np.testing.assert_allclose(estimates, expected, atol=1e-6)


def global_state():
    legacy = np.random.get_state()  # noqa: NPY002
    return np.geterr(), legacy[1].tolist(), legacy[2:], random.getstate(), list(warnings.filters)


@over(PAIRS)
def test_the_data_and_global_state_are_left_alone(family, method):
    table, formula = grouped(family), "y ~ s(x, z) + group | noise"
    table.loc[4, "x"] = np.nan
    original = table.copy(deep=True)
    # Libraries add warning filters as they are first imported.
    fit(table, family, method, formula).summary()
    before = global_state()
    results = fit(table, family, method, formula)
    outputs(results)
    results.summary()
    assert global_state() == before
    pd.testing.assert_frame_equal(table, original, check_exact=True)


@over(PAIRS)
def test_a_strict_numpy_error_state_does_not_matter(family, method):
    table = grouped(family)
    expected = fit(table, family, method, FORMULA).summary_frame()
    with np.errstate(divide="raise", over="raise", invalid="raise"):
        frame = fit(table, family, method, FORMULA).summary_frame()
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)


def test_later_changes_to_the_data_or_the_outputs_do_not_reach_the_fit():
    table = grouped("gaussian")
    results = fit(table, "gaussian", "anchored", FORMULA)
    expected = outputs(fit(table.copy(), "gaussian", "anchored", FORMULA))
    table.loc[:, ["y", "x"]] = 0.0
    for output in outputs(results):
        output.iloc[:] = 0.0
    for ours, theirs in zip(outputs(results), expected, strict=True):
        assert ours.equals(theirs)
