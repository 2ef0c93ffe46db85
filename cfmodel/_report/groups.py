"""The tables of a prior's standard deviations, and of a grouping term's effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy import special

from cfmodel._base.options import choice
from cfmodel._base.shared import Interval
from cfmodel._base.units import Term
from cfmodel._methods.fit import Fit, cannot_answer
from cfmodel._report.rows import squeeze
from cfmodel.errors import OptionError

UNIT = "unit"
_PARTS = ("location", "null", "spread", "side")


def group_names(terms: Sequence[Term]) -> dict[int, str]:
    """Each grouping term's variable, by its number; or its whole name, where that would clash."""
    grouping = {n: term for n, term in enumerate(terms) if term.kind in ("groups", "random")}
    taken = [UNIT, *(term.variable for term in grouping.values())]
    return {
        number: term.variable if term.variable and taken.count(term.variable) == 1 else term.name
        for number, term in grouping.items()
    }


def standard_deviations(fit: Fit, terms: Sequence[Term], alpha: float) -> dict[str, Interval]:
    """Empty if the rule cannot say."""
    found = fit.rule.standard_deviations(alpha) or {}
    names: dict[int | None, str] = {None: UNIT}
    names.update(group_names(terms).items())
    return {name: found[key] for key, name in names.items() if key in found}


def correlations(fit: Fit, terms: Sequence[Term]) -> dict[str, tuple[float, float]]:
    return {group_names(terms)[term]: each for term, each in fit.rule.correlations().items()}


def variance_table(fit: Fit, terms: Sequence[Term], alpha: float) -> pd.DataFrame:
    if not (found := standard_deviations(fit, terms, alpha)):
        raise cannot_answer(fit, "variance components")
    table = pd.DataFrame(list(found.values()), list(found), ["sd", "lower", "upper"], dtype=float)
    for name, (correlation, step) in correlations(fit, terms).items():
        table.loc[name, "correlation"], table.loc[name, "step"] = correlation, step
    return table


def effect_table(
    fit: Fit, terms: Sequence[Term], name: Any, part: str | None, alpha: float
) -> pd.DataFrame:
    number = find_group_term(terms, name)
    term, parts = terms[number], fit.rule.level_effects(number)
    if parts is None:
        raise cannot_answer(fit, "the effects of groups")
    present = [each for each in _PARTS if each in parts]
    if not parts:
        raise OptionError(f"{term.name} has no effects in this fit, as its rows share one level.")
    if not present:  # across conditions, each one's centre is a part
        if (part := str(part)) not in parts:
            listed = " or ".join(map(repr, parts))
            raise OptionError(f"{term.name} has effects in each condition. Choose part={listed}.")
    elif part is not None and choice("part", part, _PARTS) not in present:
        raise OptionError(
            f"In this fit {term.name} does not act on the {part}. Choose part="
            f"{' or '.join(map(repr, present))}."
        )
    effect, se = parts[part or present[0]]
    margin = -special.ndtri(alpha / 2) * se
    columns = {"effect": effect, "se": se, "lower": effect - margin, "upper": effect + margin}
    index = pd.Index(list(term.levels))
    factors = term.variable.split(":")
    if len(factors) == index.nlevels + len(term.measured):
        index = index.set_names(factors[: index.nlevels])
    return pd.DataFrame(columns, index=index, copy=True)


def find_group_term(terms: Sequence[Term], name: Any) -> int:
    names = group_names(terms)
    if not names:
        raise OptionError(
            "The formula has no groups. Add a term such as s(district, bs='re') to pool them. The "
            "effects of a plain factor are in params."
        )
    for number, short in names.items():
        if name_key(str(name)) in (name_key(short), name_key(terms[number].name)):
            return number
    listed = ", ".join(map(repr, names.values()))
    raise OptionError(f"{name!r} does not name one of the grouping terms. Choose from {listed}.")


def name_key(text: str) -> str:
    return squeeze(text).replace('"', "'")
