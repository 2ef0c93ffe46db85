"""Refuse a result that cannot fit in memory, before the system ends the process for it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np

from cfmodel.errors import OptionError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> float:
    """The bytes that the machine has, or that its container allows; infinite if neither says."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def needing_memory(numbers: int, subject: str, cure: str) -> Iterator[None]:
    """Around work that holds this many floats at once. `subject` names it, in the plural."""
    refusal = OptionError(
        f"{subject} need about {8e-9 * numbers:,.1f} GB, which is more memory than there is. {cure}"
    )
    if 8 * numbers > memory_limit():
        raise refusal
    try:
        yield
    except MemoryError:
        raise refusal from None
