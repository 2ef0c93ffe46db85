"""Check DESeq2's inputs before R starts."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfmodel.errors import DataError

_LARGEST_R_INTEGER = 2**31 - 1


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
