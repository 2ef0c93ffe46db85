"""Hashes of rows, which depend on their values and never on their order.

Saved fits and seeded answers rest on these exact bits, so none of them may change.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfmodel._base.units import Array

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ divided by the golden ratio


def scramble(bits: Array) -> Array:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014), which is a bijection."""
    bits = bits ^ (bits >> np.uint64(30))
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits


def seeded_hash(bits: Array, seed: int) -> Array:
    """For a sample of rows. `bits` has shape (columns, rows)."""
    salts = np.random.SeedSequence(seed).generate_state(len(bits), np.uint64)
    hashes = np.zeros(bits.shape[1], np.uint64)
    for column, salt in zip(bits, salts, strict=True):
        hashes += scramble(column + salt)
    return hashes


def chained_hash(columns: Iterable[Array]) -> Array:
    """For knowing a fitted row when it comes again. The columns hold unsigned integers."""
    hashes = np.zeros(1, dtype=np.uint64)
    for column in columns:
        hashes = (hashes + column) * GOLDEN
        hashes ^= hashes >> np.uint64(29)
    return hashes


def fold_numbers(values: Array, salts: Array, folds: int) -> Array:
    """For cross-fitting, from the far digits of standardised values of shape (rows, columns)."""
    # An irrational step keeps round numbers off the edges between steps.
    steps = np.round(np.minimum(np.abs(values), 1e9) * (1e4 * np.pi)).astype(np.int64)
    hashes = steps.view(np.uint64) @ salts
    hashes = (hashes ^ (hashes >> np.uint64(31))) * GOLDEN
    return ((hashes >> np.uint64(33)) % np.uint64(folds)).astype(int)


def smooth_hash(values: Array) -> Array:
    """Numbers in [0, 1) that rounding error hardly moves, from values of shape (rows, columns)."""
    values = np.arcsinh(np.nan_to_num(values, posinf=0)) * np.sqrt(2 + np.arange(values.shape[1]))
    return 1000 * values.sum(axis=1) % 1


def label_hash(labels: pd.Index | pd.Series) -> Array:
    """Numbers in [0, 1), for labels of any type."""
    return pd.util.hash_pandas_object(labels, index=False).to_numpy() / 2.0**64
