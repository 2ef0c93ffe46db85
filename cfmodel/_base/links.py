"""Links: maps from a parameter's own range onto the whole line, where the prior is a regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `inverse`
    lowest: float  # the ends of the reported scale
    highest: float
    reach: float  # how far from a typical link a prior can lie before floating point fails it

    @property
    def signed(self) -> bool:
        """Whether the parameter may be negative. For the likelihood, see `Family.is_gaussian`."""
        return self.lowest < 0

    @property
    def axis(self) -> str:
        """Matplotlib's name for the scale on which the link is evenly spaced."""
        return "linear" if self.signed else self.name

    @property
    def range(self) -> str:
        """In words, for a link that is not signed."""
        return "above 0" if self.highest == np.inf else "strictly between 0 and 1"

    def label(self, parameter: str) -> str:
        return parameter if self.signed else f"{self.name} {parameter}"


def _same(value: Any) -> Any:
    return value


def _logistic_density(value: Any) -> Any:
    return special.expit(value) * special.expit(-value)


IDENTITY = Link("identity", _same, _same, np.ones_like, -np.inf, np.inf, np.inf)
LOG = Link("log", np.log, np.exp, np.exp, 0.0, np.inf, 30.0)
LOGIT = Link("logit", special.logit, special.expit, _logistic_density, 0.0, 1.0, 30.0)
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT)}
