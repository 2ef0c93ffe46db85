"""What a prior is learnt from, and what learning it gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from cfmodel._base.units import Array
from cfmodel._conditions.evidence import Estimates
from cfmodel._conditions.prior import JointPrior
from cfmodel._conditions.weights import FittedWeights


@dataclass(frozen=True)
class Sample:
    estimates: Estimates
    features: Array  # (features, n), the intercept first
    weights: Array  # (n,), how many units each stands for
    blocks: Array  # (features,), each one's block, and -1 for the intercept
    pooled: Array  # (blocks,), whether the centres shrink the block's coefficients
    typical: Array  # each condition's standard error

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, units: Array | slice) -> Sample:
        return replace(
            self,
            estimates=self.estimates.take(units),
            features=self.features[:, units],
            weights=self.weights[units],
        )


@dataclass(frozen=True)
class Learnt:
    prior: JointPrior
    weights: FittedWeights
    freedom: float  # of the patterns
    converged: bool
    refit: Callable[[Array], JointPrior]  # on some units, with the same patterns and penalties
    centre_edf: Array | None = None  # in the shape of the centres' coefficients
