"""A survey's proportion, with its effective sample size as the trials.

The binomial likelihood is read at fractional counts. All that is taken from the data is that the
proportion has mean p and variance p (1 - p) / trials.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.options import choice
from cfmodel._base.units import Array, Problem, Units
from cfmodel._families.base import Family, LogTails, Prior, with_response
from cfmodel._families.binomial import Binomial, BinomialChecks
from cfmodel.errors import OptionError

_FORM = "as in p * n_eff ~ x | n_eff"


class FractionalChecks(BinomialChecks):
    def problems(self, units: Units) -> list[Problem]:
        y, trials = units.y, units.noise
        successes = f"Give the proportion times the effective sample size, {_FORM}."
        correct = "Correct these rows, or set them to np.nan."
        design_effect = (
            "Where a proportion is 0 or 1 its variance cannot give the effective sample size. "
            "Use the sample size over a typical design effect."
        )
        return [
            Problem(y < 0, "response", "is negative", successes),
            Problem(trials < 0, "noise", "is negative", correct),
            Problem(trials == np.inf, "noise", "is infinite", design_effect),
            Problem(
                (y > trials) & (trials >= 0),
                "response",
                "is more than the effective sample size",
                successes,
            ),
        ]

    def caution(self, units: Units) -> str | None:
        # Real counts that never pass 1 are mostly zeros.
        if units.y.max() <= 1 < units.noise.max() / 2 and np.median(units.y % 1) > 0:
            return (
                "No row has more than one success, so the response seems to be a proportion. "
                f"Multiply it by the effective sample size, {_FORM}."
            )
        return super().caution(units)


class FractionalBinomial(Binomial):
    checks = FractionalChecks()
    variant = "fractional counts"
    noise_name = "effective sample size"
    noise_default = None
    # Robbins's formula needs whole counts. Matching a score to these would fit the loss's error.
    has_score = False
    risk_note = "estimated by leaving each unit out; approximate for fractional counts"

    def marginal_tails(
        self, units: Units, prior: Prior, rng: np.random.Generator | None = None
    ) -> LogTails:
        """A whole count's mass is spread over the half unit on each side, within the range."""
        if rng is not None:
            return super().marginal_tails(units, prior, rng)
        y = np.select([units.y < 0, units.y >= units.noise], [-1, units.noise], units.y - 0.5)
        return self.log_tails(with_response(units, y), prior.location, prior.spread)

    def left_out(self, units: Units) -> tuple[Array, Array]:
        """As for whole counts, but drawn in to the range, with the same mean and variance."""
        y, fewer = units.y, np.maximum(units.noise - 1, 0)
        rate = y / units.noise
        inward = 1 / np.maximum(fewer, 1)
        low = np.where(y > fewer, rate * (fewer - inward), y - 1)
        high = np.where(y < 1, rate * fewer + (1 - rate) * inward, y)
        return np.clip(low, 0, fewer), np.minimum(high, fewer)


_FRACTIONAL = FractionalBinomial()


@dataclass(frozen=True)
class Fractional:
    """The variant that the option `fractional=True` asks for."""

    @property
    def columns(self) -> Mapping[str, str]:
        return {}

    def family(self, plain: Family) -> Family:
        if plain.name != _FRACTIONAL.name:
            raise OptionError(
                f"fractional=True is for family='binomial', not {plain.name!r}. Leave it out."
            )
        if type(plain) is not Binomial:
            raise OptionError(
                "censored= is for whole counts, so it cannot go with fractional=True. Round the "
                "counts and leave out fractional=, or leave out censored=."
            )
        return _FRACTIONAL


def as_asked(variant: Any, options: Mapping[str, Any]) -> Any:
    """A model's variant, after the option `fractional` if that is given."""
    if options.get("fractional") is None:
        return variant
    if choice("fractional", options["fractional"], (True, False)):
        return Fractional()
    return None if isinstance(variant, Fractional) else variant
