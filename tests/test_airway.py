"""Section 5 of the paper, and the analysis that we recommend."""

import numpy as np
import pytest

import cfmodel as cf

PAPERS_FORMULA = "y ~ expr_control + gene_length | sigma2"


@pytest.fixture(scope="module")
def genes():
    return cf.datasets.load_airway()


@pytest.fixture(scope="module")
def chromosome(genes):
    return genes[(genes.chromosome == "17") & genes.expr_control.notna()]


@pytest.fixture(scope="module")
def middle(chromosome):
    return chromosome[chromosome.sigma2.between(0.1, 1, inclusive="left")]


@pytest.fixture(scope="module")
def default(genes):
    return cf.fit("y ~ s(expr) + gene_length | sigma2", genes)


def discoveries(results):
    bounds = results.get_prediction().conf_int(0.1)
    return ((bounds.lower > 0) | (bounds.upper < 0)).sum()


def test_the_papers_variance_groups(chromosome):
    assert np.bincount(np.digitize(chromosome.sigma2, [0.1, 1])).tolist() == [753, 343, 204]


@pytest.mark.parametrize(("method", "count"), [("mle", 52), ("linear", 30)])
def test_the_papers_counts_of_intervals_that_exclude_zero(middle, method, count):
    assert discoveries(cf.fit(PAPERS_FORMULA, middle, method=method)) == count


def test_a_higher_variance_floor_gives_fewer_discoveries(middle):
    formula = "y ~ s(expr_control, gene_length) | sigma2"
    counts = [discoveries(cf.fit(formula, middle, method="paper", epsilon=e)) for e in (1e-4, 1)]
    assert counts[0] > counts[1]


@pytest.mark.parametrize("terms", ["1", "s(expr) + gene_length", "s(expr, gene_length)"])
def test_genes_that_vary_less_than_stated_are_not_all_discovered(chromosome, terms):
    noisiest = chromosome[chromosome.sigma2 >= 1]
    raw = discoveries(cf.fit("y ~ 1 | sigma2", noisiest, method="mle"))
    with pytest.warns(cf.CfModelWarning, match="vary less than their sampling variance"):
        results = cf.fit(f"y ~ {terms} | sigma2", noisiest)
    assert discoveries(results) <= raw


def test_the_default_leaves_strong_effects_standing(genes, default):
    assert default.converged
    assert default.fittedvalues[genes.symbol == "ZBTB16"].item() > 6
    assert (default.resid.abs() / np.sqrt(genes.sigma2)).max() < 4


def test_the_default_gives_every_gene_a_usable_answer(genes, default):
    frame = default.summary_frame()
    assert frame.index.equals(genes.index)
    assert np.isfinite(frame).all(axis=None)
    assert (frame.mean_ci_lower < frame.mean_ci_upper).all()
    assert (frame.mean_se > 0).all()
    assert 0 < default.risk < 1 - 3 * default.risk_se


def test_the_gene_list_holds_no_gene_without_evidence_of_its_own(genes):
    frame = cf.fit("y ~ s(expr) + gene_length | sigma2", genes, null=0).summary_frame()
    assert genes.pvalue[frame.svalue < 0.05].max() < 0.5
    assert (frame.svalue[genes.padj < 1e-8] < 0.005).all()
    assert (np.sign(frame["mean"]) == np.sign(genes.y)).all()
    assert frame["mean"][genes.symbol == "ZBTB16"].item() > 6


def test_a_centre_of_zero_keeps_the_sign_of_every_gene(genes):
    shrunk = cf.fit("y ~ s(expr) + gene_length | sigma2", genes, center=0).fittedvalues
    assert (np.sign(shrunk) == np.sign(genes.y)).all()


def test_an_unmeasured_gene_gets_a_prior_of_plausible_width():
    # These variances rise with the estimates, so the prior's spread follows them steeply.
    genes = cf.datasets.load_airway()
    results = cf.fit("y ~ s(expr) + gene_length | sigma2", genes)
    common = genes[genes["expr"] > 5]
    unmeasured, vague = (
        results.get_prediction(common.assign(y=0.0, sigma2=variance)).conf_int(0.1)
        for variance in (np.inf, 1e8)
    )
    np.testing.assert_allclose(unmeasured, vague, atol=1e-3)
    assert 0.75 < common["y"].between(unmeasured["lower"], unmeasured["upper"]).mean() < 0.95
