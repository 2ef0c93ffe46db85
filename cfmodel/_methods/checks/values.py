"""Signs in the rows' values of errors, codes, selection and misstated noise."""

from __future__ import annotations

import re
from functools import partial

import numpy as np
from scipy import special

from cfmodel._base.deferred import Deferred
from cfmodel._base.report import Report, risk_ratio
from cfmodel._base.units import Array, Sums, Units
from cfmodel._families.base import Family
from cfmodel._tables import Table
from cfmodel._tables.training import MappedSource, Training

_CHECKED_ROWS = 2048
_SIGNIFICANCE = np.array([0.05, 0.1, 0.01, 1e-3, 1e-5, 5e-8])  # the usual two-sided levels

_CODE = re.compile(r"(\d)\1{2,}|99|9{2,}[78]")  # as in -666666666, 99 and 999.8
_MOST_CODES, _ENDS = 4, 9
# How many times further out than every other value a code lies: one that is written like a code,
# and one that is merely repeated. A variance is a square, so it needs a far wider gap.
_GAPS = {"response": (3.0, 20.0), "noise": (10.0, 1e6)}

_SHARED_SCATTER, _FALSE_ALARM = 0.8, 1e-4


def rows_have(count: int) -> str:
    return "1 row has" if count == 1 else f"{count:,} rows have"


def outlying_rows(training: Training) -> str | None:
    if not training.census.outlying:
        return None
    return (
        f"{rows_have(training.census.outlying)} a response or covariate far beyond all the "
        "others. Such rows are left out of the fit and returned unshrunken. Check them for errors, "
        "or take the log of a skewed covariate."
    )


def negative_risk(training: Training, report: Report) -> str | None:
    if isinstance(report.loss, Deferred):  # a sample has shown that the risk is positive
        return None
    risk, error = risk_ratio(report.loss, report.raw_loss)
    # Slightly overstated variances do little harm, however sure we are of them.
    if not (risk + 4 * error < -0.05 or max(risk + 0.1, risk + 3 * error) < 0):
        return None
    return (
        f"The estimated risk is negative ({risk:.2f}), as the responses vary less than their "
        f"{training.family.noise_name} implies. It may be misstated, or the rows selected, so do "
        "not rely on the risk or the intervals."
    )


def shared_noise(training: Training) -> str | None:
    """With independent noise, a group's rows scatter at least as much as their variances say."""
    units = training.pilot
    for term in (term for term in training.terms if term.kind == "groups"):
        codes, group = np.unique(units.x[:, term.columns[0]], return_inverse=True)
        weight, freedom = 1 / units.noise, len(units) - len(codes)
        means = np.bincount(group, weight * units.y) / np.bincount(group, weight)
        scatter = weight @ (units.y - means[group]) ** 2
        if scatter < _SHARED_SCATTER * freedom and special.chdtr(freedom, scatter) < _FALSE_ALARM:
            return (
                f"Within the levels of {term.name}, the responses vary only "
                f"{scatter / freedom:.0%} as much as independent noise would make them. If a "
                "level's rows share their noise, as the metrics of one test do, it was taken for "
                "the level's effect: use unit= and across=. Otherwise check the variances."
            )
    return None


def missing_codes(table: Table, training: Training) -> str | None:
    """The screen misses a code that is common, or that has a huge variance beside it."""
    design, pilot, source = table.design, training.pilot, training.source
    if isinstance(source, MappedSource):  # moderation would hide a code among the variances
        source = source.source
    ends = source.total(partial(_ends, training.family))
    parts = zip(_GAPS, (design.response, design.noise), (pilot.y, pilot.noise), ends, strict=True)
    for part, name, typical, blocks in parts:
        values, counts = np.hstack(blocks)
        values, places = np.unique(values, return_inverse=True)
        counts = np.bincount(places, counts)
        if len(values) < _ENDS or np.isnan(typical).all():
            continue
        distance = np.abs(values - np.nanmedian(typical)) if part == "response" else values
        order = np.argsort(-distance)[: _MOST_CODES + 1]
        values, counts, distance = values[order], counts[order], distance[order]
        # The widest gap at or after each value.
        gap = np.maximum.accumulate((distance[:-1] / distance[1:])[::-1])[::-1]
        written = [_is_written_like_a_code(value, part == "noise") for value in values[:-1]]
        as_written, as_repeated = _GAPS[part]
        coded = (written & (gap > as_written)) | ((counts[:-1] > 1) & (gap > as_repeated))
        if (count := int(counts[:-1][coded].sum())) > training.census.outlying:
            shown = " or ".join(f"{value:.10g}" for value in values[:-1][coded])
            return (
                f"{rows_have(count)} {shown} for {name}, which is far beyond all the others and "
                "looks like a code for a missing value. It was fitted as a number: if it is a "
                "code, replace it with a missing value."
            )
    return None


def _ends(family: Family, units: Units) -> Sums:
    """The least and greatest few distinct values of each part, with their counts."""

    informative = ~family.checks.is_vague(units)

    def ends(values: Array) -> list[Array]:
        counted = np.array(np.unique(values[informative & np.isfinite(values)], return_counts=True))
        return [np.delete(counted, slice(_ENDS, -_ENDS), axis=1)]  # lists add by joining

    return ends(units.y), ends(units.noise)


def _is_written_like_a_code(value: float, or_its_root: bool) -> bool:
    forms = [abs(value), np.sqrt(abs(value))][: 1 + or_its_root]
    return any(_CODE.fullmatch(f"{form:.12g}".replace(".", "")) and form >= 99 for form in forms)


def false_zeros(training: Training) -> str | None:
    """Exact rows at the very end of the responses' range, where p(1 - p) / n vanishes."""
    family, noisy = training.family, training.pilot.y
    if not (training.census.exact and family.is_gaussian):
        return None
    low, high = noisy.min(), noisy.max()

    def at_ends(units: Units) -> Sums:
        y = units.y[family.checks.is_exact(units)]
        return (y[(y < low) | (y > high)].tolist(),)

    values, counts = np.unique(training.source.total(at_ends)[0], return_counts=True)
    bound = (values == 0) | (np.isin(values, (1, 100)) & (values > high))
    suspect = (bound & (low > 0)) | (counts > 1)
    suspect &= (values == values.min(initial=low)) | (values == values.max(initial=high))
    if not suspect.any():
        return None
    shown = " or ".join(f"{value:g}" for value in values[suspect])
    return (
        f"{rows_have(int(counts[suspect].sum()))} a variance of zero and a response of {shown}, "
        "at the end of its range. Such rows are kept as exact, but a variance like p * (1 - p) / n "
        "is zero for the noisiest units. For counts use family='binomial' or 'poisson'; otherwise "
        "give a pooled variance."
    )


def selected_for_significance(table: Table, units: Units, null: float | None) -> str | None:
    """Whether the z-scores stop short at a threshold, which normal noise would have blurred."""
    z = (units.y - units.extra.get("null", null or 0.0)) / np.sqrt(units.noise)
    sizes = np.unique(np.abs(z))  # ties count once, as rounded values leave gaps too
    # Ratios and rates have a least z-score for other reasons, so only signed ones may set it.
    least = [sizes[0]] if z.min() < -1 and z.max() > 1 and sizes[0] > 1 else []
    for threshold in (*least, *-special.ndtri(_SIGNIFICANCE / 2)):
        if _stops_at(threshold, sizes):
            return (
                f"The z-scores of {table.design.response} have a gap below {threshold:.2f} in "
                "size, so the rows seem to have been selected for significance. The fit does not "
                "correct for that, and leaves their estimates too large. Fit all the rows, "
                "significant or not, and select afterwards."
            )
    return None


def _stops_at(threshold: float, sizes: Array) -> bool:
    """The gap must be sharp as well as certain, and many rows must lie near it."""
    below, above, beyond = np.diff(np.searchsorted(sizes, threshold + np.arange(-1, 3)))
    just_below, just_above = np.diff(np.searchsorted(sizes, threshold + np.array([-0.3, 0, 0.3])))
    sharp = 10 * max(just_below, below / 3) < just_above > above / 5
    return sharp and above > beyond / 2 and _chance_of_so_few(below, above, beyond) < _FALSE_ALARM


def _chance_of_so_few(first: int, second: int, third: int) -> float:
    """An exact test of the counts in three adjoining bins of z, each of width 1.

    Whatever the true values, the log density of z has a second derivative of at least -1, so the
    expected counts have E₁E₃ ≥ E₂² / e. The test is conditional on the counts' sum and mean.
    """
    k = np.arange(-min(first, third), second // 2 + 1)
    counts = np.array([first + k, second - 2 * k, third + k])
    return float(special.softmax(-k - special.gammaln(counts + 1).sum(axis=0))[k <= 0].sum())
