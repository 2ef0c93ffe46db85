"""Correlated noise as a tree of factors, given which the conditions are independent.

Each condition's standardised noise loads on one standard normal factor, and each factor on its
parent. That holds one shared control, blocks, nested blocks and a series. A factor takes a few
values, so the sum over all of them is one pass up the tree (the sum-product algorithm).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cfmodel._base.units import Array

# The quadrature. Information is that of the noise about a factor: less is ignored, and more would
# need too many values. They lie this many posterior sds apart, and reach this many prior sds.
_LEAST_INFORMATION, MOST_INFORMATION = 0.4, 30.0
_STEP, _REACH = 2.0, 3.2
_IN_ONE_PRODUCT = 8  # two products of more densities than this could underflow together
_IMPOSSIBLE = -1e200


@dataclass(frozen=True)
class NoiseFactors:
    loadings: Array  # (conditions,)
    factor_of: Array  # (conditions,)
    parents: Array  # (factors,), each after its children; the root's is the number of factors
    links: Array  # (factors,), each one's correlation with its parent, and 0 for the root
    values: Array

    @classmethod
    def single(cls, correlation: Array) -> NoiseFactors:
        """One factor, by principal axes. It is exact for conditions that share one control."""
        size = len(correlation)
        pairs = correlation - np.eye(size)
        squares = np.abs(pairs).max(axis=1)
        for _ in range(8):
            values, vectors = np.linalg.eigh(pairs + np.diag(squares))
            squares = np.minimum(max(values[-1], 0) * vectors[:, -1] ** 2, 0.99)
        odds, tree = squares / (1 - squares), (np.zeros(size, int), np.ones(1, int), np.zeros(1))
        if odds.sum() < _LEAST_INFORMATION:
            return cls(np.zeros(size), *tree, np.zeros(1))
        odds *= min(MOST_INFORMATION / odds.sum(), 1)
        loadings = np.copysign(np.sqrt(odds / (1 + odds)), vectors[:, -1])
        return cls(loadings, *tree, factor_values(odds.sum()))

    @property
    def residual_sds(self) -> Array:
        return np.sqrt(1 - self.loadings**2)

    @cached_property
    def powers(self) -> Array:
        """1, v and v² for each value v; shape (values, 3)."""
        return self.values[:, None] ** np.arange(3)

    @cached_property
    def transitions(self) -> list[Array]:
        """For each factor, the chances of its values (columns) given its parent's (rows)."""
        means = [link * self.values[:, None] for link in self.links[:-1]] + [np.zeros((1, 1))]
        return [
            special.softmax(-0.5 * (self.values - mean) ** 2 / (1 - link**2), axis=1)
            for mean, link in zip(means, self.links, strict=True)
        ]


def factor_values(information: float) -> Array:
    step = _STEP / np.sqrt(1 + information)
    return step * np.arange(-(most := _REACH // step), most + 1)


class FactorPosterior:
    """From each estimate's density given its factor; shape (conditions, values, nodes, n)."""

    def __init__(self, factors: NoiseFactors, densities: Array) -> None:
        self.factors = factors
        self._upward: list[Array] = []  # ∝ the likelihood of the estimates below a factor
        self._messages: list[Array] = []  # the same, given its parent
        counts: list[int] = []  # of the densities in each, since it was last rescaled
        logs = np.zeros(densities.shape[2:])
        with np.errstate(divide="ignore"):
            for k, transition in enumerate(factors.transitions):
                terms = [(densities[r], 1) for r in (factors.factor_of == k).nonzero()[0]]
                terms += [
                    (self._messages[j], counts[j]) for j in (factors.parents == k).nonzero()[0]
                ]
                product, count = terms[0][0].copy(), terms[0][1]
                for term, more in terms[1:]:
                    product *= term
                    if (count := count + more) >= _IN_ONE_PRODUCT:
                        logs += np.log(top := np.maximum(product.max(axis=0), 1e-300))
                        product *= 1 / top
                        count = 0
                counts.append(count)
                self._upward.append(product)
                self._messages.append(_along_values(transition, product))
            self.log_likelihoods = np.maximum(logs + np.log(self._messages[-1][0]), _IMPOSSIBLE)

    def marginals(self, weights: Array) -> list[Array]:
        """The chances of each factor's values and the nodes, and last the nodes' own `weights`."""
        found = [*self._upward, weights[None]]
        for k in reversed(range(len(self._upward))):
            above = found[self.factors.parents[k]] / np.maximum(self._messages[k], 1e-300)
            found[k] = self._upward[k] * _along_values(self.factors.transitions[k].T, above)
        return found

    def given_parent(self, k: int, values: Array) -> Array:
        """The posterior mean of a function of factor k, for each value of its parent."""
        total = _along_values(self.factors.transitions[k], self._upward[k] * values)
        return total / np.maximum(self._messages[k], 1e-300)

    def draw(self, root: Array, units: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Nodes, and the numbers of the factors' values, given the `root`'s marginal."""
        found = np.zeros((len(self._upward), len(units)), dtype=int)
        joint = root.swapaxes(0, 1).reshape(-1, root.shape[2])
        nodes, found[-1] = np.divmod(_draw_rows(joint, units, rng), len(root))
        for k in reversed(range(len(self._upward) - 1)):
            prior = self.factors.transitions[k][found[self.factors.parents[k]]].T
            found[k] = _draw_rows(
                prior * self._upward[k][:, nodes, units], np.arange(len(units)), rng
            )
        return nodes, found


def _draw_rows(weights: Array, columns: Array, rng: np.random.Generator) -> Array:
    """A row for each of these columns, with chances in proportion to the weights."""
    below = weights.cumsum(axis=0)
    # The columns' cumulative chances are laid end to end, so that one search serves them all.
    steps = (below / np.maximum(below[-1], 1e-300) + np.arange(below.shape[1])).T.ravel()
    found = np.searchsorted(steps, columns + rng.uniform(size=len(columns)), side="right")
    return np.minimum(found - columns * len(below), len(below) - 1)


def _along_values(matrix: Array, values: Array) -> Array:
    """Along the axis of the factor's values, the third from the end."""
    flat = values.reshape(*values.shape[:-2], -1)
    return (matrix @ flat).reshape(*values.shape[:-3], len(matrix), *values.shape[-2:])
