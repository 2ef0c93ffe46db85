"""Check DESeq2's inputs before R starts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfmodel.errors import DataError, OptionError

_LARGEST_R_INTEGER = 2**31 - 1


@dataclass(frozen=True)
class Contrast:
    """Two levels of a factor, or weights on coefficients that are named or in DESeq2's order."""

    kind: Literal["levels", "named", "positional"]
    names: tuple[str, ...] = ()
    weights: tuple[float, ...] = ()


def parse_contrast(contrast: Any) -> Contrast:
    """Tell apart the ways of writing a contrast."""
    if isinstance(contrast, str):
        return Contrast("named", (contrast,), (1.0,))
    if isinstance(contrast, Mapping | pd.Series):
        pairs = list(contrast.items())
        return _named([name for name, _ in pairs], [weight for _, weight in pairs])
    parts = list(contrast) if _is_sequence(contrast) else []
    if parts and all(isinstance(part, Real) for part in parts):
        return Contrast("positional", weights=_weights(parts))
    if len(parts) == 3 and isinstance(parts[0], str) and not any(map(_is_sequence, parts)):
        return Contrast("levels", tuple(str(part) for part in parts))
    sides = [list(part) if _is_sequence(part) else [part] for part in parts]
    names = [name for side in sides for name in side]
    if len(sides) in (1, 2) and names and all(isinstance(name, str) for name in names):
        added = len(sides[0])
        return _named(names, [1] * added + [-1] * (len(names) - added))
    raise OptionError(
        f"The contrast {contrast!r} is not understood. Give (factor, numerator, denominator), a "
        "coefficient's name, [names to add, names to subtract], or a weight for each coefficient."
    )


def align_samples(counts: pd.DataFrame, samples: pd.DataFrame) -> pd.DataFrame:
    """Put the rows of `samples` in the order of the columns of `counts`, by name."""
    for labels, place in [
        (counts.columns, "columns of counts"),
        (samples.index, "index of samples"),
        (samples.columns, "columns of samples"),
    ]:
        if labels.has_duplicates:
            repeated = _listing(labels[labels.duplicated()].unique())
            raise DataError(f"Names are repeated in the {place}: {repeated}. Make them unique.")
    if counts.empty:
        raise DataError("The table of counts is empty. Give a row for each gene.")

    undescribed = [name for name in counts.columns if name not in samples.index]
    uncounted = [name for name in samples.index if name not in counts.columns]
    if undescribed or uncounted:
        raise DataError(_mismatch(counts, samples, undescribed, uncounted))
    if list(counts.columns) == list(samples.index) == list(range(len(samples))):
        raise DataError(
            "The samples have no names, so they cannot be matched safely. "
            "Name the columns of counts, and use the same names as the index of samples."
        )
    return samples.reindex(counts.columns)


def count_matrix(counts: pd.DataFrame) -> NDArray[np.int32]:
    """The counts as R's integers, genes by samples."""
    matrix = np.empty(counts.shape, dtype=np.int32, order="F")
    for position, (sample, column) in enumerate(counts.items()):
        if not pd.api.types.is_any_real_numeric_dtype(column.dtype):
            raise DataError(
                f"The counts of sample {sample!r} are {column.dtype}, not numbers. "
                "Convert them with pd.to_numeric."
            )
        values = column.to_numpy(dtype=float, na_value=np.nan)
        for is_bad, cure in [
            (np.isnan(values), "Drop the genes with missing counts."),
            (values < 0, "DESeq2 needs raw read counts, which are never negative."),
            (values > _LARGEST_R_INTEGER, f"R holds counts up to {_LARGEST_R_INTEGER:,}."),
            (values != np.round(values), "Give raw counts, and round them if they are estimated."),
        ]:
            if is_bad.any():
                row = int(is_bad.argmax())
                raise DataError(
                    f"Sample {sample!r} has the count {values[row]} for gene "
                    f"{counts.index[row]}. {cure}"
                )
        matrix[:, position] = values
    return matrix


def _mismatch(
    counts: pd.DataFrame, samples: pd.DataFrame, undescribed: list[Any], uncounted: list[Any]
) -> str:
    if set(samples.index) == set(counts.index) and len(uncounted) == len(samples):
        return "The counts have a row for each sample, but DESeq2 needs columns. Pass counts.T."
    sentences = ["The columns of counts and the index of samples must hold the same names."]
    if undescribed:
        sentences.append(f"Only counts has {_listing(undescribed)}.")
    if uncounted:
        sentences.append(f"Only samples has {_listing(uncounted)}.")
    for name, column in samples.items():
        if set(map(str, column)) == set(map(str, counts.columns)):
            return " ".join([*sentences, f"Try samples.set_index({name!r})."])
    return " ".join([*sentences, "Rename or drop these, and keep gene ids in the index of counts."])


def _named(names: list[Any], weights: list[Any]) -> Contrast:
    if len(set(names)) < len(names):
        raise OptionError(f"The contrast repeats a name among {_listing(names)}. Give each once.")
    return Contrast("named", tuple(map(str, names)), _weights(weights))


def _weights(values: list[Any]) -> tuple[float, ...]:
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise OptionError(f"A contrast's weights must be finite numbers, not {_listing(values)}.")
    if not any(values):
        raise OptionError("A contrast needs at least one weight that is not zero.")
    return tuple(map(float, values))


def _is_sequence(value: Any) -> bool:
    # A set has no order, and the order of a contrast decides its sign.
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)


def _listing(values: Iterable[Any], limit: int = 5) -> str:
    shown = [repr(value) for value in values]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest
