"""Size factors: a container's own, the default, and checks on given ones, in either language.

We use what the container's own package would, unless the call gives size factors or controls.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.design import listing
from cfmodel._counts.experiment import dense
from cfmodel._counts.inputs import CountTable, name_genes
from cfmodel._counts.negative_binomial import separate
from cfmodel._tables.inputs import is_from
from cfmodel._tuning import counts as tuning
from cfmodel.errors import DataError, OptionError

_LIKE_TOTALS = 0.05  # the range of log(factor / total), as after dropping the weakest genes
_HARMFUL_SHIFT = 0.1  # in log2: about half the standard error of a strong gene with 3 replicates
_REWEIGHTINGS = 20
_HARMLESS_MISFIT = 0.1  # the sd of the log ratio of given factors to the samples' depths
_MOST_GENES, _LEAST_GENES = 2000, 50  # to find where most genes lie
# In standard errors. Slight changes of one sign move the peak by much less.
_HARMFUL = 0.5
_CLEARLY = 4.0  # standard errors of the peak itself


class Normalisation(NamedTuple):
    """What a container holds."""

    factors: Array | None = None  # (samples,) or (genes, samples)
    source: str | None = None  # of the factors, for the summary
    lengths: Array | None = None  # (genes, samples): the mean length of a gene's transcripts
    controls: Any = None


def held_normalisation(counts: Any) -> Normalisation:
    """That of an AnnData from PyDESeq2 or pytximport. Nothing else in Python has one."""
    if not is_from(counts, "anndata", "AnnData"):
        return Normalisation()
    lengths = counts.layers.get("avg_tx_length")
    if lengths is None and counts.uns.get("counts_from_abundance", "unknown") is None:
        lengths = counts.obsm.get("length")
    lengths = None if lengths is None else np.asarray(dense(lengths), dtype=float).T
    if "design_matrix" in counts.obsm and "size_factors" in counts.obs:
        return Normalisation(*pydeseq2_factors(counts), lengths)
    controls = getattr(counts, "control_genes", None)  # of a data set that is not yet fitted
    if controls is not None and np.asarray(controls).dtype.kind in "iu":
        controls = counts.var_names[controls]
    return Normalisation(lengths=lengths, controls=controls)


def pydeseq2_factors(dds: Any) -> tuple[Array, str]:
    """In PyDESeq2's order of precedence, with their name."""
    if (matrix := dds.layers.get("normalization_factors")) is not None:
        return np.asarray(dense(matrix), dtype=float).T, "PyDESeq2's normalisation factors"
    return dds.obs["size_factors"].to_numpy(dtype=float), "PyDESeq2's size factors"


def choose_size_factors(
    table: CountTable,
    design: Array,
    contrast: Array,
    held: Normalisation,
    given: Any = None,
    controls: Any = None,
) -> tuple[Array, str]:
    """A factor for each sample or for each count, and the name of their source.

    Lengths multiply factors that are one for each sample. As in DESeq2, those are estimated from
    the counts over the lengths.
    """
    if given is not None and controls is not None:
        raise OptionError("controls are for estimating size factors. Give them or size_factors.")
    counts, tested, source, lengths = table.counts, separate(design, contrast)[0], None, None
    if given is None and controls is None:
        given, source, controls = held.factors, held.source, held.controls
    if held.lengths is not None and np.ndim(given) != 2:
        counts = np.rint(dense(counts))
        lengths = _relative_lengths(held.lengths, counts, table.genes.index)
        counts = counts / lengths
    if given is not None:
        factors, name = _matched(given, table), source or "the given size factors"
        if source:
            _warn_if_only_totals(factors, source, table.counts, design, contrast)
        else:
            _warn_of_other_numbers(factors, counts, design, tested)
    elif controls is not None:
        rows = _control_rows(controls, table)
        factors, name = estimate_size_factors(counts[rows], tested)
        name += f", from {len(rows):,} control{'s' * (len(rows) > 1)}"
    else:
        factors, name = estimate_size_factors(counts, tested)
    if lengths is None:
        return factors, name
    if given is None:
        factors = factors / np.exp(np.log(factors).mean())
    return lengths * factors, f"{name}, with transcript lengths"


def _relative_lengths(lengths: Array, counts: Array, genes: pd.Index) -> Array:
    """Each gene's lengths over their geometric mean."""
    if lengths.shape != counts.shape:
        raise DataError(
            "The transcript lengths and the counts differ in shape. Keep the same genes and "
            "samples in both."
        )
    usable: Array = np.asarray((np.isfinite(lengths) & (lengths > 0)).all(axis=1))
    if (lost := ~usable & counts.any(axis=1)).any():
        warn(
            "unused_lengths",
            f"A transcript length is zero or missing in {name_genes(genes[lost])}, whose counts "
            "are therefore not corrected for length. Drop such genes, as DESeq2 would need.",
        )
    logs = np.log(np.where(usable[:, None], lengths, 1))
    return np.exp(logs - logs.mean(axis=1, keepdims=True))


def _warn_if_only_totals(
    factors: Array, source: str, counts: Any, design: Array, contrast: Array
) -> None:
    """Warn if the factors are only the samples' totals, and a few genes have moved those."""
    totals = counts.sum(axis=0)
    if factors.ndim == 2 or not totals.all() or np.ptp(np.log(factors / totals)) > _LIKE_TOTALS:
        return
    robust = estimate_size_factors(counts, separate(design, contrast)[0])[0]
    gaps = np.log2(robust / factors)
    shift = contrast @ np.linalg.lstsq(design, gaps - gaps.mean(), rcond=None)[0]
    if abs(shift) > _HARMFUL_SHIFT:
        warn(
            "unnormalised_totals",
            f"The size factors are {source}, which are only the samples' totals. They give most "
            f"genes a log2 fold change near {shift:.2g}, so many may be called falsely. Normalise "
            "the object first, as with edgeR's calcNormFactors(), or pass its matrix of counts.",
        )


def estimate_size_factors(counts: Any, tested: Array) -> tuple[Array, str]:
    """Anders and Huber's median of ratios where counts are high, and otherwise weighted totals.

    A median of low counts, or of those that are not zero, does not scale with a sample's depth.
    """
    seen = (counts > 0).sum(axis=1)
    complete = dense(counts[np.flatnonzero(seen == counts.shape[1])])
    wanted = min(tuning.REFERENCE_GENES, int(np.count_nonzero(seen)) // 2 + 1)
    if len(complete) >= wanted and np.median(complete, axis=0).min() >= tuning.REFERENCE_COUNT:
        logs = np.log(complete)
        logs -= logs.mean(axis=1, keepdims=True)
        return np.exp(np.median(logs, axis=0)), "the median of ratios"
    totals = _weighted_totals(sparse.csr_array(counts[np.flatnonzero(seen)]), tested, wanted)
    return totals / np.exp(np.log(totals).mean()), "weighted totals of the stable genes"


def _weighted_totals(counts: Any, tested: Array, leading: int) -> Array:
    """Σ w y over the genes, as shares. A total scales with depth however many counts are zero.

    A gene's weight is its counts' mean over their variance, as in the negative binomial's score,
    so no gene dominates. It falls further if the gene changes along the `tested` column.
    """
    totals, squares = counts.sum(axis=1), counts.power(2).sum(axis=1)
    top = np.argsort(totals, kind="stable")[-leading:]
    centred = tested - tested.mean()
    sides = np.maximum(np.column_stack([centred, -centred]), 0)
    sides /= sides.sum(axis=0) + 1e-12
    weights = np.minimum(1, totals[top[0]] / totals)
    for step in range(_REWEIGHTINGS):
        shares = weights @ counts
        shares /= shares.sum()
        # With expected counts T s: Σ (y − T s)² is about T (1 − Σs²) (1 + φ T Σs²).
        level = totals * (shares @ shares)
        residual = squares - 2 * totals * (counts @ shares) + totals * level
        inflation = residual / (totals - level)
        dispersion = max(np.median(((inflation - 1) / level)[top]), tuning.LEAST_TYPICAL_DISPERSION)
        # A gene's own inflation is noisy and depends on which samples show it, which would bias
        # the shallow ones. So it counts only where it is far above the typical one.
        inflation = np.maximum(1 + dispersion * level, inflation / tuning.ERRATIC_INFLATION)
        # The square root makes a z-score about symmetric, even where one side has hardly a read.
        above, below = np.sqrt(counts @ (sides / shares[:, None])).T
        variance = np.square(sides).sum(axis=1) @ (1 / shares)
        variance = variance + dispersion * totals * np.square(sides).sum() + 1e-12
        change = 2 * np.abs(above - below) / np.sqrt(variance) / tuning.CHANGED_Z
        # The power 1 has a single solution, from which the steeper ones start.
        weights = 1 / (inflation * (1 + change ** min(max(step - 6, 1), 4)))
    return shares


def _control_rows(controls: Any, table: CountTable) -> Array:
    """The positions of the genes that are named, or that a mask marks."""
    genes, samples = table.genes.index, table.samples.index
    listed = pd.Index(list(controls) if pd.api.types.is_list_like(controls) else [controls])
    if listed.inferred_type == "boolean":
        labelled = isinstance(controls, pd.Series) and not isinstance(controls.index, pd.RangeIndex)
        if labelled and not controls.index.equals(genes):
            return _control_rows(controls.index[controls], table)
        if len(listed) != len(genes):
            raise DataError(f"controls marks {len(listed):,} genes, of {len(genes):,}. Name them.")
        rows = np.flatnonzero(listed.to_numpy(dtype=bool))
    elif len(unknown := listed[~listed.isin(genes)]):
        raise DataError(
            f"controls names {listing(unknown)}, which the counts lack. Use the names of their "
            f"genes, such as {listing(genes[:2])}."
        )
    else:
        rows = np.flatnonzero(genes.isin(listed))
    reads = table.counts[rows].sum(axis=0)
    if not reads.all():
        where = f"sample {listing(samples[reads == 0])}" if reads.any() else "any sample"
        raise DataError(
            f"The controls have no reads in {where}. Name controls that every sample shows."
        )
    return rows


def _matched(given: Any, table: CountTable) -> Array:
    """Labelled factors are matched by their labels."""
    genes, samples = table.genes.index, table.samples.index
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
    if values.shape not in ((len(genes), len(samples)), (len(samples),)):
        raise DataError(
            f"size_factors needs one value for each of the {len(samples)} samples, or a matrix "
            f"of the counts' shape, {len(genes)} by {len(samples)}."
        )
    used = values[table.read] if values.ndim == 2 else values
    if not (np.isfinite(used) & (used > 0)).all():
        raise DataError(
            "size_factors must be positive and finite. If they are log offsets, pass their exp()."
        )
    return values


def _warn_of_other_numbers(factors: Array, counts: Any, design: Array, tested: Array) -> None:
    """Warn if the factors miss the samples' depths, and would fit them if read another way.

    Factors from spike-ins may miss the depths as well, but no other reading of them fits.
    """
    logs = np.log(factors[counts.sum(axis=1) > 0] if factors.ndim == 2 else [factors]).mean(axis=0)
    depths = np.log(estimate_size_factors(counts, tested)[0])
    totals = np.log(counts.sum(axis=0))
    as_logs = "look like logs, as edgeR's offsets are. Pass their exp()"
    as_corrections = (
        "look like edgeR's norm.factors, which leave the depth out. Multiply them by the library "
        "sizes"
    )
    readings = [
        (as_logs, np.exp(np.minimum(logs, 50))),
        (as_logs if logs.min() > 1 else as_corrections, logs + totals),
        ("look like multipliers, and counts are divided by them. Pass their reciprocals", -logs),
    ]

    def misfit(values: Array) -> float:
        gaps = values - depths
        if np.ptp(logs) == 0:  # equal factors may say that differences between groups are real
            gaps = gaps - design @ np.linalg.lstsq(design, gaps - gaps.mean(), rcond=None)[0]
        return float(gaps.std())

    cure, best = min(readings, key=lambda reading: misfit(reading[1]))
    if misfit(logs) > max(_HARMLESS_MISFIT, 2 * misfit(best)):
        warn(
            "not_size_factors",
            f"size_factors do not follow the samples' depths, so many genes may be called falsely. "
            f"They {cure}, or leave size_factors out.",
        )


def warn_of_shift(estimate: Array, se: Array, null: float | str | None) -> None:
    """Warn if the changes of some genes have pushed most of the precise ones off the `null`.

    If most changes go one way, size factors take up part of them, and every other gene then seems
    to change the other way. No model can tell that from a real change that most genes share.
    A column of nulls is not checked.
    """
    known = np.flatnonzero(np.isfinite(estimate + se) & (se > 0))
    precise = known[np.argsort(se[known], kind="stable")[: len(known) // 2]]
    if null is None or isinstance(null, str) or len(precise) < _LEAST_GENES:
        return
    some = precise[:: 1 + len(precise) // _MOST_GENES]
    estimate, se = estimate[some], se[some]
    peak, typical = np.median(estimate), np.median(se)
    precision = np.maximum(se, typical) ** -2.0  # so that a few genes cannot decide
    for _ in range(30):
        nearness = np.exp(-0.5 * np.square((estimate - peak) / se))
        peak += (nearness * precision) @ (estimate - peak) / (nearness @ precision + 1e-300)
    unchanged = np.sqrt(2) * nearness.mean()  # a gene at the peak has a mean nearness of 1 / √2
    least = typical * max(_HARMFUL, 2 * _CLEARLY / np.sqrt(len(some)))
    # Size factors that were meant to move every gene, as from spike-ins, move the mean as well.
    balanced = (peak - estimate.mean()) * np.sign(peak - null) > abs(peak - null) / 2
    if unchanged > 0.5 and balanced and abs(peak - null) > least:
        warn(
            "shifted_genes",
            f"Most genes have a log2 fold change near {peak:.3g}, and not {null:g}, so many may be "
            "called falsely. Size factors do this when most changes go one way. Unless that shift "
            f"is real, pass null={peak:.3g}, or normalise with genes that are known not to change.",
        )
