"""A finished fit, on arrays: it sends each row to the rule, or around it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfmodel._base.report import Report, risk_ratio
from cfmodel._base.units import Array, Sums, Term, Units
from cfmodel._distributions.base import Distribution, Patchwork, Point, Unknown
from cfmodel._families import get_family
from cfmodel._families.base import Family
from cfmodel._methods import get_estimator
from cfmodel._methods.mle import RawRule
from cfmodel._methods.rule import Rule
from cfmodel._tables.screen import Screen
from cfmodel._tables.training import CHUNK_ROWS, Census, Source, prepare_training


@dataclass(frozen=True)
class Fit:
    family_name: str
    method: str
    seed: int
    screen: Screen
    census: Census
    rule: Rule
    report: Report
    notes: tuple[str, ...]

    @property
    def family(self) -> Family:
        return get_family(self.family_name)

    def distribution(self, units: Units) -> Distribution:
        family, screen = self.family, self.screen
        ordinary, exact, vague, wild = screen.routes(family, units)
        if isinstance(self.rule, RawRule):
            ordinary, wild = np.zeros_like(wild), ordinary | wild
        if ordinary.all():
            return self.rule.estimate(family, screen.regularised(family, units)).distribution
        parts: list[tuple[Array, Distribution]] = [(exact, Point(units.y[exact]))]
        for rows, rule in ((ordinary, self.rule), (vague, self.rule.for_vague)):
            if rows.any() and rule:
                regular = screen.regularised(family, units.take(rows))
                parts.append((rows, rule.estimate(family, regular).distribution))
            elif rows.any():
                lowest = 0.0 if family.positive else -np.inf
                parts.append((rows, Unknown(family.estimate(units.take(rows)), lowest)))
        if wild.any():
            parts.append((wild, family.unshrunk(units.take(wild))))
        return Patchwork(parts)

    def by_rule(self, units: Units, fn: Callable[[Rule, Units], Array], out: Array) -> Array:
        """Fill `out`, of shape (columns, n), wherever a rule applies."""
        family = self.family
        ordinary, _, vague, wild = self.screen.routes(family, units)
        for rows, rule in ((ordinary, self.rule), (vague, self.rule.for_vague), (wild, RawRule())):
            if rows.any() and rule:
                out[:, rows] = fn(rule, self.screen.regularised(family, units.take(rows)))
        return out

    def mgfs(self, units: Units, points: Array) -> Array:
        family = self.family
        out = np.full((len(points), len(units)), np.nan, dtype=points.dtype)
        exact = family.is_exact(units)
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            out[:, exact] = points[:, None] * family.canonical(units.y[exact])
            return np.exp(self.by_rule(units, lambda r, u: r.log_mgfs(family, u, points), out))

    def scores(self, units: Units) -> Array:
        """The score and its slope. An exact unit's density has neither."""
        family, out = self.family, np.full((2, len(units)), np.nan)
        return self.by_rule(units, lambda rule, part: np.array(rule.score(family, part)), out)

    def design(self, units: Units, side: int) -> Array:
        """Z for side 0 and W for side 1, with NaN for rows that the rule does not serve."""
        family = self.family
        out = np.full((len(self.rule.design_labels), len(units)), np.nan)
        rows = self.screen.routes(family, units).ordinary
        out[:, rows] = self.rule.design(family, self.screen.ordinary(family, units))[side]
        return out

    def tally(self, units: Units) -> Sums:
        """Floored and guarded units; total move and total posterior sd, in standard errors."""
        family, total = self.family, np.zeros(4)
        for chunk in self.screen.ordinary(family, units).blocks(CHUNK_ROWS):
            posterior, floored, guarded = self.rule.estimate(family, chunk)
            if isinstance(self.rule, RawRule):
                total[3] += len(chunk)
                continue
            error = np.sqrt(family.sampling_variance(posterior.mean, chunk.noise))
            move = np.abs(posterior.mean - family.estimate(chunk)) / error
            total += (
                floored.sum(),
                guarded.sum(),
                move.sum(),
                (np.sqrt(posterior.variance) / error).sum(),
            )
        return (total,)


def run_fit(
    source: Source,
    family: Family,
    terms: tuple[Term, ...],
    method: str,
    seed: int,
    options: dict[str, Any],
) -> Fit:
    estimator = get_estimator(method, options)
    training = prepare_training(source, family, terms, seed)
    if method != "anchored" or len(training.pilot) == 0:
        training.require_noisy_rows()
    rule, report = estimator(training, **options)
    if wild := training.census.wild:
        training.warn(
            f"{wild} {'row has' if wild == 1 else 'rows have'} a response or covariate far beyond "
            "all the others. Such rows are left out of the fit and returned unshrunken. Check them "
            "for errors, or take the log of a skewed covariate."
        )
    risk, error = risk_ratio(report.loss, report.raw_loss)
    if risk + 4 * error < -0.05:
        training.warn(
            f"The estimated risk is negative ({risk:.2f}), as the responses vary less than their "
            f"{family.noise_name} implies. It may be misstated, or the rows selected, so do not "
            "rely on the risk or the intervals."
        )
    notes = () if isinstance(rule, RawRule) else tuple(training.warnings)
    return Fit(family.name, method, seed, training.screen, training.census, rule, report, notes)


def in_chunks(fn: Callable[[Units], Array]) -> Callable[[Units], Array]:
    """From a function with values of shape (columns, n) to one that a table can collect."""
    return lambda units: np.hstack([fn(chunk) for chunk in units.blocks(CHUNK_ROWS)]).T
