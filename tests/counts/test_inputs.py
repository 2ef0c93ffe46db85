"""Designs, contrasts, size factors and bad input."""

import numpy as np
import pandas as pd
import pytest

import cfmodel as cf
from cfmodel._counts.reads import check_counts, median_of_ratios

DEPTHS = np.array([0.7, 1.9, 1.1, 0.9, 1.4, 0.6])


@pytest.fixture(scope="module")
def study(simulate):
    counts, samples, _ = simulate(3, genes=300, levels=(0, 11))
    thinned = np.random.default_rng(0).binomial(counts, DEPTHS / 2)
    return pd.DataFrame(thinned, counts.index, counts.columns), samples


@pytest.mark.r("DESeq2", rpy2=True)
@pytest.mark.filterwarnings("ignore:DESeq2:cfmodel.CfModelWarning")
@pytest.mark.parametrize(
    ("design", "contrasts"),
    [
        (
            "~ batch + age + geno * dose",
            [
                ("dose", "lo", "hi"),
                "genowt.doselo",
                "age",
                [["dose_lo_vs_hi", "genowt.doselo"], ["batch_r_vs_p"]],
                [0, 0.5, -0.5, 0, 0, 0, 1],
            ],
        ),
        ("~ 0 + batch + geno + geno:dose", [("batch", "q", "r"), {"genoko.doselo": 2}]),
    ],
)
def test_every_kind_of_contrast_has_the_sign_and_scale_of_deseq2(design, contrasts):
    rng = np.random.default_rng(0)
    levels = [list("pqr"), ["ko", "wt"], ["hi", "lo"]]
    samples = pd.MultiIndex.from_product(levels, names=["batch", "geno", "dose"]).to_frame(False)
    samples = samples.assign(age=rng.normal(0, 2, 12)).rename(index="s{}".format)
    mean = 2 ** (rng.uniform(6, 11, (100, 1)) + rng.normal(0, 0.15, (100, 12)))
    mean *= 2 ** (rng.normal(0, 0.4, (100, 8)) @ pd.get_dummies(samples).to_numpy(float).T)
    counts = pd.DataFrame(rng.poisson(mean), columns=samples.index)
    for contrast in contrasts:
        theirs = cf.rbridge.deseq2(counts, samples, design=design, contrast=contrast)
        ours = cf.fit_fold_changes(counts, samples, design=design, contrast=contrast, formula="~ 1")
        gaps = (ours.fittedvalues + ours.resid - theirs["y"]).abs() / theirs["lfcSE"]
        assert gaps.quantile(0.9) < 0.1, contrast


def test_size_factors_follow_the_depths_of_a_sparse_table():
    rng, depths = np.random.default_rng(0), np.exp(np.linspace(-1, 1, 40))
    counts = rng.poisson(rng.lognormal(1, 2, (1500, 1)) * depths) * (rng.random((1500, 40)) < 0.5)
    assert not counts.all(axis=1).any()
    np.testing.assert_allclose(median_of_ratios(counts), depths, rtol=0.25)


def test_estimated_counts_pass(study):
    counts, rng = study[0], np.random.default_rng(0)
    shared = counts * rng.uniform(0.7, 1, counts.shape)
    for each in (shared, shared.round(2), shared.round(3), counts / 2 + counts % 3):
        check_counts(each.to_numpy(), counts.index, counts.columns)
    fits = [
        cf.fit_fold_changes(each, study[1], design="~ group", contrast="group_b_vs_a").fittedvalues
        for each in (counts, counts * rng.uniform(0.99, 1.01, counts.shape))
    ]
    np.testing.assert_allclose(*fits, atol=0.1)


def test_lone_reads_in_a_deep_sample_do_not_look_normalised():
    rng, depths = np.random.default_rng(0), np.array([30, 1, 1, 1, 1, 1])
    counts = rng.poisson(rng.lognormal(-4.5, 1.5, (3000, 1)) * depths) * rng.uniform(
        0.9, 1, (3000, 6)
    )
    check_counts(counts, pd.RangeIndex(3000), pd.RangeIndex(6))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: 1e6 * c / c.sum(), "CPM or TPM"),
        (lambda c: (c / DEPTHS).round(2), "were normalised"),
        (lambda c: c / DEPTHS / np.linspace(20, 90, 300)[:, None], "normalised|logged"),
        (lambda c: np.log2(c + 1), "logged"),
        (lambda c: np.log2(c + 1).round(), "logged"),
        (lambda c: c - 1, "never negative"),
        (lambda c: c.mask(c == 3), "Drop that gene"),
        (lambda c: c.T, r"counts\.T"),
        (lambda c: c.to_numpy().T, r"counts\.T"),
        (lambda c: c.rename(columns={"s1": "x"}), "Only counts has 'x'"),
        (lambda c: c.assign(s2=0), "'s2' has no reads"),
        (lambda c: c.astype({"s2": str}), "pd.to_numeric"),
        (lambda c: c.nlargest(2, "s0"), "at least 3 genes"),
        (lambda c: c.to_dict(), "pandas DataFrame"),
    ],
)
def test_bad_counts_are_refused(study, spoil, message):
    with pytest.raises(cf.DataError, match=message):
        cf.fit_fold_changes(spoil(study[0]), study[1], design="~ group", contrast="group_b_vs_a")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"design": "~ twin + group"}, cf.DataError, "'group_b_vs_a' is a combination of 'twin"),
        ({"design": "~ pair * group"}, cf.DataError, "no replicates"),
        ({"design": "~ gap + group"}, cf.DataError, "'gap' of the samples has missing"),
        ({"design": "~ lab + group"}, cf.DataError, "the same lab"),
        ({"design": "~ grop"}, cf.FormulaError, "'grop', which the samples lack"),
        ({"design": "y ~ group"}, cf.FormulaError, "one-sided"),
        ({"design": "~ log(pair) + group"}, cf.FormulaError, "cannot be evaluated"),
        ({"contrast": ("group", "c", "a")}, cf.OptionError, "The levels are 'a', 'b'"),
        ({"contrast": ("pair", "p0", "p1")}, cf.OptionError, "not a term of the design"),
        ({"contrast": "groupb"}, cf.OptionError, "'Intercept', 'group_b_vs_a'"),
        ({"contrast": [0, 1, 0]}, cf.OptionError, "3 weights for 2"),
        ({"size_factors": np.log(DEPTHS)}, cf.DataError, "positive"),
        ({"size_factors": DEPTHS[1:]}, cf.DataError, "each of the 6 samples"),
        ({"formula": "~ s(gc)"}, cf.FormulaError, "gc"),
    ],
)
def test_bad_arguments_are_refused(study, arguments, error, message):
    counts, samples = study
    samples = samples.assign(twin=samples["group"], gap=[1, 2, np.nan, 4, 5, 6], lab="one")
    with pytest.raises(error, match=message):
        cf.fit_fold_changes(
            counts, samples, **{"design": "~ group", "contrast": ("group", "b", "a"), **arguments}
        )


def test_numbered_pairs_are_pointed_out_and_can_be_made_a_factor(study):
    counts, samples = study[0][:100], study[1].assign(number=[1, 2, 3] * 2, on=[0, 0, 0, 1, 1, 1])

    def fitted(design, contrast=("group", "b", "a")):
        return cf.fit_fold_changes(counts, samples, design=design, contrast=contrast).fittedvalues

    with pytest.warns(cf.CfModelWarning, match=r"factor\(number\)"):
        fitted("~ number + group")
    expected = fitted("~ pair + group")
    np.testing.assert_allclose(fitted("~ factor(number) + factor(on)", ("on", 1, 0)), expected)
    np.testing.assert_allclose(fitted("~ pair + relevel(group, 'b')"), expected, atol=1e-6)
