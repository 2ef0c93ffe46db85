"""Counts that depart from the model, and designs that strain it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import cfmodel as cf
from cfmodel._counts.negative_binomial import GeneCounts, separate
from cfmodel._counts.sandwich import Sandwich


def study(sizes, noise, *, genes=3000, up=0.5, seed=0):
    """`noise(rng, group, shape)` multiplies the means. A quarter of the genes change."""
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], sizes)
    signs = np.where(rng.random(genes) < up, 1, -1)
    truth = signs * rng.exponential(0.9, genes) * (rng.random(genes) < 0.25)
    mean = 2 ** (rng.uniform(2, 11, (genes, 1)) + np.outer(truth, group))
    counts = rng.poisson(mean * noise(rng, group, mean.shape))
    return counts, pd.DataFrame({"group": group.astype(str)}), truth


def gamma(ratio=1.0, typical=0.1):
    def noise(rng, group, shape):
        dispersion = typical * rng.lognormal(0, 0.6, (shape[0], 1)) * ratio**group
        return rng.gamma(1 / dispersion, dispersion)

    return noise


def lognormal(rng, group, shape):
    return rng.lognormal(0, rng.uniform(0.5, 1.2, (shape[0], 1)), shape)


def fit(counts, samples, design="~ group", **options):
    return cf.fit_fold_changes(counts, samples, design=design, contrast="group_1_vs_0", **options)


def calls(results, truth, null=0):
    """How many there are, and the share that is false."""
    posterior = results.get_prediction()
    called = posterior.svalue() < 0.05
    return called.sum(), ((posterior.predicted_mean - null) * truth <= 0)[called].mean()


@pytest.mark.parametrize(
    ("sizes", "noise"),
    [((30, 30), lognormal), ((40, 6), lognormal), ((12, 4), gamma(4)), ((10, 2), gamma())],
    ids=["long tails", "long tails in a small group", "a small noisy group", "a small group"],
)
def test_few_calls_are_false(sizes, noise):
    counts, samples, truth = study(sizes, noise)
    count, false = calls(fit(counts, samples), truth)
    assert count > 100
    assert false < 0.12  # the plain negative binomial has 19 to 46% in the first three


def test_the_sandwich_is_that_of_a_regression():
    """At high counts of one size, the scores are the residuals of least squares."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(200), rng.normal(size=200), np.arange(200) < 40]
    y = 1e6 * (1 + 0.01 * rng.normal(size=200) * (1 + design[:, 2]))
    peer = sm.OLS(y / 1e6, design).fit()
    scores = Sandwich(separate(design, np.eye(3)[2])[0], 1 - peer.get_influence().hat_matrix_diag)
    genes = GeneCounts(y[:, None], np.zeros((200, 1)), np.ones((200, 1)))
    found = scores.ratios(genes, 1e6 * peer.fittedvalues[:, None], np.log([peer.scale]))
    assert found.pooled[0] == pytest.approx(1, abs=0.02)
    assert found.sandwich[0] == pytest.approx((peer.HC2_se / peer.bse)[2] ** 2, rel=0.02)


def test_many_covariates_and_few_reads_give_no_runaway_fold_change():
    """Where some counts are zero, the covariates' mode can lie further out than it is sought."""
    rng, group = np.random.default_rng(0), np.repeat([0, 1], [4, 5])
    covariates = pd.DataFrame(rng.normal(size=(9, 6)) + 0.7 * group[:, None]).add_prefix("z")
    log_mean = rng.uniform(0, 3, (600, 1)) + rng.normal(0, 0.8, (600, 6)) @ covariates.T.to_numpy()
    counts = rng.negative_binomial(5, 5 / (5 + np.exp(log_mean)))
    design = "~ group + " + " + ".join(covariates)
    samples = covariates.assign(group=group.astype(str))
    posterior = fit(counts, samples, design, size_factors=np.ones(9)).get_prediction()
    assert posterior.predicted_mean.abs().max() < 2
    assert posterior.svalue().min() > 0.05


def test_changes_that_go_one_way_are_pointed_out_with_a_cure():
    counts, samples, truth = study((20, 20), gamma(), up=1)
    with pytest.warns(cf.CfModelWarning, match="Most genes have a log2 fold change near") as seen:
        spoilt = fit(counts, samples)
    assert calls(spoilt, truth)[1] > 0.3
    shift = float(str(seen[0].message).split("null=")[1].split(",")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert calls(fit(counts, samples, null=shift), truth, shift)[1] < 0.08
        assert calls(fit(counts, samples, size_factors=np.ones(40)), truth)[1] < 0.08

    table = spoilt.model._table.frame[["log2FoldChange", "lfcSE"]].assign(baseMean=counts.mean(1))
    with pytest.warns(cf.CfModelWarning, match=f"null={shift}"):
        cf.shrink(table)


@pytest.mark.parametrize(
    ("design", "ratio"),
    [("~ group", 15), ("~ pair + group", 15), ("~ age + group", 15), ("~ group", 0.1)],
)
def test_a_third_group_of_another_noise_costs_the_contrast_little(design, ratio):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], 4)
    truth = rng.normal(0, 1.2, 1000) * (rng.random(1000) < 0.3)
    mean = 2 ** (rng.uniform(5, 11, (1000, 1)) + np.outer(truth, group == 1))
    dispersion = 0.04 * rng.lognormal(0, 0.5, (1000, 1)) * np.where(group == 2, ratio, 1)
    counts = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion))
    samples = pd.DataFrame(
        {"group": group.astype(str), "pair": list("wxyz") * 3, "age": rng.normal(size=12)}
    )
    alone, beside = (
        calls(fit(counts[:, :n], samples[:n], design, formula="~ 1"), truth) for n in (8, 12)
    )
    assert beside[0] > 0.85 * alone[0] > 100
    assert beside[1] < 0.09


def test_the_strongest_genes_of_two_pairs_are_not_taken_for_erratic_ones():
    counts, samples, _ = study((2, 2), gamma(typical=0.02), genes=1200)
    counts[:3] = [[0, 0, 950, 1200], [65, 32, 9120, 15100], [700, 2000, 3, 7]]
    results = fit(counts, samples.assign(pair=list("wxwx")), "~ pair + group")
    found = results.summary_frame()
    assert (found["mean_ci_lower"][:2] > 5).all()
    assert found["mean_ci_upper"][2] < -5
    assert (found["svalue"][:3] < 0.005).all()
