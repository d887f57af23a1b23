"""Damaged, oversized and foreign documents are refused by name."""

import os

import pytest

from nashgym.documents import read_document
from nashgym.limits import MAX_DOCUMENT_BYTES, MAX_NESTING

HEAD = '{"format": "mine", "version": 1'


def nested(levels):
    return f'{HEAD}, "x": {"[" * (levels - 1)}{"]" * (levels - 1)}}}'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_document_opens_as_any_editor_saves_it(encoding, tmp_path):
    (tmp_path / "a.json").write_text(nested(MAX_NESTING), encoding)
    assert read_document(tmp_path / "a.json", "mine", 1, 2)["version"] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "is not JSON"),
        ("\xff\x00\x01", "is not JSON"),
        (f'{HEAD}, "x": {"9" * 100_000}}}', "is not JSON"),
        ('"mine"', "lacks"),
        ('{"format": "mine", "version": true}', "has version True"),
        ('{"format": "mine", "version": [1]}', "has version"),
        (nested(MAX_NESTING + 1), "nests"),
        (nested(1_000_000), "nests"),
    ],
    ids=range(9),
)
def test_damage_is_named(content, message, tmp_path):
    (tmp_path / "a.json").write_text(content, "latin-1")
    with pytest.raises(ValueError, match=f"a.json {message}"):
        read_document(tmp_path / "a.json", "mine", 1)


def test_what_is_no_document_is_refused_unread(tmp_path):
    (tmp_path / "large").touch()
    os.truncate(tmp_path / "large", MAX_DOCUMENT_BYTES + 1)
    messages = {"large": "above the limit", "absent": "no file", ".": "a folder", "\0": "path"}
    for name, message in messages.items():
        with pytest.raises(ValueError, match=message):
            read_document(tmp_path / name, "mine", 1)
