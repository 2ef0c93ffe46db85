import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from cfmodel._score.hyvarinen import RidgePath, ridge_inverse


def solve(z, w, penalty):
    return -np.linalg.solve(z @ z.T + penalty * np.eye(len(z)), w.sum(axis=1))


def test_the_solution_minimises_the_objective():
    z, w = np.random.default_rng(0).normal(size=(2, 4, 30))

    def objective(psi):
        return ((psi @ z) ** 2 + 2 * psi @ w).sum() + 3 * psi @ psi

    found = optimize.minimize(objective, np.zeros(4)).x
    assert_allclose(-ridge_inverse(z @ z.T, 3.0) @ w.sum(axis=1), found, atol=1e-5)


@given(st.integers(0, 99), st.integers(1, 12), st.integers(2, 25), st.booleans())
def test_closed_form_leave_one_out_equals_refitting(seed, functions, n, collinear):
    z, w = np.random.default_rng(seed).normal(size=(2, functions, n))
    if collinear:
        z[-1] = z[0]
    penalties, path = np.array([0.01, 1.0, 100.0]), RidgePath(z, w)
    for penalty, losses in zip(penalties, path.held_out_losses(penalties), strict=True):
        refits = np.column_stack(
            [solve(np.delete(z, i, 1), np.delete(w, i, 1), penalty) for i in range(n)]
        )
        expected = (refits * z).sum(axis=0) ** 2 + 2 * (refits * w).sum(axis=0)
        assert_allclose(path.held_out_solutions(penalty), refits, rtol=1e-6, atol=1e-7)
        assert_allclose(losses, expected, rtol=1e-6, atol=1e-7)


def test_degrees_of_freedom_are_the_trace_of_the_hat_matrix():
    z, w = np.random.default_rng(0).normal(size=(2, 5, 20))
    hat = z.T @ np.linalg.solve(z @ z.T + 7 * np.eye(5), z)
    assert_allclose(RidgePath(z, w).degrees_of_freedom(np.array([7.0])), np.trace(hat))
