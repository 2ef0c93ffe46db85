"""The record of the option `fractional=True`."""

from cfmodel._families.fractional import Fractional
from cfmodel._storage.record import Record

RECORDS = {"fractional": Record(Fractional)}
