"""The schema: each record that a saved fit may hold, under its tag. Nothing else can be built."""

import dataclasses

from cfmodel._storage.format1 import schema as format1
from cfmodel._storage.record import Record
from cfmodel._storage.schema import fit, formula, prior

RECORDS: dict[str, Record] = {
    tag: entry
    if isinstance(entry, Record)
    else Record(entry, *(f.name for f in dataclasses.fields(entry) if f.init))
    for part in (formula, prior, fit, format1)
    for tag, entry in part.RECORDS.items()
}
CLASSES = {tag: record.cls for tag, record in RECORDS.items()}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
