"""A progress bar for long work on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

QUIET_SECONDS = 1.0


def on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # stderr is absent, replaced or closed
        return False


@contextmanager
def progress(steps: int, label: str) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each step. Quick work never imports tqdm."""
    visible = on_terminal()
    started = monotonic()
    done = 0
    bar: Any = None

    def advance() -> None:
        nonlocal bar, done
        done += 1
        if bar is not None:
            bar.update()
        elif visible and done < steps and monotonic() - started > QUIET_SECONDS:
            from tqdm import tqdm

            bar = tqdm(total=steps, initial=done, desc=label, unit="block", leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
