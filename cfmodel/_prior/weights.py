"""A mixture's weights, as nested choices. It knows nothing of the components' likelihoods.

A component's weight is the product of the chances of the options that lead to it: first spike or
effect, say, and then the effect's scale. Each choice is a multinomial logit in some *predictors*,
of shape (predictors, n), or (predictors, 1) if they are the same for all units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfmodel._base.units import Array


@dataclass(frozen=True)
class Choice:
    options: Array  # (components,): the option that each takes, or -1 if it never faces the choice
    contrasts: Array  # (options, predictors): the logits are `contrasts @ predictors`

    @cached_property
    def members(self) -> Array:
        """Shape (components, options)."""
        return (self.options[:, None] == np.arange(len(self.contrasts))).astype(float)

    @cached_property
    def faced(self) -> Array:
        return self.members.sum(axis=1)

    @cached_property
    def taken(self) -> Array:
        """Each component's row of the contrasts; (components, predictors)."""
        return self.members @ self.contrasts

    def log_chances(self, predictors: Array) -> Array:
        logits = np.dot(self.contrasts, predictors)
        logits -= logits.max(axis=0)
        logits -= np.log(np.exp(logits).sum(axis=0))
        return logits


class Weights:
    """The weights at some units, with their derivatives in each choice's predictors."""

    def __init__(self, choices: Sequence[Choice], predictors: Sequence[Array]) -> None:
        self.choices = choices
        self.log_chances = [c.log_chances(p) for c, p in zip(choices, predictors, strict=True)]

    @cached_property
    def log(self) -> Array:
        """Shape (components, n)."""
        pairs = zip(self.choices, self.log_chances, strict=True)
        return sum((choice.members @ logs for choice, logs in pairs), np.zeros((1, 1)))

    @cached_property
    def _chances(self) -> list[Array]:
        return [np.exp(logs) for logs in self.log_chances]

    @cached_property
    def _means(self) -> list[Array]:
        return [c.contrasts.T @ p for c, p in zip(self.choices, self._chances, strict=True)]

    def slope(self, number: int, values: Array) -> Array:
        """Σₖ valuesₖ ∂ log wₖ, in one choice's predictors; shape (predictors, n).

        With the components' posterior shares as `values`, it is each unit's score. `values` may
        leave out the last components.
        """
        choice, means, count = self.choices[number], self._means[number], len(values)
        taken, faced = choice.taken[:count].T, choice.faced[:count]
        if means.shape[1] == 1:
            return (taken - means * faced) @ values
        return taken @ values - means * (faced @ values)

    def hessian(self, number: int, shares: Array) -> Array:
        """Σₖ sharesₖ ∂² wₖ / wₖ, for a choice that is the same for all units.

        `shares` may be summed over the units. Less the products of their scores, it is then the
        second derivative of the log likelihood.
        """
        choice, chances = self.choices[number], self._chances[number][:, 0]
        centred = choice.contrasts - chances @ choice.contrasts
        excess = shares @ choice.members - chances * (shares @ choice.faced)
        return centred.T * excess @ centred
