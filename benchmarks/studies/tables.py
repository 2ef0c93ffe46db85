"""Markdown tables of the results."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .metrics import METRICS
from .pages import markdown
from .running import METHODS
from .scenarios import STUDIES

OURS = ("anchored", "paper")
COMPARATORS = ("linear", "deconv", "ebcf", "mle")
NEARLY = 1.05  # how the paper's "nearly smallest" is read
ERRORS = {"gaussian": "weighted_mse", "poisson": "scaled_mse"}


def build_tables(results: pd.DataFrame) -> dict[str, str]:
    return {
        "run": _describe_run(results),
        "error": _error_table(results),
        "intervals": _interval_table(results),
        "standing": _standing_table(results),
        "trouble": _trouble_table(results),
    }


def _describe_run(results: pd.DataFrame) -> str:
    return (
        f"These results come from {results['replication'].nunique()} replications at each of "
        f"{results.groupby('family')['w'].nunique().max()} values of w, with seed "
        f"{results['seed'].iloc[0]}."
    )


def _settings(results: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    for family, study in STUDIES.items():
        for scenario in study.scenarios:
            for n in study.sizes:
                label = scenario if family == "gaussian" else f"Counts, {scenario}, n = {n}"
                rows = (results[["family", "scenario", "n"]] == [family, scenario, n]).all(axis=1)
                if rows.any():
                    yield label, family, results[rows]


def _means(results: pd.DataFrame, metric: str) -> pd.DataFrame:
    """A row for each w and a column for each method, NaN where it has no result."""
    return results.groupby(["w", "method"])[metric].mean().unstack().reindex(columns=METHODS)


def _error_table(results: pd.DataFrame) -> str:
    rows = []
    for label, family, setting in _settings(results):
        means = _means(setting, ERRORS[family]).mean(skipna=False)
        ratios = (means / means["oracle"]).drop("oracle")
        cells = [
            _number(means[method], 3) + (f" ({ratio:.2f})" if np.isfinite(ratio) else "")
            for method, ratio in zip(ratios.index, ratios, strict=True)
        ]
        rows.append([label, *cells, _number(means["oracle"], 3)])
    return markdown(["Scenario", *METHODS], rows)


def _interval_table(results: pd.DataFrame) -> str:
    digits_of = {"interval_score": 2, "coverage": 3, "length": 2}
    rows = [
        [
            f"{label}, {METRICS[metric].lower()}",
            *(_number(x, digits) for x in _means(setting, metric).mean(skipna=False)),
        ]
        for label, family, setting in _settings(results)
        if family == "gaussian"
        for metric, digits in digits_of.items()
    ]
    return markdown(["90% intervals", *METHODS], rows)


def _standing_table(results: pd.DataFrame) -> str:
    rows = []
    for label, family, setting in _settings(results):
        means = _means(setting, ERRORS[family])
        best, row = means[list(COMPARATORS)].min(axis=1), [label]
        for method in OURS:
            ratio = means[method] / best
            near = f"{(ratio <= NEARLY).sum()} of {len(ratio)}" if ratio.notna().all() else "–"
            row += [_number(ratio.iloc[0], 2), _number(ratio.iloc[-1], 2), near]
        rows.append(row)
    parts = ("{}, w = 0", "largest w", "within 5%")
    return markdown(["Scenario", *(part.format(m) for m in OURS for part in parts)], rows)


def _trouble_table(results: pd.DataFrame) -> str:
    rows = []
    for method in METHODS:
        own = results[results["method"] == method]
        counts = (len(own), (own["warning"] != "").sum(), (own["failure"] != "").sum())
        rows.append([method, *(f"{count:,}" for count in counts)])
    table = markdown(["Method", "Fits", "With a warning", "Failed"], rows)
    return "\n\n".join(filter(None, [table, "\n".join(_messages(results))]))


def _messages(results: pd.DataFrame) -> Iterator[str]:
    """The first sentence of each warning and failure, with its numbers masked for pooling."""
    for column in ("warning", "failure"):
        for method, texts in results.groupby("method")[column]:
            lines = [line for text in texts for line in text.splitlines()]
            lines = [re.split(r"(?<=\.) (?=[A-Z])", line)[0] for line in lines]
            kinds = pd.Series([re.sub(r"\b\d[\d.,]*(e[+-]?\d+)?(?<![.,])", "…", x) for x in lines])
            for message, count in kinds.value_counts().items():
                yield f"- {method}, {count:,} × {column}: `{message}`"


def _number(value: float, digits: int) -> str:
    return "–" if np.isnan(value) else f"{value:.{digits}f}"
