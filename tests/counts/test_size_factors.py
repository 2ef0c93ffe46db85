"""Size factors against the depths that the counts were drawn with."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import cfmodel as cf
from cfmodel._counts.inputs import CountTable
from cfmodel._counts.size_factors import Normalisation, choose_size_factors, estimate_size_factors


def draw(seed, level, ratio, samples=200, genes=800, changes=0.0, dominant=0):
    """The second group is `ratio` times as deep. Counts, that group's marks, and the depths."""
    rng, group = np.random.default_rng(seed), np.arange(samples) >= samples // 2
    depths = rng.lognormal(0, 0.4, samples) * np.where(group, 1, 1 / ratio)
    base = rng.lognormal(level, 1.3, genes)
    effect = rng.exponential(1, genes) * (rng.random(genes) < changes)
    base[:dominant], effect[:dominant] = base.sum() / 20, np.log(10)
    mean = np.outer(base, depths) * np.exp(np.outer(effect, group))
    counts = rng.poisson(rng.gamma(3, mean / 3)).astype(float)
    read = counts.any(axis=0)
    return counts[:, read], group[read], depths[read]


def gap(counts, group, depths):
    """The log fold change that the size factors would leave in every gene."""
    found = estimate_size_factors(counts, 1.0 * group)[0]
    return np.diff(np.log(np.bincount(group, found) / np.bincount(group, depths)))[0]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-3, 5), st.floats(0, 4), st.sampled_from([20, 200]))
def test_no_difference_in_depth_is_left_however_sparse_the_table(seed, level, log_ratio, samples):
    counts, group, depths = draw(seed, level, np.exp(log_ratio), samples)
    counting_error = counts[:, ~group].sum() ** -0.5
    assert abs(gap(counts, group, depths)) < 0.04 + 4 * counting_error


@pytest.mark.parametrize("level", [-1, 5])
def test_a_few_dominant_genes_do_not_move_them(level):
    counts, group, depths = draw(0, level, 3, dominant=5)
    assert counts[:5, group].sum() > 0.6 * counts[:, group].sum()
    assert abs(gap(counts, group, depths)) < 0.04


def test_a_gene_that_fills_a_few_cells_does_not_move_theirs():
    counts, group, depths = draw(0, -1, 1)
    counts[:3, :2] = 3 * counts[:, :2].sum(axis=0)
    found = estimate_size_factors(counts, 1.0 * group)[0] / depths
    np.testing.assert_allclose(found[:2], np.median(found), rtol=0.25)


def test_changes_that_go_one_way_move_them_little_in_a_sparse_table():
    assert abs(gap(*draw(0, -1, 3, changes=0.2))) < 0.1  # in the column totals, about 1


def test_high_counts_get_the_median_of_ratios_in_either_form():
    counts, group, _ = draw(0, 5, 2, samples=6)
    complete = counts[counts.all(axis=1)]
    expected = np.median(complete / complete.prod(axis=1, keepdims=True) ** (1 / 6), axis=0)
    for each in (counts, sparse.csr_array(counts)):
        np.testing.assert_allclose(estimate_size_factors(each, 1.0 * group)[0], expected, 1e-4)


def test_controls_find_a_change_that_most_genes_share(simulate):
    counts, samples, _ = simulate(3, genes=400, share=0, levels=(6, 10))
    counts.iloc[80:, 3:] //= 4
    names, mask = counts.index[:80], pd.Series(np.arange(400) < 80, counts.index)
    options = {"design": "~ group", "contrast": ("group", "b", "a"), "formula": "~ 1"}
    fits = [
        cf.fit_fold_changes(counts, samples, controls=controls, **options)
        for controls in (set(names), mask[::-1], mask.to_numpy())
    ]
    assert fits[0].fittedvalues[80:].median() == pytest.approx(-2, abs=0.15)
    assert (fits[0].get_prediction().lfsr()[:80] < 0.05).mean() < 0.15
    assert "the median of ratios, from 80 controls" in fits[0].summary().as_text()
    for other in fits[1:]:
        pd.testing.assert_series_equal(other.fittedvalues, fits[0].fittedvalues)
    counts.loc[names, "s2"] = 0
    with pytest.raises(cf.DataError, match="no reads in sample 's2'"):
        cf.fit_fold_changes(counts, samples, controls=names, **options)


def read(convert, shift=1, source=None):
    counts, group, depths = draw(0, 5, 2, samples=8)
    counts[:, group] *= shift
    table = CountTable(counts, *(pd.DataFrame(index=range(size)) for size in counts.shape))
    held, given = Normalisation(convert(depths), source), None if source else convert(depths)
    return choose_size_factors(table, np.c_[np.ones(8), group], np.eye(2)[1], held, given)


@pytest.mark.parametrize(
    ("convert", "cure"),
    [
        (lambda depths: np.log(2e7 * depths), r"exp\(\)"),
        (lambda depths: np.log(20 * depths), r"exp\(\)"),
        (lambda depths: np.log(2e7 * depths) + np.zeros((800, 1)), r"exp\(\)"),
        (lambda depths: np.linspace(0.97, 1.03, 8), "norm.factors"),
        (lambda depths: np.ones(8), "norm.factors"),
        (lambda depths: 1 / depths, "reciprocals"),
    ],
)
def test_numbers_that_are_not_size_factors_are_pointed_out(convert, cure):
    with pytest.warns(cf.CfModelWarning, match=cure):
        read(convert)
    assert read(convert, source="a container")[1] == "a container"


@pytest.mark.parametrize(("scale", "shift"), [(1, 1), (2e7, 1), (1, 3), (1, 0.5)])
def test_library_sizes_and_spike_ins_are_not(scale, shift):
    assert read(lambda depths: scale * depths, shift)[1] == "the given size factors"
