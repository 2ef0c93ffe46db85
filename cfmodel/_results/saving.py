"""Save a fit."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cfmodel._base.report import Tally
from cfmodel._methods.fit import Fit
from cfmodel._storage import is_storable, write_archive
from cfmodel._tables import Table


def save(path: str | os.PathLike[str], table: Table, missing: str, fit: Fit, tally: Tally) -> None:
    frame = table.frame._meta if table.lazy else table.frame
    content = {
        "design": replace(table.design, context=_plain_part(table.design.context)),
        "frame": frame,
        "missing": missing,
        "fit": fit,
        "tally": tally,
    }
    write_archive(path, content)


def _plain_part(context: Mapping[str, Any]) -> dict[str, Any]:
    """The constants. Functions, modules and other objects are passed to `load` again."""
    return {name: value for name, value in context.items() if is_storable(value)}
