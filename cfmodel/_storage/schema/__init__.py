"""The schema: each record that a saved fit may hold, under its tag. Nothing else can be built.

A module here lists its records in `RECORDS`, and is found without being listed itself.
"""

import importlib
import pkgutil

from cfmodel._storage.format1 import schema as format1
from cfmodel._storage.format2 import schema as format2
from cfmodel._storage.record import Record

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]
PARTS = [*_MODULES, format1, format2]

RECORDS: dict[str, Record] = {tag: record for part in PARTS for tag, record in part.RECORDS.items()}
CLASSES = {tag: record.cls for tag, record in RECORDS.items()}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
