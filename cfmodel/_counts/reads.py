"""Check a table of read counts, and find its size factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.units import Array
from cfmodel.errors import DataError

_RAW = "Pass the raw counts, or the estimated counts of Salmon, kallisto or RSEM."
_CHECKED_GENES = 5000
_LEAST_REFERENCE_GENES = 100


def as_numbers(counts: pd.DataFrame) -> Array:
    for sample, dtype in counts.dtypes.items():
        if not pd.api.types.is_any_real_numeric_dtype(dtype):
            raise DataError(
                f"The counts of sample {sample!r} are {dtype}, not numbers. Convert them with "
                "pd.to_numeric."
            )
    return counts.to_numpy(dtype=float, na_value=np.nan)


def check_counts(counts: Array, genes: pd.Index, samples: pd.Index) -> None:
    for bad, cure in (
        (~np.isfinite(counts), "Drop that gene, or write 0 if it had no reads."),
        (counts < 0, f"Counts are never negative, so these may be logged or corrected. {_RAW}"),
    ):
        if bad.any():
            row, column = np.unravel_index(bad.argmax(), bad.shape)
            raise DataError(
                f"Sample {samples.tolist()[column]!r} has the count {counts[row, column]:g} for "
                f"gene {genes.tolist()[row]!r}. {cure}"
            )
    totals = counts.sum(axis=0)
    if not totals.all():
        raise DataError(f"Sample {samples.tolist()[totals.argmin()]!r} has no reads. Drop it.")
    read = np.flatnonzero(counts.any(axis=1))
    some = counts[read[:: 1 + len(read) // _CHECKED_GENES]]
    if sign := _sign_of_rescaling(some, totals):
        raise DataError(f"These are not read counts: {sign}. {_RAW}")


def _sign_of_rescaling(counts: Array, totals: Array) -> str | None:
    """What tells values that were normalised or logged from counts, estimated ones included."""
    # A gene with only a few reads seems to vary little whenever they fall in a deep sample.
    scaled = counts[np.median(counts, axis=1) > 0] * (totals.mean() / totals)
    spread = scaled.var(axis=1, ddof=1) / scaled.mean(axis=1)
    steady = len(spread) >= 20 and np.median(spread) < 0.35
    if steady and counts.max() < 30:
        return "they are all small and hardly vary, as logged values are"
    if (counts == np.rint(counts)).all():
        return None
    if np.ptp(totals) < 1e-4 * totals.mean():
        return "every sample has the same total, as after normalising to CPM or TPM"
    if steady:
        return "they vary less than counting alone would make them, as normalised values do"
    steps = np.array([_step(column) for column in counts.T[:20]])
    if np.isnan(steps).mean() < 0.25 and np.nanmax(steps) > 1.01 * np.nanmin(steps):
        return "each sample's are multiples of its own fraction, so they were normalised"
    return None


def _step(values: Array) -> float:
    """The number of which the lowest values are all multiples, or NaN."""
    gaps = np.diff(np.unique(values)[:60])
    if len(gaps) < 20:
        return np.nan
    step = gaps[gaps < 1.5 * gaps.min()].mean()  # the values may have been rounded
    return (
        float(step) if np.mean(np.abs(gaps / step - np.rint(gaps / step)) < 0.1) > 0.9 else np.nan
    )


def median_of_ratios(counts: Array) -> Array:
    """Anders and Huber's size factors, from the genes that have reads in every sample.

    If those are few, the next most widely seen genes join them, with their zeros left out.
    """
    seen = np.count_nonzero(counts, axis=1)
    complete = seen == counts.shape[1]
    wanted = min(_LEAST_REFERENCE_GENES, np.count_nonzero(seen) // 2 + 1)
    if complete.sum() >= wanted:
        logs = np.log(counts[complete])
        return np.exp(np.median(logs - logs.mean(axis=1, keepdims=True), axis=0))
    order = np.lexsort((-counts.sum(axis=1), -seen))
    # Every sample needs a few of its own genes among them.
    own = (order[np.flatnonzero(column[order])[:3]] for column in counts.T)
    chosen = counts[np.unique(np.concatenate([order[:wanted], *own]))]
    logs, sizes = np.log(np.where(chosen > 0, chosen, np.nan)), np.log(counts.sum(axis=0))
    for _ in range(5):  # a gene's level depends on the sizes of the samples that show it
        sizes = np.nanmedian(logs - np.nanmean(logs - sizes, axis=1, keepdims=True), axis=0)
    return np.exp(sizes - sizes.mean())


def read_size_factors(given: Any, counts: Array, genes: pd.Index, samples: pd.Index) -> Array:
    """A value for each sample or for each count; labelled ones are matched by their labels."""
    if given is None:
        return median_of_ratios(counts)
    try:
        if isinstance(given, pd.DataFrame):
            given = (given if given.index.equals(genes) else given.loc[genes])[samples]
        elif isinstance(given, pd.Series | dict):
            given = pd.Series(given).loc[samples]
        values = np.asarray(given, dtype=float)
    except (KeyError, TypeError, ValueError):
        raise DataError(
            "size_factors must be numbers, and any labels must be those of the counts' samples "
            "and genes. Correct the labels, or leave them off."
        ) from None
    if values.shape not in (counts.shape, counts.shape[1:]):
        raise DataError(
            f"size_factors needs one value for each of the {counts.shape[1]} samples, or a matrix "
            f"of the counts' shape, {counts.shape[0]} by {counts.shape[1]}."
        )
    used = values[counts.any(axis=1)] if values.ndim == 2 else values
    if not (np.isfinite(used) & (used > 0)).all():
        raise DataError(
            "size_factors must be positive and finite. If they are log offsets, pass their exp()."
        )
    return values
