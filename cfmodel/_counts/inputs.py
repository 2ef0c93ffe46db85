"""Read counts as people hold them, match them to their samples by name, and check them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import listing
from cfmodel._counts.experiment import dense
from cfmodel._tables.inputs import column_names, is_dask, is_from, keep_columns
from cfmodel.errors import DataError

_TRANSPOSE = "The counts have a row for each sample, and need a column for each. Pass counts.T."
_PASS_RAW_COUNTS = "Pass the raw counts, or the estimated counts of Salmon, kallisto or RSEM."
_CHECKED_GENES, _CHECKED_COUNTS = 5000, 2_000_000
# What HTSeq and STAR call their rows of reads that belong to no gene.
_TALLIES = (
    *("__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"),
    *("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"),
)


class CountTable(NamedTuple):
    counts: Any  # (genes, samples), of floats: an array, or a sparse array by rows
    genes: pd.DataFrame  # indexed by their names, with any covariates that came with the counts
    samples: pd.DataFrame  # in the order of the counts' columns

    @property
    def read(self) -> Array:
        """Whether each gene has any reads."""
        return self.counts.sum(axis=1) > 0


def read_counts(counts: Any, samples: Any) -> CountTable:
    """From an AnnData, a SciPy sparse matrix, an array, or a pandas or polars table."""
    if is_from(counts, "anndata", "AnnData"):
        return _from_anndata(counts, samples)
    if (sparse.issparse(counts) or isinstance(counts, np.ndarray)) and counts.ndim == 2:
        genes, names = (pd.Index(range(size)) for size in counts.shape)
        values = _floats(counts) if sparse.issparse(counts) else count_values(pd.DataFrame(counts))
        samples = _matched_samples(samples, genes, names)
    else:
        table = (
            _from_polars(counts) if is_from(counts, "polars", "DataFrame", "LazyFrame") else counts
        )
        if not isinstance(table, pd.DataFrame):
            raise DataError(
                f"The counts cannot be a {type(counts).__name__}. Give a pandas DataFrame with a "
                "row for each gene and a column for each sample, a polars one, a matrix or an "
                "AnnData."
            )
        genes, samples = table.index, _matched_samples(samples, table.index, table.columns)
        values = count_values(table)
    # Arrays and pandas tables have always been allowed some of these signs, and get a warning.
    if not isinstance(counts, np.ndarray | pd.DataFrame) and (sign := _why_not_counts(values)):
        raise DataError(f"These are not read counts: {sign}. {_PASS_RAW_COUNTS}")
    return CountTable(values, pd.DataFrame(index=genes), samples)


def _from_anndata(data: Any, samples: Any) -> CountTable:
    """Its observations are the samples, and its variables are the genes."""
    if data.isbacked:
        data = data.to_memory()
    values = None if data.X is None else _floats(data.X.T)
    if values is None or (sign := _why_not_counts(values)):
        fault = "is empty" if values is None else f"does not hold read counts: {sign}"
        raise DataError(f"The AnnData's X {fault}. {_where_counts_are(data)}")
    if samples is None:
        samples = data.obs
    else:
        samples = _matched_samples(samples, data.var_names, data.obs_names)
    return CountTable(values, data.var, samples)


def _where_counts_are(data: Any) -> str:
    places = {f"layers[{name!r}]": (layer, "var") for name, layer in data.layers.items() if name}
    if data.raw is not None:
        places["raw.X"] = data.raw.X, "raw.var"
    # Layers such as "spliced" hold counts too, but only some of them.
    for name in sorted(places, key=lambda name: "count" not in name.lower()):
        values, genes = places[name]
        if (values := _floats(values.T)).max() > 1 and not _why_not_counts(values):
            return (
                f"Its {name} looks like counts, so pass "
                f"AnnData(adata.{name}, adata.obs, adata.{genes})."
            )
    return "No layer looks like counts either. Start from the data before they were normalised."


def _floats(matrix: Any) -> Any:
    if not sparse.issparse(matrix):
        return np.asarray(matrix, dtype=float)
    values = sparse.csr_array(matrix, dtype=float, copy=True)
    values.sum_duplicates()
    values.eliminate_zeros()
    return values


def count_values(counts: Any) -> Any:
    for sample, dtype in counts.dtypes.items():
        if not pd.api.types.is_any_real_numeric_dtype(dtype):
            raise DataError(
                f"The counts of sample {sample!r} are {dtype}, not numbers. Convert them with "
                "pd.to_numeric."
            )
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in counts.dtypes):
        return _floats(counts.sparse.to_coo())
    return counts.to_numpy(dtype=float, na_value=np.nan)


def _from_polars(counts: Any) -> pd.DataFrame:
    """A polars table has no index, so its one column of text names the genes."""
    table = as_frame(counts)
    text = [name for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)]
    if len(text) > 1:
        raise DataError(
            f"The counts' columns {listing(text)} are not numbers. Keep one, for the genes' ids, "
            "and drop or cast the others."
        )
    return table.set_index(text[0]) if text else table


def _matched_samples(samples: Any, genes: pd.Index, names: pd.Index) -> pd.DataFrame:
    """Samples go by position only if the counts have no `names` for them."""
    if is_from(samples, "polars", "DataFrame", "LazyFrame"):
        samples = as_frame(samples)
        key = next((key for key, column in samples.items() if column.isin(names).all()), None)
        if key is not None and not isinstance(names, pd.RangeIndex):
            samples = samples.set_index(key, drop=False)
    if not isinstance(samples, pd.DataFrame) or samples.columns.empty:
        raise DataError("Give samples as a DataFrame that describes each column of counts.")
    if names.equals(pd.RangeIndex(len(names))):
        if len(samples) == len(genes) != len(names):
            raise DataError(_TRANSPOSE)
        if len(samples) == len(names) and len(genes):
            return samples.reindex(names) if set(samples.index) == set(names) else samples
    return align_samples(genes, names, samples)


def align_samples(genes: pd.Index, names: pd.Index, samples: pd.DataFrame) -> pd.DataFrame:
    """Put the rows of `samples` in the order of `names`, which head the counts' columns."""
    for labels, place in [
        (names, "columns of counts"),
        (samples.index, "index of samples"),
        (samples.columns, "columns of samples"),
    ]:
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise DataError(f"Names are repeated in the {place}: {repeated}. Make them unique.")
    if genes.empty or names.empty:
        raise DataError("The table of counts is empty. Give a row for each gene.")

    undescribed = [name for name in names if name not in samples.index]
    uncounted = [name for name in samples.index if name not in names]
    if undescribed or uncounted:
        raise DataError(_mismatch(genes, names, samples, undescribed, uncounted))
    if list(names) == list(samples.index) == list(range(len(samples))):
        raise DataError(
            "The samples have no names, so they cannot be matched safely. "
            "Name the columns of counts, and use the same names as the index of samples."
        )
    return samples.reindex(names)


def _mismatch(
    genes: pd.Index,
    names: pd.Index,
    samples: pd.DataFrame,
    undescribed: list[Any],
    uncounted: list[Any],
) -> str:
    if set(samples.index) == set(genes) and len(uncounted) == len(samples):
        return _TRANSPOSE
    sentences = ["The columns of counts and the index of samples must hold the same names."]
    if undescribed:
        sentences.append(f"Only counts has {listing(undescribed)}.")
    if uncounted:
        sentences.append(f"Only samples has {listing(uncounted)}.")
    for name, column in samples.items():
        if set(map(str, column)) == set(map(str, names)):
            return " ".join([*sentences, f"Try samples.set_index({name!r})."])
    return " ".join([*sentences, "Rename or drop these, and keep gene ids in the index of counts."])


def as_frame(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return table.compute() if is_dask(table) else keep_columns(table, column_names(table))


def name_genes(genes: pd.Index) -> str:
    shown = ", ".join(map(repr, genes[:5].tolist())) + (", ..." if len(genes) > 5 else "")
    return f"gene {shown}" if len(genes) == 1 else f"{len(genes)} genes ({shown})"


def check_counts(table: CountTable) -> None:
    """Refuse, or warn of, a table that does not hold raw read counts and only genes."""
    counts, genes, samples = table.counts, table.genes.index, table.samples.index
    values = counts.data if sparse.issparse(counts) else counts
    for bad, cure in (
        (~np.isfinite(values), "Drop that gene, or write 0 if it had no reads."),
        (values < 0, f"Counts are never negative, so these may be logged. {_PASS_RAW_COUNTS}"),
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
        raise DataError(f"These are not read counts: {sign}. {_PASS_RAW_COUNTS}")
    if sign := _sign_in_sparse_values(some):
        warn("not_counts", f"These do not look like read counts: {sign}. {_PASS_RAW_COUNTS}")
    _warn_of_totals(counts, genes, totals)


def _why_not_counts(counts: Any) -> str | None:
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
