"""The schema, and not the classes, decides what a file holds."""

import dataclasses

from cfmodel._storage import read_archive, schema, write_archive
from cfmodel._storage.record import Record


def test_each_record_lists_exactly_the_fields_of_its_class():
    for tag, record in schema.RECORDS.items():
        fields = [field.name for field in dataclasses.fields(record.cls) if field.init]
        assert sorted(record.attributes.values()) == sorted(fields), tag
        assert not record.ignored & set(record.attributes), tag


def test_no_tag_or_class_is_listed_twice():
    listed = sum(len(part.RECORDS) for part in schema.PARTS)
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

    old = save(Record(Before, "name", "k"), Before("x", 7), "old")
    assert save(Record(After, name="title", k="size"), After("x", 7), "new") == old
    assert read_archive(tmp_path / "old") == {"value": After("x", 7)}


def test_a_retired_field_is_skipped_and_an_absent_one_takes_its_default():
    record = Record(After, "size", name="title").ignoring("k")
    assert record.build({"name": "x", "k": 7}) == After("x", 0)
