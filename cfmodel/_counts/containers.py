"""The normalisation that comes with a container of counts, in either language.

We use what the container's own package would, unless the call gives size factors or controls.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfmodel._base.findings import warn
from cfmodel._base.units import Array
from cfmodel._counts.blocks import separate
from cfmodel._counts.experiment import dense
from cfmodel._counts.inputs import name_genes
from cfmodel._counts.size_factors import estimate_size_factors, read_size_factors
from cfmodel._tables.inputs import is_from
from cfmodel.errors import DataError

_LIKE_TOTALS = 0.05  # the range of log(factor / total), as after dropping the weakest genes
_HARMFUL_SHIFT = 0.1  # in log2: about half the standard error of a strong gene with 3 replicates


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
    held: Normalisation,
    given: Any,
    controls: Any,
    counts: Any,
    genes: pd.Index,
    samples: pd.Index,
    design: Array,
    contrast: Array,
) -> tuple[Array, str]:
    """A factor for each sample or for each count, and the name of their source.

    Lengths multiply factors that are one for each sample. As in DESeq2, those are estimated from
    the counts over the lengths.
    """
    source = None
    if given is None and controls is None:
        given, source, controls = held.factors, held.source, held.controls
    if source and given is not None:
        _warn_of_totals(given, source, counts, design, contrast)
    if held.lengths is None or np.ndim(given) == 2:
        return read_size_factors(given, counts, genes, samples, design, contrast, controls, source)
    counts = np.rint(dense(counts))
    lengths = _relative_lengths(held.lengths, counts, genes)
    factors, name = read_size_factors(
        given, counts / lengths, genes, samples, design, contrast, controls, source
    )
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


def _warn_of_totals(
    factors: Array, source: str, counts: Any, design: Array, contrast: Array
) -> None:
    """Warn if the factors are only the samples' totals, and a few genes have moved those."""
    if factors.ndim == 2 or not (np.isfinite(factors) & (factors > 0)).all():
        return
    totals = counts.sum(axis=0)
    if not totals.all() or np.ptp(np.log(factors / totals)) > _LIKE_TOTALS:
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


def scaled_weights(weights: Array) -> Array:
    """As in DESeq2, each gene's largest weight is 1."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError("The weights must be finite, and 0 or more. Correct them, or remove them.")
    largest = weights.max(axis=1, keepdims=True)
    return weights / np.where(largest > 0, largest, 1)
