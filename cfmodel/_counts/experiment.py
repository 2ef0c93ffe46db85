"""The counts and design of one comparison, and how they are cut into chunks of work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cfmodel._base.progress import progress
from cfmodel._base.units import Array
from cfmodel._counts.integral import Genes
from cfmodel._counts.layout import Layout
from cfmodel._tables.threads import map_in_order

_CHUNK_NUMBERS = 80_000  # in one array of samples by problems, to stay in the cache
_FEW_READS = 8  # genes with more are seldom alike


@dataclass(frozen=True)
class Experiment:
    counts: Array  # (genes, samples)
    size_factors: Array  # (samples,) or (genes, samples)
    design: Array  # (samples, coefficients), of full rank
    contrast: Array  # (coefficients,)
    weights: Array | None = None  # (genes, samples)

    def take(self, rows: Array) -> Experiment:
        sizes = self.size_factors[rows] if self.size_factors.ndim == 2 else self.size_factors
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, counts=self.counts[rows], size_factors=sizes, weights=weights)

    def mean_counts(self) -> Array:
        """Normalised and weighted. A gene with no reads need not have size factors."""
        scaled = np.zeros(self.counts.shape)
        np.divide(self.counts, self.size_factors, out=scaled, where=self.counts > 0)
        if self.weights is None:
            return scaled.mean(axis=1)
        return (scaled * self.weights).sum(axis=1) / np.maximum(self.weights.sum(axis=1), 1e-300)

    def genes(self, rows: Array, kept: Array | float = 1.0) -> Genes:
        """With the counts rounded, and no weight on those that are not `kept`."""
        some = self.take(rows)
        weights = kept if some.weights is None else some.weights * kept
        parts = np.broadcast_arrays(np.rint(some.counts), np.log(some.size_factors), weights)
        return Genes(*(np.array(each.T, dtype=float, order="C") for each in parts))

    def originals(self, rows: Array) -> Array:
        """For each of `rows`, the place among them of the first gene with the same data."""
        places = np.arange(len(rows))
        if self.size_factors.ndim == 1 and self.weights is None:
            few = np.flatnonzero(self.counts.sum(axis=1)[rows] <= _FEW_READS)
            first: dict[bytes, int] = {}
            patterns = zip(self.counts[rows[few]], few.tolist(), strict=True)
            places[few] = [first.setdefault(each.tobytes(), place) for each, place in patterns]
        return places


def in_chunks(
    work: Callable[[Array], Array], places: Array, layout: Layout, problems: int, label: str
) -> Array:
    """Join the columns that `work` gives for some places at a time. Each place is `problems`."""
    samples, columns = layout.columns.shape
    numbers = max(samples, columns * (columns + layout.count) // 4)
    size = max(16, _CHUNK_NUMBERS // (numbers * problems))
    parts, results = np.array_split(places, -(-len(places) // size)), []
    with progress(len(parts), label) as advance:
        for result in map_in_order(work, parts):
            results.append(result)
            advance()
    return np.hstack(results)
