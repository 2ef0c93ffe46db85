"""The file format of a saved fit: a zip of one JSON document and NumPy arrays, with no pickle."""

from cfmodel._storage.archive import read_archive, write_archive
from cfmodel._storage.values import is_storable

__all__ = ["is_storable", "read_archive", "write_archive"]
