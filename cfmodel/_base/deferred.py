"""Arrays that are worked out only if they are read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from cfmodel._base.units import Array


class Deferred:
    """Stands for `make()`. NumPy, pickle and a saved fit all see the array itself."""

    def __init__(self, make: Callable[[], Array]) -> None:
        self._value: Callable[[], Array] | Array = make

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if callable(value := self._value):
            self._value = value = value()  # which frees all that `make` needed
        return np.array(value, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (np.asarray(self),)
