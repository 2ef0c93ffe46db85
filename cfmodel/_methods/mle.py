"""No shrinkage: the raw estimates with their classical intervals."""

from __future__ import annotations

from dataclasses import dataclass

from cfmodel._base.report import Report
from cfmodel._base.units import Units
from cfmodel._distributions.mixture import Mixture
from cfmodel._families.base import Family, moments_of
from cfmodel._methods.rule import Estimate, Rule, plain_estimate
from cfmodel._tables.training import Training


@dataclass(frozen=True)
class RawRule(Rule):
    def base(self, family: Family, units: Units) -> Mixture:
        return family.flat(units)

    def estimate(self, family: Family, units: Units) -> Estimate:
        return plain_estimate(family.unshrunk(units))

    @property
    def for_vague(self) -> None:
        return None


def fit(training: Training) -> tuple[Rule, Report]:
    family = training.family
    _, raw_loss = family.loss(training.pilot, lambda units: moments_of(family.flat(units)))
    return RawRule(), Report(raw_loss, raw_loss)
