import errno
import io
import json
import os
import pickle
import time
import zipfile

import numpy as np
import pandas as pd
import pytest

from cfmodel._base.units import Term
from cfmodel._storage import archive, read_archive, write_archive
from cfmodel.errors import SavedFitError

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
CONTENT = {"beta": np.array([1.5, -2.0]), "term": Term("x", "numeric", (0,), ("x",))}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "fit.cfm"
    write_archive(path, CONTENT)
    return path


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as source:
        members = {member: source.read(member) for member in source.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as target:
        for member, data in members.items():
            target.writestr(member, data)


def edit_document(path, old, new):
    rewrite(path, "cfmodel.json", lambda text: text.replace(old, new))


def test_the_file_is_plain_json_and_npy(path):
    with zipfile.ZipFile(path) as saved:
        assert saved.namelist() == ["cfmodel.json", "arrays/0.npy"]
        document = json.loads(saved.read("cfmodel.json"))
        assert np.load(io.BytesIO(saved.read("arrays/0.npy"))).tolist() == [1.5, -2.0]
    assert (document["format"], document["version"]) == ("cfmodel", 4)
    assert document["content"]["term"]["parts"][:3] == ["term", "name", "x"]


def test_the_same_content_gives_the_same_bytes(tmp_path, monkeypatch):
    def save(hidden, name):
        column = pd.arrays.IntegerArray(np.array([1, hidden]), np.array([False, True]))
        write_archive(tmp_path / name, {"rows": pd.DataFrame({"a": column}), **CONTENT})
        return (tmp_path / name).read_bytes()

    first = save(7, "a")
    monkeypatch.setattr(time, "time", lambda: 2e9)
    assert save(8, "b") == first


def test_every_truncation_is_reported(path):
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(SavedFitError, match="truncated"):
            read_archive(path)


def test_no_damaged_byte_gives_a_wrong_value(path):
    whole = path.read_bytes()
    refused = 0
    for position in range(len(whole)):
        damaged = bytearray(whole)
        damaged[position] ^= 0x11
        path.write_bytes(damaged)
        try:
            assert repr(read_archive(path)) == repr(CONTENT)
        except SavedFitError:
            refused += 1
    assert refused > len(whole) / 2


def test_foreign_files(path):
    other_zip = io.BytesIO()
    np.savez(other_zip, a=np.arange(3))
    for data in [b"y,sigma2\n1,2\n", pickle.dumps(CONTENT), other_zip.getvalue()]:
        path.write_bytes(data)
        with pytest.raises(SavedFitError, match="not a saved cfmodel fit"):
            read_archive(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version":4', b'"version":5', "newer cfmodel.*version 5.*Upgrade"),
        (b'"version":4', b'"version":"4"', "damaged"),
        (b'"format":"cfmodel"', b'"format":"other"', "not a saved cfmodel fit"),
        (b'["term"', b'["spline"', "'spline', which this cfmodel does not know"),
        (b'"labels"', b'"captions"', "damaged"),
        (b'"number":0', b'"number":5', "damaged"),
        (b"}", b"", "damaged"),
    ],
)
def test_edited_documents(path, old, new, message):
    edit_document(path, old, new)
    with pytest.raises(SavedFitError, match=message):
        read_archive(path)


def test_a_pickled_array_is_not_loaded(path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([1, "a"], dtype=object), allow_pickle=True)
    rewrite(path, "arrays/0.npy", lambda _: pickled.getvalue())
    with pytest.raises(SavedFitError, match="damaged"):
        read_archive(path)


@pytest.mark.parametrize("other", [[1.5], [[1.5, -2.0]], [1.5, -2.0, 0.0], [1, -2]])
def test_an_array_of_another_shape_or_type_is_refused(path, other):
    stream = io.BytesIO()
    np.save(stream, np.array(other))
    rewrite(path, "arrays/0.npy", lambda _: stream.getvalue())
    with pytest.raises(SavedFitError, match="damaged"):
        read_archive(path)


def test_older_files_pass_through_each_migration_in_turn(path, monkeypatch):
    steps = {4: lambda content: {"b": content["beta"]}, 5: lambda content: {"c": content["b"]}}
    monkeypatch.setattr(archive, "VERSION", 6)
    monkeypatch.setattr(archive, "MIGRATIONS", steps)
    assert read_archive(path)["c"].tolist() == [1.5, -2.0]


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, step, failure):
    def fail(*args, **kwargs):
        raise failure

    before = path.read_bytes()
    monkeypatch.setattr(step, fail)
    with pytest.raises(type(failure)):
        write_archive(path, {"beta": np.zeros(9)})
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"fit\.cfm"):
        write_archive(tmp_path / "absent" / "fit.cfm", CONTENT)
    with pytest.raises(FileNotFoundError, match=r"fit\.cfm"):
        read_archive(tmp_path / "fit.cfm")
    with pytest.raises(SavedFitError, match="not a regular file"):
        write_archive(tmp_path, CONTENT)


@posix
def test_permissions_are_those_of_an_ordinary_write(path):
    ordinary = path.with_name("ordinary")
    ordinary.write_text("")
    assert path.stat().st_mode == ordinary.stat().st_mode
    path.chmod(0o600)
    write_archive(path, CONTENT)
    assert path.stat().st_mode & 0o777 == 0o600


@posix
def test_saving_through_a_link_keeps_the_link(path):
    link = path.with_name("latest.cfm")
    link.symlink_to(path)
    write_archive(link, {"new": 1})
    assert link.is_symlink()
    assert read_archive(path) == {"new": 1}
