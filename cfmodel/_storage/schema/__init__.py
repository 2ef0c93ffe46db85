"""The records that a saved fit may hold."""

from cfmodel._storage.schema import fit, formula, prior

CLASSES = {**formula.RECORDS, **prior.RECORDS, **fit.RECORDS}
