"""The sparse factor against dense algebra, on the patterns that groups and maps give."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial import Delaunay

from cfmodel._numerics import elimination, sparse_cholesky
from cfmodel._numerics.sparse_cholesky import SymbolicFactor
from cfmodel.errors import DataError


def from_pairs(first, second, size, rng):
    """A positive definite matrix with random entries of either sign at these pairs."""
    values = rng.normal(size=len(first)) * (first != second)
    half = sparse.csr_array((values, (first, second)), (size, size))
    both = half + half.T
    return sparse.csr_array(both + sparse.diags(abs(both).sum(axis=1) + rng.uniform(0.01, 1, size)))


def groups(codes, rng):
    rows = np.arange(len(codes[0]))
    design = sparse.hstack([sparse.csr_array((rng.normal(size=len(c)), (rows, c))) for c in codes])
    return sparse.csr_array(design.T @ design + sparse.identity(design.shape[1]))


def diagonal(size, rng):
    return sparse.csr_array(sparse.diags(rng.uniform(0.1, 5, size)))


def nested(size, rng):
    school = rng.integers(size, size=3 * size)
    return groups([school, school // 7, school // 60], rng)


def crossed(size, rng):
    return groups([rng.integers(levels, size=4 * size) for levels in (size, size // 10, 3)], rng)


def planar(size, rng):
    corners = Delaunay(rng.uniform(size=(size, 2))).simplices
    return from_pairs(corners.ravel(), np.roll(corners, 1, axis=1).ravel(), size, rng)


def coupled(size, rng):
    link = sparse.identity(size)
    return sparse.csr_array(sparse.bmat([[planar(size, rng) + link, link], [link, 2 * link]]))


def chain(size, rng):
    return from_pairs(np.arange(size - 1), np.arange(1, size), size, rng)


def tiny(size, rng):
    return planar(15, rng)


def full(size, rng):
    root = rng.normal(size=(size // 3, size))
    return sparse.csr_array(root @ root.T)


def shuffled_blocks(size, rng):
    kinds = [planar, diagonal, nested, tiny, coupled, chain, crossed, tiny]
    matrix = sparse.csr_array(sparse.block_diag([kind(size // 5, rng) for kind in kinds]))
    order = rng.permutation(matrix.shape[0])
    return matrix[order][:, order]


KINDS = [diagonal, nested, crossed, planar, coupled, chain, tiny, full, shuffled_blocks]


def check(factor, matrix, rng):
    dense = matrix.toarray()
    inverse, size = np.linalg.inv(dense), len(dense)
    assert factor.size == size
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)
    right = rng.normal(size=(size, 3))
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-9)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-9)
    known = factor.analysis.pattern.toarray()
    assert known[dense != 0].all()
    assert_allclose(factor.inverse.toarray(), inverse * known, atol=1e-10)
    assert (factor.inverse != factor.inverse.T).nnz == 0
    share = rng.choice([0, 1 / size, 3 / size, 0.5], size=(40, 1))
    loadings = rng.normal(size=(40, size)) * (rng.uniform(size=(40, size)) < share)
    loadings = np.vstack([loadings, np.triu(dense)[:20]])
    expected = ((loadings @ inverse) * loadings).sum(axis=1)
    assert_allclose(factor.variances(sparse.csr_array(loadings)), expected, rtol=1e-8)
    singles = sparse.csr_array(sparse.diags(right[:, 0]))[::-1]
    assert_allclose(factor.variances(singles), (right[:, 0] ** 2 * inverse.diagonal())[::-1])


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_dense_algebra(kind):
    rng = np.random.default_rng(1)
    matrix = kind(400, rng)
    check(SymbolicFactor(matrix).factor(matrix), matrix, rng)


@pytest.mark.parametrize("seed", range(25))
def test_random_patterns(seed, monkeypatch):
    monkeypatch.setattr(sparse_cholesky, "WORK_ENTRIES", 300)
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 250))
    pairs = rng.integers(size, size=(2, int(size * rng.choice([0.1, 0.6, 1.5, 5]))))
    matrix = from_pairs(*pairs, size, rng)
    check(SymbolicFactor(matrix).factor(matrix), matrix, rng)


def test_stored_zeros_are_structure_and_one_analysis_serves_any_matrix_within_it():
    rng = np.random.default_rng(2)
    matrix = planar(200, rng)
    pattern = matrix.copy()
    pattern.data[:] = 0
    analysis = SymbolicFactor(pattern)
    assert analysis.pattern.nnz == matrix.nnz
    first, second = matrix.nonzero()
    for other in (
        matrix.tocoo(),
        diagonal(200, rng),
        from_pairs(first[::5], second[::5], 200, rng),
    ):
        check(analysis.factor(other), other, rng)


def test_a_ring_with_hubs_that_touch_all_of_it():
    rng = np.random.default_rng(3)
    ring, hubs = np.arange(1500), 1500 + np.arange(12)
    first = np.concatenate([ring, np.repeat(ring, len(hubs))])
    second = np.concatenate([np.roll(ring, 1), np.tile(hubs, len(ring))])
    matrix = from_pairs(first, second, 1512, rng)
    right = rng.normal(size=1512)
    assert_allclose(matrix @ SymbolicFactor(matrix).factor(matrix).solve(right), right, atol=1e-9)


def test_scaling_the_columns_costs_no_accuracy():
    rng = np.random.default_rng(4)
    matrix, scale = planar(300, rng), 10.0 ** rng.uniform(-30, 30, 300)
    analysis = SymbolicFactor(matrix)
    plain = analysis.factor(matrix)
    scaled = analysis.factor(sparse.diags(scale) @ matrix @ sparse.diags(scale))
    assert scaled.logdet == pytest.approx(plain.logdet + 2 * np.log(scale).sum())
    assert_allclose(scaled.inverse.diagonal() * scale**2, plain.inverse.diagonal(), rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_draws_have_the_inverse_as_their_covariance(kind):
    matrix = kind(100, np.random.default_rng(5))
    size = matrix.shape[0]
    draws = SymbolicFactor(matrix).factor(matrix).draw(size + 20, np.random.default_rng(6))
    noise = np.random.default_rng(6).standard_normal((size + 20, size))
    root = np.linalg.lstsq(noise, draws.T, rcond=None)[0].T
    assert_allclose(root @ root.T, np.linalg.inv(matrix.toarray()), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_matrix_that_is_not_positive_definite_is_refused(kind, value):
    matrix = kind(100, np.random.default_rng(7))
    analysis = SymbolicFactor(matrix)
    for column in (0, matrix.shape[0] - 1):
        broken = matrix.copy()
        broken[column, column] = value
        with pytest.raises(np.linalg.LinAlgError):
            analysis.factor(broken)


def test_entries_outside_the_pattern_and_wrong_shapes_are_refused():
    rng = np.random.default_rng(8)
    analysis = SymbolicFactor(diagonal(5, rng))
    with pytest.raises(np.linalg.LinAlgError, match="outside the pattern"):
        analysis.factor(chain(5, rng))
    with pytest.raises(ValueError, match="shape"):
        analysis.factor(diagonal(6, rng))
    with pytest.raises(ValueError, match="5 rows"):
        analysis.factor(diagonal(5, rng)).solve(np.ones(6))


def test_an_empty_matrix_has_a_factor():
    empty = sparse.csr_array((0, 0))
    factor = SymbolicFactor(empty).factor(empty)
    assert factor.logdet == 0
    assert factor.inverse.shape == (0, 0)
    assert factor.solve(np.empty((0, 2))).shape == (0, 2)
    assert_array_equal(factor.variances(sparse.csr_array((3, 0))), np.zeros(3))


def test_a_factor_pickles_and_threads_share_it():
    rng = np.random.default_rng(9)
    matrix = planar(300, rng)
    factor = SymbolicFactor(matrix).factor(matrix)
    copy = pickle.loads(pickle.dumps(factor))
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(copy.variances, [matrix] * 8):
            assert_array_equal(found, factor.variances(matrix))


def test_too_large_a_dense_block_is_refused_but_as_many_nested_levels_are_not(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_TIED", 50)
    rng = np.random.default_rng(10)
    with pytest.raises(DataError, match="crossed terms"):
        SymbolicFactor(crossed(1000, rng))
    assert SymbolicFactor(nested(5000, rng)).size > 5000
