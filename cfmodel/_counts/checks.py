"""Tell whether a table holds raw read counts, and only genes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import listing
from cfmodel._counts.experiment import dense
from cfmodel.errors import DataError

PASS_RAW_COUNTS = "Pass the raw counts, or the estimated counts of Salmon, kallisto or RSEM."
_CHECKED_GENES, _CHECKED_COUNTS = 5000, 2_000_000
# What HTSeq and STAR call their rows of reads that belong to no gene.
_TALLIES = (
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
)


def check_counts(counts: Any, genes: pd.Index, samples: pd.Index) -> None:
    """`counts` is an array, or a sparse array by rows."""
    values = counts.data if sparse.issparse(counts) else counts
    for bad, cure in (
        (~np.isfinite(values), "Drop that gene, or write 0 if it had no reads."),
        (values < 0, f"Counts are never negative, so these may be logged. {PASS_RAW_COUNTS}"),
    ):
        if bad.any():
            if sparse.issparse(counts):
                bad = sparse.csr_array((bad, counts.indices, counts.indptr))
            row, column = (places[0] for places in bad.nonzero())
            raise DataError(
                f"Sample {samples.tolist()[column]!r} has the count {counts[row, column]:g} for "
                f"gene {genes.tolist()[row]!r}. {cure}"
            )
    totals = counts.sum(axis=0)
    if not totals.all():
        raise DataError(f"Sample {samples.tolist()[totals.argmin()]!r} has no reads. Drop it.")
    some = _some_genes(counts)
    if sign := _sign_of_rescaling(some, totals):
        raise DataError(f"These are not read counts: {sign}. {PASS_RAW_COUNTS}")
    if sign := _sign_in_sparse_values(some):
        warn("not_counts", f"These do not look like read counts: {sign}. {PASS_RAW_COUNTS}")
    _warn_of_totals(counts, genes, totals)


def sign_of_other_values(counts: Any) -> str | None:
    """Why these are not read counts, if they are not."""
    if counts.min() < 0:
        return "some are negative, as scaled or logged values are"
    totals = counts.sum(axis=0)
    if not (np.isfinite(totals).all() and totals.any()):
        return None
    some = _some_genes(counts)[:, totals > 0]
    return _sign_of_rescaling(some, totals[totals > 0]) or _sign_in_sparse_values(some)


def _some_genes(counts: Any) -> Array:
    read = np.flatnonzero(counts.sum(axis=1))
    most = min(_CHECKED_GENES, 1 + _CHECKED_COUNTS // counts.shape[1])
    return dense(counts[read[:: 1 + len(read) // most]])


def _warn_of_totals(counts: Any, genes: pd.Index, totals: Array) -> None:
    """A row that is the sum of the others, or is named as one and exceeds it; or a tally."""
    largest = int(counts.sum(axis=1).argmax())
    shares = dense(counts[[largest]])[0] / totals
    named = any(word in str(genes[largest]).lower() for word in ("total", "sum"))
    others = genes.isin(_TALLIES)
    others[largest] |= np.abs(shares - 0.5).max() < 0.005 or (named and shares.min() > 0.49)
    if others.any():
        warn(
            "row_of_totals",
            f"The counts have totals among their genes: {listing(genes[others])}. Drop each such "
            "row, or it is fitted as a gene.",
        )


def _sign_in_sparse_values(counts: Array) -> str | None:
    """Where most counts are 0 or 1, rescaling gives each sample one fraction many times over."""
    columns = [column[column > 0] for column in counts.T[:: 1 + counts.shape[1] // 200]]
    values = np.concatenate(columns)
    if len(values) < 100 or np.mean(values == np.rint(values)) > 0.2:
        return None
    ties = sum(np.sum(column == column.min()) - 1 for column in columns if len(column))
    if ties > 0.2 * len(values):
        return "a lone read has become a fraction, as in normalised or logged values"
    return "they are all small fractions, as logged values are" if values.max() < 20 else None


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
