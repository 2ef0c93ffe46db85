"""Build and run a tree of Dask tasks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from cfmodel._base.progress import on_terminal, progress

FAN_IN = 16


def task(fn: Callable[..., Any], *arguments: Any) -> Any:
    from dask import delayed

    return delayed(fn, pure=False)(*arguments)


def tree(tasks: list[Any], merge_all: Callable[..., Any]) -> Any:
    """One task that merges `tasks` in their order, whichever finishes first."""
    while len(tasks) > 1:
        tasks = [task(merge_all, *tasks[i : i + FAN_IN]) for i in range(0, len(tasks), FAN_IN)]
    return tasks[0]


def fold(merge: Callable[[Any, Any], Any], *results: Any) -> Any:
    """Merge in pairs. None stands for a partition with nothing to add."""
    present = [result for result in results if result is not None]
    return reduce(merge, present) if present else None


def map_reduce(
    partitions: list[Any], fn: Callable[[Any], Any], merge: Callable[[Any, Any], Any], label: str
) -> Any:
    """Compute the merged `fn` of the partitions, on the user's scheduler."""
    from dask import delayed

    # One copy of `fn` in the graph, however many partitions there are.
    shared = delayed(_Opaque(fn), pure=False, traverse=False)
    leaves = [task(_apply, shared, partition) for partition in partitions]
    root = tree(leaves, partial(fold, merge))
    if not on_terminal():
        return root.compute()
    with progress(len(leaves), label) as advance:
        return _compute_watched(root, leaves, advance)


class _Opaque:
    """Holds a value that Dask should pass along without looking inside."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _apply(fn: _Opaque, partition: Any) -> Any:
    return fn.value(partition)


def _finished(result: Any) -> None:
    """Marks that a task has ended, without holding on to its result."""


def _compute_watched(root: Any, leaves: list[Any], advance: Callable[[], None]) -> Any:
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client = getattr(get_scheduler(collections=[root]), "__self__", None)
    if client is None:
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: advance() if key in keys else None):
            return root.compute()

    from distributed import as_completed

    result, *marks = client.compute([root, *(task(_finished, leaf) for leaf in leaves)])
    for mark in as_completed(marks, loop=client.loop):
        if mark.status != "finished":
            break
        advance()
    return result.result()
