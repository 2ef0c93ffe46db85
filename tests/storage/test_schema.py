"""The schema, and not the classes, decides what a file holds."""

import ast
import dataclasses
import json
import zipfile
from pathlib import Path

from cfmodel._storage import archive, read_archive, schema, write_archive
from cfmodel._storage.schema import Record

FIXTURES = Path(__file__).parents[1] / f"fixtures/saved_fits_v{archive.VERSION}"


def test_each_record_has_exactly_the_fields_of_its_class_and_of_the_current_format():
    stored = {}

    def note(node):
        if node.get("type") == "record":
            stored.setdefault(node["parts"][0], []).append(set(node["parts"][1::2]))
        return node

    for path in FIXTURES.glob("*.cfmodel"):
        with zipfile.ZipFile(path) as file:
            json.loads(file.read(archive.DOCUMENT), object_hook=note)
    for tag, record in schema.RECORDS.items():
        fields = [field.name for field in dataclasses.fields(record.cls) if field.init]
        assert sorted(record.attributes.values()) == sorted(fields), tag
        assert not record.ignored & set(record.attributes), tag
        assert all(names == set(record.attributes) for names in stored[tag]), tag


def test_no_tag_or_class_is_listed_twice():
    source = ast.parse(Path(schema.__file__).read_text(encoding="utf-8"))
    listed = sum(len(node.keys) for node in ast.walk(source) if isinstance(node, ast.Dict))
    assert listed == len(schema.RECORDS) == len(schema.TAGS)


@dataclasses.dataclass
class Before:
    name: str
    k: int


@dataclasses.dataclass
class After:
    title: str
    size: int = 0


def test_renaming_a_class_and_its_fields_leaves_the_bytes_alone(tmp_path, monkeypatch):
    def save(record, value, name):
        monkeypatch.setitem(schema.RECORDS, "example", record)
        monkeypatch.setitem(schema.TAGS, record.cls, "example")
        write_archive(tmp_path / name, {"value": value})
        return (tmp_path / name).read_bytes()

    old = save(Record(Before), Before("x", 7), "old")
    assert save(Record(After, name="title", k="size"), After("x", 7), "new") == old
    assert read_archive(tmp_path / "old") == {"value": After("x", 7)}


def test_a_retired_field_is_skipped_and_an_absent_one_takes_its_default():
    record = Record(After, name="title").ignoring("k")
    assert record.build({"name": "x", "k": 7}) == After("x", 0)
