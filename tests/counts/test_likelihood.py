"""The likelihood of a contrast, against brute-force integration."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from cfmodel._base.units import Units
from cfmodel._counts import dispersion
from cfmodel._counts.experiment import Experiment
from cfmodel._counts.likelihood import gene_likelihoods
from cfmodel._counts.negative_binomial import GeneCounts, NegativeBinomial, arrange, separate
from cfmodel._counts.sandwich import Sandwich
from cfmodel._families.latent import Latent
from cfmodel._families.read_counts import READ_COUNTS

GROUP, SIZES = np.repeat([0.0, 1.0], 3), np.array([0.8, 1.3, 1, 1.1, 0.7, 1.2])
PAIRS = np.tile(np.eye(3), (2, 1))
INTERCEPTS = np.r_[np.arange(-16, 16, 0.04), 16 + np.cumsum(0.04 * 1.05 ** np.arange(130))]
GENES = [
    [0, 0, 0, 1, 0, 0],
    [2, 0, 1, 0, 0, 0],
    [0, 0, 0, 14, 9, 20],
    [0, 0, 0, 4000, 6500, 5200],
    [3, 9, 4, 12, 6, 15],
    [80, 140, 95, 160, 120, 210],
    [900, 1100, 1250, 300, 260, 420],
    [80, 130, 100, 44000, 28500, 47000],
]


def brute_force(y, blocks, effect, dispersions):
    """The likelihood at each dispersion, with a flat prior on each block's intercept."""
    total = np.ones(len(dispersions))
    for block in (block for block in blocks.T.astype(bool) if y[block].any()):
        mean = np.exp(INTERCEPTS + effect * GROUP[block, None, None]) * SIZES[block, None, None]
        size = 1 / dispersions[:, None]
        each = stats.nbinom.logpmf(y[block, None, None], size, size / (size + mean))
        total *= np.exp(each.sum(axis=0)) @ np.gradient(INTERCEPTS)
    return total


def integral(design, y, effect, dispersions):
    """The same for the design's last coefficient, and with the same constant."""
    tested, nuisance = separate(design, np.eye(design.shape[1])[-1])
    layout, genes = (
        arrange(nuisance, design),
        GeneCounts(y[:, None], np.log(SIZES)[:, None], 1 + 0 * y[:, None]),
    )
    integrand = NegativeBinomial(layout, genes.repeated(len(dispersions)), np.log(dispersions))
    shift = effect * tested[:, None]
    found = integrand.log_integral(integrand.maximise(None, shift), shift)
    count = np.sum(~integrand.empty[:, 0]) + layout.columns.shape[1]
    constant = integrand.constant() - special.gammaln(y + 1).sum()
    return np.exp(found + constant) * (2 * np.pi) ** (count / 2)


@pytest.mark.parametrize("blocks", [np.ones((6, 1)), PAIRS], ids=["groups", "pairs"])
@pytest.mark.parametrize("y", GENES, ids=str)
def test_the_intercepts_are_integrated_out(y, blocks):
    y, dispersions = np.array(y, float), np.array([0.01, 0.2, 1, 5, 40])
    ours, exact = (
        np.array([each(effect) for effect in (-3, -1, 0, 0.5, 2, 6)])
        for each in (
            lambda effect: integral(np.c_[blocks, GROUP], y, effect, dispersions),
            lambda effect: brute_force(y, blocks, effect, dispersions),
        )
    )
    assert (np.abs(ours - exact) / exact.max(axis=0)).max() < 0.015


@pytest.mark.parametrize("dispersion", [0.05, 2, 30])
@pytest.mark.parametrize("effect", [0, 1.5, 5])
def test_the_ways_to_share_a_few_reads_have_a_total_chance_of_one(effect, dispersion):
    """Otherwise sparse genes would favour some fold changes, whatever their counts."""
    ways = [np.array(y, float) for y in product(range(3), repeat=6) if sum(y) == 2]
    design = np.c_[np.ones(6), GROUP]
    total = sum(integral(design, y, effect, np.array([dispersion]))[0] for y in ways)
    assert 2 * total == pytest.approx(1, abs=0.005)  # a total of n has the weight 1 / n


def test_a_numeric_covariate_is_integrated_out():
    age, y = np.array([-1, 0.2, 0.9, -0.4, 1.1, 0.1]), np.array(GENES[5], float)
    intercept, slope = np.meshgrid(np.arange(2, 8, 0.02), np.arange(-2, 2, 0.02))

    def exact(effect):
        mean = SIZES * np.exp(intercept[..., None] + slope[..., None] * age + effect * GROUP)
        prior = stats.t.pdf(2 * age.std() * (slope + effect * np.polyfit(age, GROUP, 1)[0]), 4)
        return (prior * stats.nbinom.pmf(y, 10, 10 / (10 + mean)).prod(axis=-1)).sum()

    effects, design = (0.4, 0, 1.2), np.c_[np.ones(6), age, GROUP]
    ratios = [integral(design, y, effect, np.array([0.1]))[0] / exact(effect) for effect in effects]
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.005)


@pytest.mark.parametrize("blocks", [np.ones((6, 1)), PAIRS], ids=["groups", "pairs"])
@pytest.mark.parametrize("excess", [1, 1.5])
def test_the_mixture_is_the_likelihood_with_the_dispersion_integrated_out(
    excess, blocks, monkeypatch
):
    monkeypatch.setattr(Sandwich, "excess", lambda self, ratios, _: 0 * ratios.pooled + excess)
    shape = np.repeat([[np.log(0.08)], [np.log(0.6)], [np.log(0.7)], [np.log(8)]], 4, axis=1)
    prior = dispersion.DispersionPrior(np.arange(-70.0, 71, 20), shape, 5.0)
    monkeypatch.setattr(dispersion, "fit_prior", lambda *arguments: prior)
    counts, design = np.array(GENES, float), np.c_[blocks, GROUP]
    experiment = Experiment(counts, SIZES, design, np.eye(design.shape[1])[-1])
    found = gene_likelihoods(experiment, np.arange(len(GENES)), np.log(counts.mean(axis=1)))

    grid = np.arange(-6, 4.1, 0.4)
    z = grid - np.log(0.08)
    density = np.where(z > 0, (1 + (z / 0.7) ** 2 / 5) ** -2.5, np.exp(-0.5 * (z / 0.6) ** 2))
    density /= np.exp((z > 0) * (np.exp(grid) - 0.08 - 0.08 * z) / (8 * 1.08))
    for gene, y in enumerate(counts):
        effects = np.r_[
            found.estimate[gene] + np.sqrt(found.variance[gene]) * np.r_[-2, 0, 1, 2], 0
        ]
        exact = np.array([brute_force(y, blocks, np.log(2) * e, np.exp(grid)) for e in effects])
        parts = found.means[:, gene], np.sqrt(found.variances[:, gene])
        each = np.exp(found.log_weights[:, gene]) * stats.norm.pdf(effects[:, None], *parts)
        ours, exact = np.nansum(each, axis=1), (exact @ density) ** (1 / excess)
        ours, exact = ours / ours.max(), exact / exact.max()
        np.testing.assert_allclose(ours, exact, atol=0.02 * excess, err_msg=str(y))
        # The value at zero decides the s-value. Far in a tail, only its order of size matters.
        assert abs(np.log(ours[-1] / exact[-1])) < (0.1 if exact[-1] > 0.005 else 0.8)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_layout_spans_the_nuisance_and_the_tested_column_carries_the_contrast(seed):
    rng = np.random.default_rng(seed)
    factors = [np.eye(k)[rng.permutation(24) % k][:, 1:] for k in rng.integers(2, 7, 2)]
    design = np.column_stack([np.ones(24), *factors, 1e3 * rng.normal(size=(24, seed % 3))])
    contrast = rng.integers(-1, 2, design.shape[1]) * (rng.random(design.shape[1]) < 0.3) * 1.0
    contrast[-1] = 2
    tested, nuisance = separate(design, contrast)
    layout, coefficients = arrange(nuisance, design), rng.normal(size=design.shape[1])
    columns = np.column_stack([layout.blocks.toarray().T, layout.columns, tested])
    assert columns.shape == design.shape
    found = np.linalg.lstsq(columns, design @ coefficients, rcond=None)[0]
    np.testing.assert_allclose(columns @ found, design @ coefficients, atol=1e-6)
    assert found[-1] == pytest.approx(contrast @ coefficients, abs=1e-6)


def test_pairs_become_blocks():
    design = np.c_[np.ones(6), PAIRS[:, 1:], GROUP]
    layout = arrange(design[:, :-1], design)
    assert (layout.count, layout.columns.shape[1]) == (3, 0)


def test_the_dispersion_prior_has_the_gradient_of_its_objective_and_finds_the_truth(monkeypatch):
    rng, minimize, errors = np.random.default_rng(0), optimize.minimize, []
    grid, expr = dispersion.fine_grid(4)[0], np.sort(rng.uniform(0, 8, 3000))
    seen = rng.normal(-1 - 0.3 * expr, np.hypot(0.7, 0.5))

    def checked(objective, start, **options):
        at = start + rng.normal(size=len(start))
        numerical = optimize.approx_fprime(at, lambda point: objective(point)[0], 1e-6)
        errors.append(np.abs(numerical - objective(at)[1]).max())
        return minimize(objective, start, **options)

    monkeypatch.setattr(optimize, "minimize", checked)
    likelihood = stats.norm.pdf(grid[:, None], seen, 0.5)
    prior = dispersion.fit_prior(grid, likelihood, expr, np.ones(3000, int), None)
    assert errors[0] < 1e-3
    weights = special.softmax(prior.log_density(grid, np.array([2.0, 6.0])), axis=0)
    np.testing.assert_allclose(grid @ weights, [-1.6, -2.8], atol=0.1)
    np.testing.assert_allclose(np.sqrt(grid**2 @ weights - (grid @ weights) ** 2), 0.7, atol=0.12)


def test_the_family_s_quick_slopes_are_the_general_ones():
    rng = np.random.default_rng(0)
    extra = {part: rng.uniform(0.2, 2, (5, 4)) for part in ("log_weights", "means", "variances")}
    extra["log_weights"][:2, 2:] = extra["log_weights"][4] = np.nan
    units = Units(rng.normal(size=5), np.ones(5), np.empty((5, 0)), extra)
    location, spread = rng.normal(size=5), rng.uniform(0, 2, (3, 5))
    quick = READ_COUNTS.derivatives(units, location, spread)
    np.testing.assert_allclose(
        quick[:3], Latent.derivatives(READ_COUNTS, units, location, spread)[:3]
    )
