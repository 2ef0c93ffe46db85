"""Nested choices, against products of softmaxes and numerical derivatives."""

import numpy as np
from numpy.testing import assert_allclose
from prior.derivatives import differences
from scipy import special

from cfmodel._prior.weights import Choice, Weights

RNG = np.random.default_rng(0)
# A null, and then two patterns at three scales.
CHOICES = [
    Choice(np.array([0, 1, 1, 1, 1, 1, 1]), np.array([[1.0], [0]])),
    Choice(np.array([-1, 0, 0, 0, 1, 1, 1]), np.eye(2)),
    Choice(np.array([-1, 0, 1, 2, 0, 1, 2]), RNG.normal(size=(3, 2))),
]
PLACES = np.s_[:1, 1:3, 3:]
AT, LIKELIHOODS = RNG.normal(size=5), RNG.uniform(size=(7, 1))


def weights(at):
    return Weights(CHOICES, [at[place, None] for place in PLACES])


def shares(at):
    return special.softmax(weights(at).log + np.log(LIKELIHOODS), axis=0)


def score(at):
    return np.vstack([weights(at).slope(number, shares(at)) for number in range(3)])[:, 0]


def test_a_weight_is_the_product_of_its_chances():
    real = np.outer(special.softmax(AT[1:3]), special.softmax(CHOICES[2].contrasts @ AT[3:]))
    expected = np.r_[special.expit(AT[0]), special.expit(-AT[0]) * real.ravel()]
    assert_allclose(np.exp(weights(AT).log[:, 0]), expected)


def test_the_derivatives_are_the_log_likelihoods():
    def loglik(at):
        return special.logsumexp(weights(at).log, b=LIKELIHOODS)

    assert_allclose(score(AT), differences(loglik, AT), atol=1e-8)
    second = differences(score, AT)
    for number, place in enumerate(PLACES):
        own = weights(AT).hessian(number, shares(AT)[:, 0])
        own -= np.outer(score(AT)[place], score(AT)[place])
        assert_allclose(own, second[place, place], atol=1e-8)
