"""Build and run Dask tasks: a tree that merges the partitions, and a shuffle that can be undone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from cfmodel._base.progress import on_terminal, progress

FAN_IN = 16
_PARTITION, _ROW = "__partition__", "__row__"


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


def assemble(parts: list[Any], meta: Any, like: Any = None) -> Any:
    """A Dask frame of these tasks. If they keep the rows of `like`, they keep its divisions."""
    from dask.dataframe import from_delayed

    divisions = like.divisions if like is not None and like.known_divisions else None
    return from_delayed(parts, meta, divisions, verify_meta=False)


def map_aligned(fn: Callable[..., Any], *frames: Any, meta: Any) -> Any:
    """`fn` of the partitions that have the same number, which Dask must not realign."""
    from dask.dataframe import map_partitions

    return map_partitions(fn, *frames, meta=meta, align_dataframes=False, enforce_metadata=False)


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


def shuffled(frame: Any, origins: list[Any], column: Any) -> list[Any]:
    """Partitions in which equal values of `column` are together. Each row notes where it was."""
    tagged = [task(_tagged, part, number) for number, part in enumerate(origins)]
    return list(assemble(tagged, _tagged(frame._meta, 0)).shuffle(column).to_delayed())


def map_and_unshuffle(
    frame: Any, origins: list[Any], parts: list[Any], fn: Callable[[Any, int], Any]
) -> Any:
    """`fn` of each `shuffled` partition and its number, with the rows back in `frame`'s order."""
    meta = fn(frame._meta, 0)
    empty = _with_tags(fn, _tagged(frame._meta, 0), 0)
    tagged = partial(_with_tags, fn)
    found = assemble([task(tagged, part, number) for number, part in enumerate(parts)], empty)
    returned = found.set_index(_PARTITION, divisions=list(range(len(origins) + 1))).to_delayed()
    restore = partial(_restored, meta.columns)
    parts = [task(restore, *pair) for pair in zip(origins, returned, strict=True)]
    return assemble(parts, meta, frame)


def _tagged(partition: pd.DataFrame, number: int) -> pd.DataFrame:
    rows = np.arange(len(partition))
    return partition.assign(**{_PARTITION: np.full_like(rows, number), _ROW: rows})


def _with_tags(fn: Callable[[Any, int], Any], part: pd.DataFrame, number: int) -> pd.DataFrame:
    values = fn(part, number).reset_index(drop=True)
    values.columns = pd.Index([str(place) for place in range(values.shape[1])])  # for the shuffle
    return values.assign(**{name: part[name].to_numpy() for name in (_PARTITION, _ROW)})


def _restored(columns: pd.Index, origin: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    values = found.sort_values(_ROW).iloc[:, : len(columns)]
    return values.set_axis(origin.index).set_axis(columns, axis="columns")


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
