"""Work through blocks on several cores. NumPy and SciPy release the GIL in their loops."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")

CHUNK_ROWS = 4096  # keeps a chunk's basis and mixture arrays in the processor's cache
MOST_THREADS = 4  # more would mostly wait for the GIL


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS asks for that.

    A thread of ours or of Dask's is one of several already, and starts no more.
    """
    if threading.current_thread() is not threading.main_thread():
        return 1
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return max(1, min(MOST_THREADS, cores, int(asked) if asked.isdecimal() else cores))


_controller = cache(ThreadpoolController)
_lock = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small. BLAS's own threads only wait on them, tenfold on a busy machine.

    Some libraries keep a limit for each thread, and threadpoolctl lets only the thread that set a
    limit lift it. So each caller restores just what it lowered itself.
    """
    with _lock:
        blas = _controller().select(user_api="blas")
        threaded = [each.filepath for each in blas.lib_controllers if (each.num_threads or 1) > 1]
        limit = blas.select(filepath=threaded).limit(limits=1) if threaded else None
    try:
        yield
    finally:
        with _lock:
            if limit is not None:
                limit.restore_original_limits()


def map_in_order(fn: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """Like `map`, with a few items in hand at once. Only the caller's thread reads `items`."""
    count, rest = thread_count(), iter(items)
    first = list(islice(rest, count))
    if len(first) < 2:
        yield from map(fn, chain(first, rest))
        return
    settings: Any = np.geterr()  # each thread has its own

    def call(item: S) -> T:
        with np.errstate(**settings):
            return fn(item)

    pool = ThreadPoolExecutor(count, thread_name_prefix="cfmodel")
    try:
        pending: deque[Future[T]] = deque(pool.submit(call, item) for item in first)
        for item in rest:
            pending.append(pool.submit(call, item))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
