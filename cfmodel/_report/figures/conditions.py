"""The patterns of a fit across conditions, and how much its conditions share."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cfmodel._base.options import number
from cfmodel._base.units import Array
from cfmodel._conditions.patterns import Pattern
from cfmodel._conditions.scatter import Scatter
from cfmodel._methods.conditions.rule import ConditionsRule, across_conditions
from cfmodel._methods.fit import Fit
from cfmodel._report.figure import ColourBar, Figure, Layer
from cfmodel._tables import Table
from cfmodel.errors import OptionError

_MOST_PATTERNS, _LEAST_WEIGHT = 15, 0.002


def square_frame(rule: ConditionsRule, values: Array) -> pd.DataFrame:
    labels = pd.Index(rule.across.labels, name=rule.across.condition, tupleize_cols=False)
    return pd.DataFrame(values, index=labels, columns=labels, copy=True)


def pattern_frame(fit: Fit) -> pd.DataFrame:
    rule = across_conditions(fit.rule, "patterns")
    prior, labels = rule.joint, rule.across.labels
    parts = [(rule.shares[own], pattern) for pattern, own in prior.components]
    rows, count = [("null", rule.shares[0], *np.zeros(len(labels)))] * prior.has_null, 0
    for shares, pattern in sorted(parts, key=lambda part: -part[0].sum()):
        count += pattern.kind == "learnt"
        names = {"learnt": f"pattern {count}", "single": f"only {labels[pattern.support[0]]}"}
        scale = np.exp(np.average(np.log(pattern.scales), weights=shares))
        if isinstance(pattern, Scatter) and pattern.signs == 1:
            names["scattered"] = "scattered independent"
        sds = np.sqrt(scale) * _signed_sds(pattern, len(labels))
        rows.append((names.get(pattern.kind, pattern.kind), shares.sum(), *sds))
    index = pd.Index([row[0] for row in rows], name="pattern")
    return pd.DataFrame([row[1:] for row in rows], index, ["weight", *labels], dtype=float)


def _signed_sds(pattern: Pattern | Scatter, size: int) -> Array:
    """Negative in a condition whose effects run against those of most others."""
    own, out = pattern.matrix(size)[np.ix_(pattern.support, pattern.support)], np.zeros(size)
    sds = np.sqrt(own.diagonal())
    axis = np.linalg.eigh(own / np.outer(sds, sds))[1][:, -1]
    lean = np.sign(axis).sum() or axis[0]
    out[pattern.support] = np.where(axis * lean < -1e-9, -sds, sds)
    return out


def sharing_frame(fit: Fit, table: Table, factor: float, lfsr: float) -> pd.DataFrame:
    rule, lfsr = across_conditions(fit.rule, "sharing"), number("lfsr", lfsr, 0)
    if not 0 <= (factor := number("factor", factor)) < 1:
        raise OptionError(f"factor must be at least 0 and below 1, not {factor!r}.")
    shared, either = table.total(
        lambda rows: rule.sharing_counts(fit.prepared(rows), factor, lfsr), label="Sharing"
    )
    return square_frame(rule, shared / np.where(either > 0, either, np.nan))


def patterns_figure(fit: Fit) -> Figure:
    frame, rule = pattern_frame(fit), across_conditions(fit.rule, "patterns")
    weights = frame.iloc[:, 0]
    frame = frame[(weights >= _LEAST_WEIGHT) & (weights.rank(ascending=False) <= _MOST_PATTERNS)]
    sizes = frame.to_numpy()[:, 1:] / rule.joint.median_se
    sizes /= np.abs(sizes).max(axis=1, keepdims=True, initial=1e-300)
    return _grid(
        np.where(sizes == 0, np.nan, sizes),
        [f"{name} ({weight:.1%})" for name, weight in frame.iloc[:, 0].items()],
        [str(label) for label in rule.across.labels],
        "Patterns, and their shares of the units",
        ColourBar("Relative size, in standard errors", -1, 1),
    )


def sharing_figure(fit: Fit, table: Table, factor: float, lfsr: float) -> Figure:
    frame = sharing_frame(fit, table, factor, lfsr)
    labels, alike = [str(label) for label in frame.index], " and a like size" * (factor > 0)
    title = f"Effects with one sign{alike}"
    return _grid(frame.to_numpy(), labels, labels, title, ColourBar("Share of the effects", 0, 1))


def _grid(values: Array, rows: list[str], columns: list[str], title: str, bar: ColourBar) -> Figure:
    y, x = np.indices(values.shape).reshape(2, -1)
    data = {
        "row": np.tile(rows, len(columns)),
        "column": np.repeat(columns, len(rows)),
        "value": values.ravel("F"),
    }
    cells = Layer("cells", {"x": x, "y": y, "z": values.ravel()})
    return Figure([cells], "", "", title, rows=rows, columns=columns, colour_bar=bar, data=data)
