"""The units that a prior across conditions is learnt from.

They are drawn in one pass. Each condition's rows then take the first steps of a plain fit: their
variances are moderated, and they are screened and checked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cfmodel._base.across import Across, whole_units
from cfmodel._base.findings import Findings
from cfmodel._base.options import number
from cfmodel._base.units import Array, Sums, Term, Units, join_units
from cfmodel._families.base import Family
from cfmodel._families.gaussian import FAMILY as GAUSSIAN
from cfmodel._methods.checks import on_rows
from cfmodel._methods.checks.values import rows_have
from cfmodel._methods.conditions import checks
from cfmodel._methods.conditions.noise import Gaps, RowPreparation, one_condition
from cfmodel._methods.moderation import ModerationStep, moderate
from cfmodel._regression.build import build_features
from cfmodel._regression.features import Features
from cfmodel._tables import Table
from cfmodel._tables.screen import Screen, learn_screen
from cfmodel._tables.training import LEAST_ROWS, Census, prepare_training
from cfmodel._tuning import conditions as tuning
from cfmodel.errors import DataError, FormulaError, OptionError

_MOST_FEATURES = 150
_FAR_RESPONSE = (
    "a response far beyond all the others. It keeps its size, and it bears on its unit's other "
    "rows, so check it for errors."
)


class UnitTraining(NamedTuple):
    across: Across
    units: Units  # with their gaps marked, and their variances moderated
    features: Features
    median_se: Array  # of each condition
    drawn: Drawn
    terms: tuple[Term, ...]
    warn: Findings

    @property
    def census(self) -> Census:
        return self.drawn.census

    @property
    def screen(self) -> Screen:
        """It sets no row aside as outlying, since a unit's rows are answered together.

        The prior's widest scales reach the estimates that lie far out.
        """
        width = self.units.x.shape[1]
        return Screen(0.0, 0.0, 1.0, np.inf, np.zeros(width), np.full(width, np.inf))


def prepare(
    table: Table,
    family: Family,
    seed: int,
    options: Mapping[str, Any],
    warn: Findings,
    *,
    moderated: bool,
    evenly: bool,
) -> tuple[ModerationStep, UnitTraining]:
    """With a null, a large table's sample favours the strong units, unless it is drawn `evenly`."""
    design, across, terms = table.design, table.design.across, table.design.terms
    assert across
    if "offset" in design.row_values:
        raise FormulaError(
            "A fit with across= cannot take offset(). Subtract it from the response."
        )
    if isinstance(null := options.get("null"), str):
        raise OptionError(
            f"With across=, null= is one number. Subtract {null} from the response, and "
            "give null=0."
        )
    null = None if null is None else number("null", null)
    # A unit that stood for many would overstate what is known of its group.
    groups = tuple(term for term in terms if term.kind == "groups")
    drawn, gaps = draw(table, None if evenly or groups else null, seed, warn)

    raw = [one_condition(drawn.uniform, place) for place in range(len(across.labels))]
    found, steps = [Findings() for _ in raw], [ModerationStep()] * len(raw)
    if design.df is not None:
        each = zip(map(InMemory, raw), found, strict=True)
        steps = [moderate(rows, terms, seed, own, fit=not moderated) for rows, own in each]
    moderation = RowPreparation(tuple(step.moderation for step in steps))
    uniform = moderation(drawn.uniform)
    units = uniform if drawn.units is drawn.uniform else moderation(drawn.units)
    median_se = _median_errors(units, across)

    screens, unmeasured = [], tuple(term for term in groups if not term.measured)
    for place, own in enumerate(found):
        rows = InMemory(one_condition(uniform, place))
        training = prepare_training(rows, family, unmeasured, seed, far_groups=True)
        screens.append(training.screen)
        for finding in on_rows(table, replace(training, source=InMemory(raw[place])), null):
            far = f"{rows_have(training.census.outlying)} {_FAR_RESPONSE}"
            own(finding.code, far if finding.code == "outlying_rows" else finding.text)
    _warn_once_of_each(found, across, warn)

    features = _features(uniform, terms, screens, seed, warn)
    advice = (f"In {across.named([r])}: {text}" for r, s in enumerate(steps) for text in s.advice)
    converged = all(step.converged for step in steps)
    return (
        ModerationStep(replace(moderation, gaps=gaps), converged, tuple(advice)),
        UnitTraining(across, units, features, median_se, drawn, terms, warn),
    )


def _warn_once_of_each(found: list[Findings], across: Across, warn: Findings) -> None:
    by_code: dict[str, list[tuple[int, str]]] = {}
    for place, findings in enumerate(found):
        for finding in findings:
            by_code.setdefault(finding.code, []).append((place, finding.text))
    for code, ((place, text), *others) in by_code.items():
        also = f" The like holds in {across.named(r for r, _ in others)}." if others else ""
        warn(code, f"In {across.named([place])}: {text}{also}")


def _features(
    units: Units, terms: tuple[Term, ...], screens: list[Screen], seed: int, warn: Findings
) -> Features:
    """Those of a plain fit to each unit's most precise row, in units of its condition's scale."""
    centres, scales = np.array([(screen.centre, screen.scale) for screen in screens]).T
    noises = np.where(units.extra["noises"] > 0, units.extra["noises"] / scales**2, np.inf)
    at = np.arange(len(units)), noises.argmin(axis=1)
    rows = Units(((units.extra["ys"] - centres) / scales)[at], noises[at], units.x)
    features = build_features(prepare_training(InMemory(rows), GAUSSIAN, terms, seed, warn))
    if len(features) > _MOST_FEATURES:
        raise FormulaError(
            f"The formula makes {len(features)} columns, and with across= the limit is "
            f"{_MOST_FEATURES}. Use fewer terms or levels, or a smaller k in s()."
        )
    return features


def _median_errors(units: Units, across: Across) -> Array:
    noises = units.extra["noises"]
    _require_rows(noisy := (noises > 0) & (noises < np.inf), across)
    return np.sqrt(np.nanmedian(np.where(noisy, noises, np.nan), axis=0))


def _require_rows(usable: Array, across: Across) -> None:
    """`usable` has shape (units, conditions)."""
    for label, count in zip(across.labels, usable.sum(axis=0), strict=True):
        if count < LEAST_ROWS:
            raise DataError(
                f"{across.condition} {label!r} has {count} usable rows, and each condition needs "
                f"at least {LEAST_ROWS}. Check for missing values and for zero or infinite "
                "variances, or remove its rows."
            )


# Drawing the units


@dataclass(frozen=True)
class _Stratum:
    """Its units of least key. Two add up to one, so a table can total them."""

    units: Units
    count: int
    size: int

    def __add__(self, other: _Stratum) -> _Stratum:
        more, keys = other.units, self.units.extra["key"]
        if len(keys) == self.size:
            more = more.take(more.extra["key"] < keys[-1])
        both = join_units([self.units, more])
        least = np.argsort(both.extra["key"], kind="stable")[: self.size]
        return _Stratum(both.take(least), self.count + other.count, self.size)


class Drawn(NamedTuple):
    uniform: Units
    units: Units  # with a null, a large table's strong units are all here if there is room
    weights: Array  # how many each stands for, relative to a strong one
    total: int  # of the table's units that have any data
    census: Census  # of its rows

    def where(self, keep: Callable[[Units], Array]) -> Drawn:
        first, second = keep(self.uniform), keep(self.units)
        if first.all() and second.all():
            return self
        parts = self.uniform.take(first), self.units.take(second), self.weights[second]
        return Drawn(*parts, self.total, self.census)


@dataclass(frozen=True)
class InMemory:
    """Rows in a random order, as a source to train on."""

    units: Units

    def total(self, fn: Callable[[Units], Sums], *, label: str = "") -> Sums:
        return fn(self.units)

    def sample(self, keep: Callable[[Units], Array], size: int, seed: int) -> Units:
        return self.units.take(np.flatnonzero(keep(self.units))[:size])


def draw(table: Table, null: float | None, seed: int, warn: Findings) -> tuple[Drawn, Gaps]:
    """As if the table's gaps had infinite variances, and without outlying covariates."""
    drawn, across = _sample_units(table, null, seed), table.design.across
    assert across
    gaps = _learn_gaps(drawn.uniform, table.design.response, warn)
    uniform, units = gaps(drawn.uniform), gaps(drawn.units)
    if uniform is not drawn.uniform or units is not drawn.units:
        census = Census(*table.total(lambda rows: _count_routes(gaps(rows)))[0].tolist())
        count = round(drawn.total * _has_data(uniform).mean())
        drawn = Drawn(uniform, units, drawn.weights, count, census).where(_has_data)
    if drawn.total < LEAST_ROWS:
        raise DataError(
            f"Shrinkage needs at least {LEAST_ROWS} units with data, and {across.unit} has "
            f"{drawn.total}. Check unit=, and for missing values."
        )
    _require_rows(observed := drawn.uniform.extra["noises"] < np.inf, across)
    checks.of_labels(table, across, observed, warn)
    return _with_usual_covariates(drawn, table.design.terms, warn), gaps


def _with_usual_covariates(drawn: Drawn, terms: tuple[Term, ...], warn: Findings) -> Drawn:
    def covariates(x: Array) -> Units:
        return Units(np.zeros(len(x)), np.ones(len(x)), x)

    x = drawn.uniform.x
    screen = learn_screen(GAUSSIAN, covariates(x[~np.isnan(x).any(axis=1)]), terms)
    usual = drawn.where(lambda units: screen.routes(GAUSSIAN, covariates(units.x)).ordinary)
    if count := len(drawn.units) - len(usual.units):
        warn(
            "outlying_rows",
            f"{'1 unit has' if count == 1 else f'{count:,} units have'} a covariate far beyond all "
            "the others, and the prior is learnt from the rest. Check for errors, or take the log "
            "of a skewed covariate.",
        )
    return usual


def _learn_gaps(units: Units, response: str, warn: Findings) -> Gaps:
    """Warns of those that might be real: a huge error can mean nothing else."""
    ys, noises = units.extra["ys"].T, units.extra["noises"].T
    centres, medians = np.zeros(len(ys)), np.full(len(ys), np.inf)
    zero_limits, doubtful = medians.copy(), 0
    for r, (y, noise) in enumerate(zip(ys, noises, strict=True)):
        noisy = (noise > 0) & (noise < np.inf)
        real = noisy & (np.abs(y) * tuning.GAP_ERRORS > np.sqrt(noise))
        if real.sum() < 3:
            continue
        centres[r], medians[r] = np.median(y[real]), np.median(noise[real])
        zero_limits[r] = tuning.ZERO_GAP_ERRORS**2 * medians[r]
        # Rounding gives zeros too: at most its step, times the greatest density of the noise.
        usual, step = noisy & (noise <= zero_limits[r]), np.abs(y[noisy & (y != 0)]).min()
        rounded = np.minimum(step / np.sqrt(2 * np.pi * noise[usual]), 1).sum()
        if (zeros := int((y[usual] == 0).sum())) > 2 * rounded + tuning.EXCESS_ZEROS:
            zero_limits[r], doubtful = 0, doubtful + zeros
    exact = int(((ys == 0) & (noises == 0)).sum())
    exact *= exact >= tuning.LEAST_EXACT_ZEROS
    if exact or doubtful:
        warn(
            "zeros_as_gaps",
            f"{response} is exactly 0 in too many rows for chance, with "
            f"{'a variance of 0' if exact else 'an ordinary variance'}. They are taken as gaps, "
            "and predicted from their units' other rows. Write a gap as NaN, with an infinite "
            "variance if it is to be predicted, or add a tiny number to a zero that is real.",
        )
    vague_limits = tuning.GAP_ERRORS**2 * medians
    return Gaps(centres, vague_limits, 1 / tuning.GAP_ERRORS, zero_limits, exact > 0)


def _sample_units(table: Table, null: float | None, seed: int) -> Drawn:
    """Both samples also hold some units of every condition, however rare it is."""
    assert table.design.across
    size = min(tuning.MOST_UNITS, tuning.MOST_ESTIMATES // len(table.design.across.labels))
    shift = np.random.default_rng(seed).random()
    routes, strong, weak, *each = table.total(partial(_strata, null, size, shift), label="Sampling")
    whole, census = strong + weak, Census(*routes.tolist())
    if whole.count <= size:
        return Drawn(whole.units, whole.units, np.ones(whole.count), whole.count, census)
    uniform = _with_rare(whole.units, np.ones(size), each)
    if strong.count == 0:
        return Drawn(uniform[0], *uniform, whole.count, census)
    first = min(strong.count, max(int(tuning.STRONG_SHARE * size), size - weak.count))
    parts = [(strong, first), (weak, size - first)]
    units = join_units([stratum.units.take(slice(taken)) for stratum, taken in parts])
    weights = np.concatenate([np.full(taken, s.count / max(taken, 1)) for s, taken in parts])
    units, weights = _with_rare(units, weights / weights.min(), each)
    return Drawn(uniform[0], units, weights, whole.count, census)


def _with_rare(units: Units, weights: Array, conditions: list[_Stratum]) -> tuple[Units, Array]:
    """A condition that has too few units here gets those of its own stratum, unweighted."""
    for place, stratum in enumerate(conditions):
        if _measured(units)[:, place].sum() < len(stratum.units):
            others = ~np.isin(units.extra["key"], stratum.units.extra["key"])
            units = join_units([units.take(others), stratum.units])
            weights = np.r_[weights[others], np.ones(len(stratum.units))]
    return units, weights


def _has_data(units: Units) -> Array:
    return units.extra["noises"].min(axis=1) < np.inf


def _measured(units: Units) -> Array:
    """Gaps are not known yet, but most are written as 0."""
    return (units.extra["noises"] < np.inf) & (units.extra["ys"] != 0)


def _count_routes(rows: Units) -> Sums:
    """The fields of a `Census`."""
    exact, vague = np.count_nonzero(rows.noise == 0), np.count_nonzero(rows.noise == np.inf)
    return (np.array([len(rows) - exact - vague, exact, vague, 0]),)


def _strata(null: float | None, size: int, shift: float, rows: Units) -> Sums:
    """The rows' routes, the strong units, the weak ones, and those of each condition."""
    units = whole_units(rows)[0]
    # Each unit has a number of its own, whichever block it came from.
    order = np.argsort(keys := (units.extra["key"] + shift) % 1, kind="stable")
    units = units.with_extra(key=keys, unit=keys).take(order[_has_data(units)[order]])
    measured, strong = _measured(units), np.zeros(len(units), dtype=bool)
    if null is not None:
        noises, counts = units.extra["noises"], measured.sum(axis=1).clip(1)
        squares = np.square(units.extra["ys"] - null) / np.where(noises > 0, noises, np.inf)
        strong = special.chdtrc(counts, squares.sum(axis=1)) < tuning.STRONG_LEVEL
        strong |= counts * special.chdtrc(1, squares.max(axis=1)) < tuning.STRONG_LEVEL
    strata = (strong, size), (~strong, size), *((own, tuning.CONDITION_UNITS) for own in measured.T)
    return *_count_routes(rows), *(
        _Stratum(units.take(np.flatnonzero(own)[:most]), int(own.sum()), most)
        for own, most in strata
    )
