"""The fitted prior.

    y | θ ~ N(θ, S C S),    θ | x ~ centre(x) + Σₖ wₖ(x) Fₖ

S holds a unit's standard errors and C is the noise's correlation. A component Fₖ is one scale of
one pattern: N(0, sₖ U) as in `patterns.py`, or scattered effects as in `scatter.py`. With a null,
the centre is that value and component 0 is a point mass. Without one, the centre is a regression
for each condition, and all the components share one U. `posterior.py` applies Bayes' rule.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array
from cfmodel._conditions.likelihood import Estimates, UnitLikelihood
from cfmodel._conditions.noise_factors import NoiseFactors
from cfmodel._conditions.patterns import Pattern, Patterns, spans
from cfmodel._conditions.predictors import Centres, Covariates, GroupEffects, WeightModel
from cfmodel._conditions.scatter import Scatter


@dataclass(frozen=True)
class JointPrior:
    patterns: Patterns
    weights: WeightModel
    leaves: Array  # (components,), each one's leaf of the weight model
    offsets: Array  # (components,), the log of each one's share of its leaf
    correlation: Array
    typical: Array  # each condition's standard error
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
        """Each pattern, with the places of its scales among the components."""
        return list(zip(self.patterns, spans(self.patterns), strict=True))

    def log_weights(self, covariates: Covariates) -> Array:
        return self.weights.at(covariates).log[self.leaves] + self.offsets[:, None]

    def centre(self, covariates: Covariates) -> Array:
        if self.centres is None:
            return np.full((len(self.typical), covariates.features.shape[1]), self.origin)
        return self.centres.at(covariates)

    def likelihood(self, residuals: Estimates) -> UnitLikelihood:
        return UnitLikelihood.of(residuals, self.correlation, self.factors or self._single_factor)

    @cached_property
    def _single_factor(self) -> NoiseFactors | None:
        return NoiseFactors.single(self.correlation) if self.has_null else None
