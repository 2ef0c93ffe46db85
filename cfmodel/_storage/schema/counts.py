"""The record of a fit from read counts. The likelihoods themselves are columns of its table."""

from cfmodel._families.read_counts import FromCounts
from cfmodel._storage.record import Record

RECORDS = {"from_counts": Record(FromCounts, "components", "normalisation")}
