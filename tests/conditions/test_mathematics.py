"""The batched algebra, against one unit's dense matrices and numerical derivatives."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from conditions.studies import fit, metrics, scattered, two_blocks
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from cfmodel._conditions.algebra import add_by_unit, solve, squared
from cfmodel._conditions.fitting import starts
from cfmodel._conditions.fitting.correlation import implied_covariances, noise_factors
from cfmodel._conditions.fitting.em import responsibilities
from cfmodel._conditions.fitting.pattern_steps import e_step
from cfmodel._conditions.fitting.regressions import UnitSample, WeightLikelihood, constant_weights
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.noise_factors import factor_values
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.prior import Covariates, GroupEffects
from cfmodel._conditions.scatter import _normal_densities
from cfmodel._regression.groups import Levels
from cfmodel._tuning import conditions as tuning


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.integers(0, 1000))
def test_one_sweep_solves_and_inverts(size, seed):
    rng = np.random.default_rng(seed)
    roots, vectors = rng.normal(size=(5, size, size)), rng.normal(size=(size, 5))
    stack = roots @ roots.transpose(0, 2, 1)
    solved = solve(stack.transpose(1, 2, 0), np.eye(size)[:, :, None], vectors, invert=True)
    inverses = np.linalg.inv(stack + np.eye(size))
    means = np.einsum("nrs,sn->rn", inverses, vectors)
    assert_allclose(squared(solved.root).transpose(2, 0, 1), inverses, atol=1e-12)
    assert_allclose(solved.mean, means, atol=1e-12)
    expected = ((means * vectors).sum(axis=0) + np.linalg.slogdet(inverses)[1]) / 2
    assert_allclose(solved.log_density, expected)


def test_sums_by_unit_count_a_repeated_unit_each_time():
    roots, units = np.random.default_rng(0).normal(size=(2, 1, 4)), np.array([0, 2, 2, 0])
    support, (found, expected) = np.ix_([0, 2], [0, 2]), np.zeros((2, 3, 3, 3))
    add_by_unit(found, np.arange(9).reshape(3, 3)[support], units, squared(roots))
    for unit, root in zip(units, roots.T, strict=True):
        expected[:, :, unit][support] += root.T @ root
    assert_allclose(found, expected)


@pytest.fixture(scope="module")
def gappy():
    """With normal patterns alone, whose posteriors are exact under any correlation."""
    data = two_blocks(correlation=0.4, slope=1).sample(frac=0.8, random_state=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(starts, "scatters", lambda *_: [])
        return data, fit(data, null=0)


NAMES, STEPS = ["t0", "t1", "t2", "t3"], np.abs(np.arange(4)[:, None] - np.arange(4))
NOISES = {
    "independent": np.eye(4),
    "one control": 0.5 + 0.5 * np.eye(4),
    "nested blocks": 0.2 + np.kron(np.eye(2), [[0.8, 0.45], [0.45, 0.8]]),
    "opposed pairs": np.kron([[1, -0.6], [-0.6, 1]], np.eye(2)),
}


@pytest.fixture(scope="module", params=NOISES)
def mixed(request):
    """Also the error that is allowed: the noise's factors are summed over a few values."""
    correlation = NOISES[request.param]
    data = scattered(400, 4, correlation=0.5 * (request.param == "one control"))
    if request.param != "one control":
        noise = ((data["y"] - data["theta"]) / data["se"]).to_numpy().reshape(-1, 4)
        data["y"] = data["theta"] + data["se"] * (noise @ np.linalg.cholesky(correlation).T).ravel()
    data = data.sample(frac=0.8, random_state=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "TIE_ODDS", 0.0)  # ties are not among the enumerated mixes
        results = fit(data, null=0, correlation=pd.DataFrame(correlation, NAMES, NAMES))
    assert results.patterns().loc["scattered", "weight"] > 0.15
    return data, results, 2e-5 if request.param == "independent" else 0.02


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.integers(2, 4), min_size=2, max_size=4), st.integers(0, 1000))
def test_nested_blocks_are_found_in_any_order(sizes, seed):
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    block, signs = rng.permutation(block), rng.choice([-1, 1], len(block))
    between, loadings = rng.uniform(0.1, 0.4), signs * rng.uniform(0.75, 0.9, len(block))
    correlation = np.where(block[:, None] == block, 1, between) * np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    assert_allclose(implied_covariances(noise_factors(correlation))[0], correlation, atol=0.06)


def test_a_series_of_errors_is_a_chain_of_factors():
    assert_allclose(implied_covariances(noise_factors(0.7**STEPS))[0], 0.7**STEPS, atol=0.05)


def normals_of(prior):
    """Each with its component, its log share of that, its mean and its covariance."""
    size = len(prior.median_se)
    yield 0, 0.0, np.zeros(size), np.zeros((size, size))
    components = ((each, scale) for each in prior.patterns for scale in each.scales)
    for number, (each, scale) in enumerate(components, 1):
        if each.kind != "scattered":
            yield number, 0.0, np.zeros(size), scale * each.matrix(size)
            continue
        for sign, *on in product([1, -1], *[[0, 1]] * size):
            share = np.log(np.where(on, each.chances, 1 - each.chances).prod() / 2)
            mean = sign * np.sqrt(scale) * each.means * on
            yield number, share, mean, np.diag(scale * each.sds**2 * on)


def brute_force(results, rows):
    """One unit's log marginal density, and its components' weights, means and covariances."""
    rule = results._fit.rule
    prior = rule.joint
    seen = [rule.across.labels.index(label) for label in rows["tissue"]]
    features = Covariates(rule.features.matrix(rows[["x"]].to_numpy()[:1]))
    centre, se = prior.centre(features)[:, 0], rows["se"].to_numpy()
    residual = rows["y"].to_numpy() - centre[seen]
    noise = prior.correlation[np.ix_(seen, seen)] * np.outer(se, se)
    weights, logs, means, covariances = prior.log_weights(features)[:, 0], [], [], []
    for k, share, mean, own in normals_of(prior):
        total, gap = own[np.ix_(seen, seen)] + noise, residual - mean[seen]
        distance = np.linalg.slogdet(total)[1] + gap @ np.linalg.solve(total, gap)
        logs.append(weights[k] + share - distance / 2)
        gain = np.linalg.solve(total, own[seen]).T
        means.append(centre + mean + gain @ gap)
        covariances.append(own - gain @ own[seen])
    return special.logsumexp(logs), special.softmax(logs), np.array(means), np.array(covariances)


def along(direction, weights, means, covariances):
    """The mean, the sd, the mass at zero and the CDF of a linear combination."""
    centres, variances = means @ direction, covariances @ direction @ direction
    atoms = variances < 1e-9
    sds, mean = np.sqrt(np.where(atoms, 1, variances)), weights @ centres

    def cdf(at):
        return weights @ np.where(atoms, at >= 0, stats.norm.cdf(at, centres, sds))

    return mean, np.sqrt(weights @ (variances + centres**2) - mean**2), weights @ atoms, cdf


def some_units(data):
    strongest = data.loc[data["y"].abs().nlargest(60).index[::10], "gene"]
    return [data[data["gene"] == gene] for gene in (*strongest, *data["gene"].unique()[:6])]


def test_posteriors_and_contrasts_are_those_of_dense_matrices(gappy):
    data, results = gappy
    posterior = results.get_prediction()
    frame, below = results.summary_frame(), posterior.cdf(0.7)
    contrast, null = posterior.contrast("t0", "t2"), posterior.lfdr(by_unit=True)
    differences, smaller = contrast.summary_frame(), contrast.cdf(0.7)
    columns = ["mean", "mean_se", "lfdr"]
    for rows in some_units(data):
        parts, gene = brute_force(results, rows)[1:], rows["gene"].iloc[0]
        assert null[gene] == pytest.approx(parts[0][0], abs=1e-9)
        *expected, cdf = along(np.array([1.0, 0, -1, 0]), *parts)
        assert_allclose(differences.loc[gene, columns], expected, atol=1e-5)
        assert smaller[gene] == pytest.approx(cdf(0.7), abs=1e-6)
        for label, tissue in rows["tissue"].items():
            *expected, cdf = along(np.eye(4)[int(tissue[1])], *parts)
            assert_allclose(frame.loc[label, columns], expected, atol=1e-5)
            assert below[label] == pytest.approx(cdf(0.7), abs=1e-6)


def test_scattered_effects_are_a_sum_over_every_mix_of_conditions(mixed):
    data, results, allowed = mixed
    posterior, columns = results.get_prediction(), ["mean", "mean_se", "lfdr"]
    frame, below = results.summary_frame(), posterior.cdf(0.7)
    contrast, weights = posterior.contrast("t0", "t2"), data["tissue"].str[1].astype(int) - 0.5
    differences, smaller = contrast.summary_frame(), contrast.cdf(0.7)
    for rows in some_units(data):
        parts, gene = brute_force(results, rows)[1:], rows["gene"].iloc[0]
        for label, tissue in rows["tissue"].items():
            *expected, cdf = along(np.eye(4)[int(tissue[1])], *parts)
            found = [*frame.loc[label, columns], below[label]]
            assert_allclose(found, [*expected, cdf(0.7)], atol=allowed)
        *expected, cdf = along(np.array([1.0, 0, -1, 0]), *parts)
        assert_allclose(differences.loc[gene, columns], expected, atol=2 * allowed)
        assert smaller[gene] == pytest.approx(cdf(0.7), abs=allowed)
        total = results.get_prediction(rows).total(weights=weights[rows.index])
        direction = (np.arange(4) - 0.5) * np.isin(["t0", "t1", "t2", "t3"], rows["tissue"])
        found = total.predicted_mean.item(), total.se_mean.item()
        assert_allclose(found, along(direction, *parts)[:2], atol=4 * allowed)


def test_scattered_effects_keep_tweedies_formula_and_their_joint_draws(mixed):
    data, results, allowed = mixed
    check_score(data, results, max(2 * allowed, 1e-4))
    check_draws(data, results)


@pytest.mark.parametrize("information", [0, 1, 30])
def test_the_recurrence_gives_normal_densities_at_any_distance(information):
    rng, values = np.random.default_rng(0), factor_values(information)
    residual = rng.normal(size=(3, 2, 200)) * np.geomspace(1, 1e6, 200)
    precision, loading = rng.uniform(size=(3, 2, 200)) ** 4, np.full((3, 1, 1), information**0.5)
    found = _normal_densities(0.5, precision, residual, loading, values)
    means, sds = loading[:, None] * values[:, None, None], precision[:, None] ** -0.5
    expected = 0.5 * np.sqrt(2 * np.pi) * stats.norm.pdf(residual[:, None], means, sds)
    assert_allclose(found, expected, rtol=1e-11, atol=1e-80)


def test_without_a_null_the_centres_error_widens_the_dense_posterior():
    data = metrics(n=40)
    results = fit(data, correlation=0.2)
    frame, ratios = results.summary_frame(), []
    for rows in some_units(data):
        for label, tissue in rows["tissue"].items():
            mean, sd, *_ = along(np.eye(3)[int(tissue[1])], *brute_force(results, rows)[1:])
            assert frame.loc[label, "mean"] == pytest.approx(mean, abs=1e-6)
            ratios.append(frame.loc[label, "mean_se"] / sd)
    assert 1 < min(ratios) < np.mean(ratios) < 1.1


@pytest.mark.parametrize("null", [0, None])
def test_the_score_is_the_gradient_of_the_log_marginal(gappy, null):
    data, results = gappy
    check_score(data, results if null == 0 else fit(data, correlation=0.4), 1e-4)


def check_score(data, results, allowed):
    score, slope, step = results.score_function(), results.score_function(derivative=1), 1e-3
    for rows in some_units(data)[::3]:
        for label in rows.index:
            moved = (rows.assign(y=rows["y"] + h * (rows.index == label)) for h in (-step, 0, step))
            low, middle, high = (brute_force(results, each)[0] for each in moved)
            assert score[label] == pytest.approx((high - low) / (2 * step), abs=allowed)
            assert slope[label] == pytest.approx((high - 2 * middle + low) / step**2, abs=allowed)
        covariance = results.correlation.loc[rows["tissue"], rows["tissue"]].to_numpy()
        covariance = covariance * np.outer(rows["se"], rows["se"])
        tweedie = rows["y"] + covariance @ score[rows.index]
        assert_allclose(tweedie, results.fittedvalues[rows.index], atol=1e-9)


def test_draws_are_joint_within_a_unit(gappy):
    check_draws(*gappy)


def check_draws(data, results):
    for rows in some_units(data)[:8:2]:
        _, weights, means, covariances = brute_force(results, rows)
        seen, mean = [int(tissue[1]) for tissue in rows["tissue"]], weights @ means
        spread = covariances + np.einsum("kr,ks->krs", means - mean, means - mean)
        draws = results.get_prediction(rows).sample(20_000).to_numpy()
        assert_allclose(draws.mean(axis=1), mean[seen], atol=0.04)
        expected = np.tensordot(weights, spread, 1)[np.ix_(seen, seen)]
        assert_allclose(np.cov(draws), expected, atol=0.03, rtol=0.05)
        assert (draws == 0).all(axis=0).mean() >= weights[0] - 0.02


def test_ranks_count_the_correlation_of_a_units_rows(gappy):
    results = gappy[1]
    rows = {"gene": 0, "tissue": ["t0", "t1", "t2"], "x": 0.0, "y": [14, 9, np.nan], "se": 3.0}
    rows = pd.DataFrame(rows)
    posterior, parts = results.get_prediction(rows), brute_force(results, rows[:2])[1:]
    _, _, tied, cdf = along(np.array([1.0, -1, 0, 0]), *parts)
    first = 1 - cdf(0) + tied / 2
    assert_allclose(posterior.prob_top(1), [first, 1 - first, np.nan], atol=0.015)
    assert_allclose(posterior.ranks()["rank"], [2 - first, 1 + first, np.nan], atol=0.015)
    # Two rows that move together win about as often as one alone, and not twice as often.
    rows = pd.DataFrame({"gene": [0, 0, 1, 1], "tissue": ["t0", "t1"] * 2, "x": 0.0, "y": 14})
    chances = results.get_prediction(rows.assign(se=[3, np.inf, 3, np.nan])).prob_top(1)
    assert 0.42 < chances[2] < 0.52


def test_thinned_responsibilities_keep_their_sums_in_any_order():
    rng, shares = np.random.default_rng(0), np.array([0.98, 0.02])
    likelihoods = np.vstack([np.ones(3000), rng.lognormal(size=3000)])
    patterns = (Pattern("learnt", np.arange(2), np.eye(2), np.ones(1)),)
    exact = shares[1] * likelihoods[1] / (shares @ likelihoods)
    thinned = responsibilities(likelihoods, shares, patterns)[1]
    assert np.count_nonzero(thinned) < 1000
    assert_allclose([thinned.sum(), thinned @ exact], [exact.sum(), exact @ exact], rtol=0.005)
    assert_allclose(responsibilities(likelihoods[:, ::-1], shares, patterns)[1, ::-1], thinned)


def test_the_surrogate_has_the_likelihoods_gradient():
    rng = np.random.default_rng(0)
    estimates = Estimates(rng.normal(0, 2, (3, 50)), rng.uniform(0.3, 2, (3, 50)))
    likelihood, covariance = UnitLikelihood(estimates, 0.3 + 0.7 * np.eye(3)), 1 + np.eye(3)
    members, change = rng.uniform(size=(2, 50)), np.outer([1, 2, -1], [1, 2, -1]) * 1e-5

    def pattern(matrix):
        return Pattern("learnt", np.arange(3), matrix, np.array([1.0, 4.0]))

    surrogate = e_step(pattern(covariance), likelihood, members, None)
    ends = covariance + change, covariance - change
    true = [(members * pattern(end).log_likelihoods(likelihood)).sum() for end in ends]
    own = [surrogate.log_likelihoods(end, np.arange(3)[None])[0] for end in ends]
    assert own[0] - own[1] == pytest.approx(true[0] - true[1], rel=1e-5)


def test_the_weights_gradient_is_the_objectives():
    rng, kinds = np.random.default_rng(0), np.array([-1, 0, 0, 1, 1, 1])
    features = np.vstack([np.ones(30), rng.normal(size=(2, 30))])
    levels = Levels(np.arange(30)[None] % 4, rng.normal(size=(1, 30)), np.zeros(1, dtype=int))
    likelihoods, weights, counts = rng.uniform(size=(6, 30)), rng.uniform(1, 3, 30), np.ones(6)
    sample = UnitSample(None, Covariates(features, levels, 4), weights, features, None)
    objective = WeightLikelihood(sample, likelihoods, counts)
    model = constant_weights(kinds, rng.normal(size=6), rng.dirichlet(np.ones(6)), features)
    model = replace(model, groups=GroupEffects(np.zeros((2, 4)), None, np.ones((2, 1)), None))
    model = model.moved(rng.normal(size=len(model.coefficients)))
    steps = 1e-6 * np.eye(len(model.coefficients))
    values = [[objective.evaluate(model.moved(s * h))[0] for s in (-1, 1)] for h in steps]
    gradient = objective.derivatives(model, *objective.evaluate(model)[1])[0]
    assert_allclose(gradient, np.diff(values)[:, 0] / 2e-6, atol=1e-6)
