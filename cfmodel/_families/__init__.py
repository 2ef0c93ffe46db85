"""Sampling models. A module here that defines `FAMILY` is found without being listed."""

from __future__ import annotations

import importlib
import pkgutil

from cfmodel._families.base import Family
from cfmodel.errors import OptionError

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
FAMILIES: dict[str, Family] = {m.FAMILY.name: m.FAMILY for m in _MODULES if hasattr(m, "FAMILY")}


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise OptionError(f"There is no family {name!r}. Choose one of {', '.join(FAMILIES)}.")
    return FAMILIES[name]
