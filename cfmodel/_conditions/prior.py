"""The fitted prior.

    y | θ ~ N(θ, S C S),    θ | x ~ centre(x) + Σₖ wₖ(x) Fₖ

S holds a unit's standard errors and C is the noise's correlation. A component Fₖ is one scale of
one pattern: N(0, sₖ U) as in `patterns.py`, or scattered effects as in `scatter.py`. With a null,
the centre is that value and component 0 is a point mass. Without one, the centre is a regression
for each condition, and all the components share one U. `posterior.py` applies Bayes' rule.

The weights and the centres are each several linear predictors on one model matrix. Their
coefficients are those of the features, one predictor after another, and then those of the groups'
levels in the same order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.noise_factors import NoiseFactors
from cfmodel._conditions.patterns import Pattern, Patterns, components
from cfmodel._conditions.scatter import Scatter
from cfmodel._prior.weights import Choice, Weights
from cfmodel._regression.groups import Levels
from cfmodel._regression.laplace import Laplace
from cfmodel._regression.matrix import ModelMatrix

PARTS = ("null", "pattern", "spread")
GROUPED = [0, -1]  # the weights' predictors that groups act on: the null's and the spread's


@dataclass(frozen=True)
class JointPrior:
    patterns: Patterns
    weights: WeightModel
    leaves: Array  # (components,), each one's leaf of the weight model
    offsets: Array  # (components,), the log of each one's share of its leaf
    correlation: Array
    median_se: Array  # each condition's standard error
    origin: float = 0.0  # the null, or a fixed centre
    centres: Centres | None = None
    factors: NoiseFactors | None = None  # by default, the correlation's single main factor

    @property
    def has_null(self) -> bool:
        return bool(self.weights.kinds[0] < 0)

    @property
    def only_pattern(self) -> Pattern:
        """Of a prior without a null."""
        (pattern,) = self.patterns
        assert isinstance(pattern, Pattern)
        return pattern

    @property
    def groups(self) -> GroupEffects | None:
        """They act on the centres if those are fitted, and otherwise on the weights."""
        return (self.centres or self.weights).groups

    @cached_property
    def components(self) -> list[tuple[Pattern | Scatter, slice]]:
        return components(self.patterns)

    def log_weights(self, covariates: Covariates) -> Array:
        logs = self.weights.at(covariates).log[self.leaves] + self.offsets[:, None]
        return np.broadcast_to(logs, (len(logs), covariates.features.shape[1]))

    def centre(self, covariates: Covariates) -> Array:
        if self.centres is None:
            return np.full((len(self.median_se), covariates.features.shape[1]), self.origin)
        return self.centres.at(covariates)

    def likelihood(self, residuals: Estimates) -> UnitLikelihood:
        return UnitLikelihood(residuals, self.correlation, self.factors)


class Covariates(NamedTuple):
    features: Array  # (features, n), the intercept first
    # With groups:
    levels: Levels | None = None
    level_count: int = 0
    fingerprints: Array = np.zeros(0)

    def take(self, units: Array | slice) -> Covariates:
        if self.levels is None:
            return Covariates(self.features[:, units])
        (places, multipliers, terms), fingerprints = self.levels, self.fingerprints[units]
        levels = Levels(places[:, units], multipliers[:, units], terms)
        return Covariates(self.features[:, units], levels, self.level_count, fingerprints)

    def level_rows(self, slopes: Array) -> Any:
        """From slopes in the predictors to slopes in the levels' effects; sparse, a row a unit."""
        if self.levels is None:
            return None
        matrix = ModelMatrix(self.features[:0], self.levels.matrix(self.level_count))
        return sparse.hstack([matrix.scaled(slope).levels for slope in slopes], format="csr")


@dataclass(frozen=True)
class GroupEffects:
    values: Array  # (predictors, levels)
    error: Laplace  # of the whole regression's coefficients
    new_level: Array  # (predictors, terms), the variance of an unseen level's effect
    fitted: Array  # the sorted fingerprints of the units that they were learnt from

    def at(self, covariates: Covariates) -> Array:
        assert covariates.levels
        return (covariates.levels.matrix(covariates.level_count) @ self.values.T).T

    def find(self, covariates: Covariates) -> tuple[Array, Array]:
        """Which units are fitted ones, and their places among those."""
        places = np.searchsorted(self.fitted[:-1], covariates.fingerprints)
        return self.fitted[places] == covariates.fingerprints, places

    def covariances(self, levels: Levels) -> Array:
        """Of the predictors, from the levels' own errors; shape (predictors, predictors, n)."""
        (size, count), units = self.values.shape, levels.places.shape[1]
        out = np.eye(size)[:, :, None] * levels.unseen(self.new_level)
        places = levels.places.clip(0) + count * np.arange(size)[:, None, None]
        multipliers = levels.multipliers * (levels.places >= 0)
        for a, b in product(np.flatnonzero(multipliers.any(axis=1)), repeat=2):
            rows, columns = np.broadcast_arrays(places[:, None, a], places[None, :, b])
            entries = np.asarray(self.error.factor.inverse[rows.ravel(), columns.ravel()])
            out += entries.reshape(size, size, units) * multipliers[a] * multipliers[b]
        return out

    def loadings(self, levels: Levels, slopes: Array) -> tuple[Array, Array, Array]:
        """The `levels`, `weights` and `variance` of `Loadings`, from slopes in the predictors."""
        (size, count), (places, multipliers, terms) = self.values.shape, levels
        predictor = np.arange(size)[:, None, None]
        # An unseen level's key is its own in each term and each predictor.
        keys = (places * self.new_level.shape[1] - terms[:, None]) * size - predictor
        sds = np.where(places < 0, np.sqrt(self.new_level)[:, terms, None], 1)
        return (
            np.vstack(np.where(places < 0, keys, places + count * predictor)),
            np.vstack(sds * multipliers * slopes[:, None]),
            np.einsum("rn,rsn,sn->n", slopes, self.covariances(levels), slopes),
        )


@dataclass(frozen=True)
class WeightModel:
    """Nested multinomial logits. A leaf is the null, or one scale of one kind of pattern.

    A unit is null or not. If not, it takes a kind: a learnt pattern, equal effects, a single
    condition and so on. Last, it takes one of that kind's scales. The features act on the odds of
    a null, on the odds of each kind, and on one tilt toward the larger scales.
    """

    kinds: Array  # (leaves,), increasing; -1 for the null
    log_sds: Array  # (leaves,), measured from the middle of their kind
    intercepts: Array  # the null's, each kind's, and each other leaf's
    slopes: Array  # (null, each kind and the tilt; features without the intercept)
    limits: Array  # (2, features), their range in the fit; the weights stay level beyond it
    groups: GroupEffects | None = None
    # What each fitted unit added to its own groups' effects. It is taken out again, so that the
    # unit's estimates do not count twice.
    influence: Array | None = None

    @cached_property
    def _choices(self) -> list[Choice]:
        kinds, count = self.kinds, self.kinds.max() + 1
        null = np.where(kinds[0] < 0, kinds >= 0, -1)
        choices = [Choice(null, np.array([[1.0], [0.0]])), Choice(kinds, np.eye(count))]
        for own in kinds == np.arange(count)[:, None]:
            contrasts = np.column_stack([np.eye(own.sum()), self.log_sds[own]])
            choices.append(Choice(np.where(own, own.cumsum() - 1, -1), contrasts))
        return choices

    @property
    def parts(self) -> Array:
        """For each row of `slopes`, its place in `PARTS`."""
        return np.r_[0, np.ones(len(self.slopes) - 2, dtype=int), 2]

    def _features(self, covariates: Covariates) -> Array:
        return covariates.features[1:].clip(*self.limits[:, :, None])

    def at(self, covariates: Covariates) -> Weights:
        """With one column for all the units, if nothing tells them apart."""
        if self.slopes.size == 0 and not self.groups:
            covariates = covariates.take(slice(1))
        linear, first = self.slopes @ self._features(covariates), len(self.slopes) - 1
        linear[:-1] += self.intercepts[:first, None]
        if self.groups and covariates.levels:
            linear[GROUPED] += self.groups.at(covariates)
            if self.influence is not None:
                fitted, places = self.groups.find(covariates)
                linear[GROUPED] -= self.influence[:, places] * fitted
            # The mean of a logistic-normal, as for a probit.
            linear[0] /= np.sqrt(1 + np.pi / 8 * covariates.levels.unseen(self.groups.new_level[0]))
        predictors = [linear[:1], linear[1:-1]]
        for choice in self._choices[2:]:
            own = self.intercepts[first : (first := first + len(choice.contrasts)), None]
            predictors.append(np.vstack([own.repeat(linear.shape[1], axis=1), linear[-1]]))
        return Weights(self._choices, predictors)

    def scores(
        self, weights: Weights, shares: Array, covariates: Covariates
    ) -> tuple[ModelMatrix, Array]:
        """Σₖ sharesₖ ∂ log wₖ for each unit: in the coefficients, and in the grouped predictors."""
        null, kind, *scales = (weights.slope(i, shares) for i in range(len(self._choices)))
        linear, fixed = np.vstack([null, kind, sum(s[-1] for s in scales)]), len(self.intercepts)
        out = np.empty((fixed + self.slopes.size, linear.shape[1]))
        np.concatenate([null, kind, *(each[:-1] for each in scales)], out=out[:fixed])
        slopes = out[fixed:].reshape(*self.slopes.shape, linear.shape[1])
        np.multiply(linear[:, None], self._features(covariates), out=slopes)
        return ModelMatrix(out, covariates.level_rows(linear[GROUPED])), linear[GROUPED]

    @property
    def coefficients(self) -> Array:
        levels = self.groups.values.ravel() if self.groups else np.zeros(0)
        return np.r_[self.intercepts, self.slopes.ravel(), levels]

    def moved(self, step: Array) -> WeightModel:
        ends = np.cumsum([len(self.intercepts), self.slopes.size])
        intercepts, slopes, levels = np.split(self.coefficients + step, ends)
        groups = self.groups and replace(self.groups, values=levels.reshape(len(GROUPED), -1))
        slopes = slopes.reshape(self.slopes.shape)
        model = replace(self, intercepts=intercepts, slopes=slopes, groups=groups)
        vars(model)["_choices"] = self._choices
        return model


@dataclass(frozen=True)
class Centres:
    coefficients: Array  # (conditions, features)
    cov: Array  # of them, flattened
    groups: GroupEffects | None = None

    def at(self, covariates: Covariates) -> Array:
        of_groups = self.groups.at(covariates) if self.groups else 0
        return self.coefficients @ covariates.features + of_groups

    @cached_property
    def root(self) -> Array:
        """Of `cov`."""
        sd = np.sqrt(self.cov.diagonal())
        return sd[:, None] * np.linalg.cholesky(self.cov / np.outer(sd, sd))

    def loadings(self, covariates: Covariates, slopes: Array) -> Array:
        """Of a combination of each unit's centres, on the error in the features' coefficients."""
        dense = (slopes[:, None] * covariates.features).reshape(len(self.cov), -1)
        if self.groups:
            dense = self.groups.error.reduced(ModelMatrix(dense, covariates.level_rows(slopes)))
        return self.root.T @ dense

    def covariances(self, covariates: Covariates) -> Array:
        """Of each unit's centres; shape (conditions, conditions, n)."""
        (size, width), features = self.coefficients.shape, covariates.features
        if self.groups and covariates.levels:
            alone = np.eye(size)[:, :, None].repeat(features.shape[1], axis=2)
            roots = np.array([self.loadings(covariates, slopes) for slopes in alone])
            shared = np.einsum("rkn,skn->rsn", roots, roots)
            return shared + self.groups.covariances(covariates.levels)
        cov = self.cov.reshape(size, width, size, width).transpose(0, 2, 1, 3)
        products = (features[:, None] * features).reshape(width**2, -1)
        return (cov.reshape(size**2, -1) @ products).reshape(size, size, -1)

    def draw_errors(self, covariates: Covariates, count: int, seed: list[int]) -> Array:
        """Shape (conditions, n, count). The same `seed` gives the same coefficients."""
        rng, size = np.random.default_rng(seed), len(self.coefficients)
        dense = self.root @ rng.normal(size=(len(self.cov), count))
        out = covariates.features.T @ dense.reshape(size, -1, count)
        if self.groups and (levels := covariates.levels):
            error, matrix = self.groups.error, levels.matrix(covariates.level_count)
            effects = error.coupling @ dense + error.factor.draw(count, rng)
            out += [matrix @ each for each in np.split(effects, size)]
            for places, multipliers, term in zip(*levels, strict=True):
                sds = np.sqrt(self.groups.new_level[:, term, None, None])
                for key in np.unique(places[places < 0]):
                    own, rng = places == key, np.random.default_rng([*seed, term, -key])
                    out[:, own] += sds * multipliers[own, None] * rng.normal(size=(size, 1, count))
        return out
