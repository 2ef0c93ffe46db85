"""The schema: each record that a saved fit may hold, under its tag. Nothing else can be built."""

from cfmodel._storage.format1 import schema as format1
from cfmodel._storage.record import Record
from cfmodel._storage.schema import fit, formula, prior

RECORDS: dict[str, Record] = formula.RECORDS | prior.RECORDS | fit.RECORDS | format1.RECORDS
CLASSES = {tag: record.cls for tag, record in RECORDS.items()}
TAGS = {cls: tag for tag, cls in CLASSES.items()}
