"""The counts and design of one comparison, and how they are cut into chunks of work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._counts.negative_binomial import BlockDesign, GeneCounts
from cfmodel._tables.threads import map_in_order
from cfmodel.errors import DataError

_CHUNK_NUMBERS = 80_000  # in one array of samples by problems, to stay in the cache
_DENSE_NUMBERS = 1_000_000  # of a sparse table, how many are made dense at once
_FEW_READS = 8  # genes with more are seldom alike


@dataclass(frozen=True)
class Experiment:
    counts: Any  # (genes, samples): an array, or a sparse array by rows
    size_factors: Array  # (samples,) or (genes, samples)
    design: Array  # (samples, coefficients), of full rank
    contrast: Array  # (coefficients,)
    weights: Array | None = None  # (genes, samples)

    def take(self, rows: Array) -> Experiment:
        """These genes, with dense counts."""
        sizes = self.size_factors[rows] if self.size_factors.ndim == 2 else self.size_factors
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, counts=dense(self.counts[rows]), size_factors=sizes, weights=weights)

    def mean_counts(self) -> Array:
        """Normalised and weighted. A gene with no reads need not have size factors."""
        count, means = self.counts.shape[0], []
        blocks = 1 + count * len(self.design) // _DENSE_NUMBERS
        for some in map(self.take, np.array_split(np.arange(count), blocks)):
            scaled = np.zeros(some.counts.shape)
            np.divide(some.counts, some.size_factors, out=scaled, where=some.counts > 0)
            weights = np.ones(scaled.shape) if some.weights is None else some.weights
            means.append((scaled * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300))
        return np.concatenate(means)

    def genes(self, rows: Array, left_out: Array | None = None) -> GeneCounts:
        """With the counts rounded. Each row of `left_out` lists samples that get no weight."""
        some = self.take(rows)
        weights = 1.0 if some.weights is None else some.weights
        parts = np.broadcast_arrays(np.rint(some.counts), np.log(some.size_factors), weights)
        genes = GeneCounts(*(np.array(each.T, dtype=float, order="C") for each in parts))
        if left_out is not None:
            gene, place = np.nonzero(left_out >= 0)
            genes.weights[left_out[gene, place], gene] = 0
        return genes

    def originals(self, rows: Array) -> Array:
        """For each of `rows`, the place among them of the first gene with the same data."""
        places = np.arange(len(rows))
        if self.size_factors.ndim == 1 and self.weights is None:
            few = np.flatnonzero(self.counts.sum(axis=1)[rows] <= _FEW_READS)
            entries = sparse.csr_array(self.counts[rows[few]])
            samples, counts, ends = (
                each.tolist() for each in (entries.indices, entries.data, entries.indptr)
            )
            first: dict[tuple[float, ...], int] = {}
            for place, start, end in zip(few.tolist(), ends, ends[1:], strict=False):
                places[place] = first.setdefault((*samples[start:end], *counts[start:end]), place)
        return places


def scaled_weights(weights: Array) -> Array:
    """As in DESeq2, each gene's largest weight is 1."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError("The weights must be finite, and 0 or more. Correct them, or remove them.")
    largest = weights.max(axis=1, keepdims=True)
    return weights / np.where(largest > 0, largest, 1)


def dense(counts: Any) -> Array:
    return counts.toarray() if sparse.issparse(counts) else counts


def in_chunks(
    work: Callable[[Array], Array], count: int, design: BlockDesign, problems: int, label: str
) -> Array:
    """Join the columns that `work` gives for some of `count` genes at a time.

    Each gene is `problems` columns of the arrays that `work` makes.
    """
    samples, columns = design.columns.shape
    numbers = max(samples, columns * (columns + design.count) // 4)
    fewest = min(16, 1 + _DENSE_NUMBERS // (samples * problems))
    size = max(fewest, _CHUNK_NUMBERS // (numbers * problems))
    parts, results = np.array_split(np.arange(count), -(-count // size)), []
    with progress(len(parts), label) as advance:
        for result in map_in_order(work, parts):
            results.append(result)
            advance()
    return np.hstack(results)
