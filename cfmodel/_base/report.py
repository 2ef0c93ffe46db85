"""What a fit says about itself, apart from the units' posteriors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from cfmodel._base.deferred import Deferred
from cfmodel._base.units import Array


@dataclass(frozen=True)
class Effect:
    """How much of one part of the model a term takes up."""

    term: str
    part: str  # "location", "spread", "null", "shape" or "score"
    edf: float
    p_value: float = np.nan


@dataclass(frozen=True)
class Report:
    loss: Array | Deferred  # each pilot unit's held-out loss estimate
    raw_loss: Array | Deferred  # and its raw estimate's
    labels: tuple[str, ...] = ()
    params: Array = field(default_factory=lambda: np.zeros(0))
    cov: Array = field(default_factory=lambda: np.zeros((0, 0)))
    headline: tuple[str, ...] = ()  # the coefficients that a reader can interpret one by one
    effects: tuple[Effect, ...] = ()
    converged: bool = True
    cv: dict[str, Array] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    prior_sd: float = np.nan  # the typical sd between units of equal covariates, on the link scale
    null_share: float = np.nan


def risk_ratio(loss: Array | Deferred, raw_loss: Array | Deferred) -> tuple[float, float]:
    """Total loss over the raw estimates', and its standard error by the delta method."""
    loss, raw_loss = np.asarray(loss), np.asarray(raw_loss)
    total = raw_loss.sum()
    if total == 0:  # no cases at all, so the raw estimates' risk is unknown
        return np.nan, np.nan
    ratio = loss.sum() / total
    return float(ratio), float(np.sqrt(np.square(loss - ratio * raw_loss).sum()) / total)


def quadratic_p_value(vector: Array, covariance: Array, weights: Array) -> float:
    """P(uᵀAu is this large) for u ~ N(0, covariance), by Pearson's three-moment chi-square."""
    product = weights @ covariance
    squared = product @ product
    first, second, third = np.trace(product), np.trace(squared), (squared * product.T).sum()
    if min(first, second, third) <= 0:
        return np.nan
    freedom = second**3 / third**2
    statistic = (vector @ weights @ vector - first) * np.sqrt(freedom / second) + freedom
    return float(special.chdtrc(freedom, max(statistic, 0)))


@dataclass(frozen=True)
class Tally:
    """What the fit did to its own rows."""

    rows: int  # with the dropped ones
    floored: int
    guarded: int
    move: float  # the mean distance from the raw estimate, in its standard errors
    sd: float  # the mean posterior sd, in the same
    confident: tuple[float, ...] = ()  # a reference value, and the units surely above and below it
