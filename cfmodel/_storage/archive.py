"""Write and read the zip, and tell the user what is wrong with one that cannot be read."""

from __future__ import annotations

import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cfmodel._base.units import Array
from cfmodel._storage.migrations import MIGRATIONS
from cfmodel._storage.values import Decoder, Encoder
from cfmodel.errors import CfModelError, SavedFitError

FORMAT = "cfmodel"
VERSION = 4
DOCUMENT = "cfmodel.json"


def write_archive(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Save `content`. The same content gives the same bytes, and a failure changes nothing."""
    encoder = Encoder()
    try:
        encoded = {name: encoder.encode(value, name) for name, value in content.items()}
    except RecursionError:
        raise SavedFitError("The fit holds a value that contains itself. Remove it.") from None
    document = {"format": FORMAT, "version": VERSION, "content": encoded}
    text = json.dumps(document, allow_nan=False, separators=(",", ":"))
    with _replacing(Path(path).expanduser()) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_member(DOCUMENT), text)
        for number, array in enumerate(encoder.arrays):
            with archive.open(_member(_array_name(number)), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Load what `write_archive` saved. Nothing in the file is run."""
    name = repr(os.fspath(path))
    with open(Path(path).expanduser(), "rb") as stream:
        try:
            return _read(stream, name)
        except (CfModelError, MemoryError):
            raise
        except Exception as error:  # damage surfaces as almost any error, from any layer
            raise _damaged(name) from error


def _member(name: str) -> zipfile.ZipInfo:
    # No clock, platform or zlib version enters the bytes.
    info = zipfile.ZipInfo(name, date_time=(1980, 1, 1, 0, 0, 0))
    info.create_system = 3
    info.external_attr = 0o100644 << 16
    return info


def _array_name(number: int) -> str:
    return f"arrays/{number:d}.npy"


def _damaged(name: str) -> SavedFitError:
    return SavedFitError(f"{name} is damaged. Copy it again, or save the fit again.")


def _foreign(name: str) -> SavedFitError:
    return SavedFitError(f"{name} is not a saved cfmodel fit. Give a file written by `save`.")


def _open_zip(stream: BinaryIO, name: str) -> zipfile.ZipFile:
    # A zip opens with a signature, and has its first member's name at byte 30.
    head = stream.read(30 + len(DOCUMENT))
    ours = b"PK\x03\x04".startswith(head[:4]) and DOCUMENT.encode().startswith(head[30:])
    try:
        archive = zipfile.ZipFile(stream)
    except zipfile.BadZipFile:
        if not ours:
            raise _foreign(name) from None
        raise SavedFitError(
            f"{name} is truncated: its end is missing. Copy it again, or save the fit again."
        ) from None
    if DOCUMENT not in archive.namelist():
        raise _damaged(name) if ours else _foreign(name)
    return archive


def _read(stream: BinaryIO, name: str) -> dict[str, Any]:
    with _open_zip(stream, name) as archive:
        # Checksums come first, so that a damaged array header never sizes an allocation.
        if archive.testzip() is not None:
            raise _damaged(name)
        content = _current_content(json.loads(archive.read(DOCUMENT)), name)

        def read_array(number: int) -> Array:
            with archive.open(_array_name(number)) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        decoder = Decoder(read_array)
        return {key: decoder.decode(node) for key, node in content.items()}


def _current_content(document: Any, name: str) -> Any:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(name)
    version = document["version"]
    if type(version) is not int or version < 1:
        raise _damaged(name)
    if version > VERSION:
        raise SavedFitError(
            f"{name} was saved by a newer cfmodel, in format version {version}; this one reads "
            f"up to version {VERSION}. Upgrade cfmodel to load it."
        )
    content = document["content"]
    for step in range(version, VERSION):
        content = MIGRATIONS[step](content)
    # Formats 1 and 2 do not state their arrays' shapes, so the reader has to try the fit out.
    return content | {"unchecked": True} if version < 3 else content


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a stream whose bytes take the place of `path` once the block ends without error."""
    target = Path(os.path.realpath(path))  # write through a link, as open() does
    if target.exists() and not target.is_file():
        raise SavedFitError(f"{str(path)!r} is not a regular file. Give the name of a file.")
    # Not tempfile, whose files ignore the umask.
    draft = target.with_name(f".cfmodel-{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as stream:
            with suppress(OSError):  # a private file stays private
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Windows and some network drives cannot
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
