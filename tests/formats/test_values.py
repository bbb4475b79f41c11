"""Ordinary variety reads the same as the clean form."""

import json

import pytest

from ingestd.findings import Damage
from ingestd.formats.values import MAX_JSON_BYTES, parse_json, to_json
from ingestd.samples.luxendo import Run, write_image
from tests.support.reading import expect, inspect, recording


@pytest.fixture
def beside(tmp_path):
    def write(raw):
        (tmp_path / "a.json").write_bytes(raw)
        return write_image(tmp_path / "a.lux.h5", Run(tmp_path).pixels(0), None)

    return write


def text(channel, tmp_path):
    return json.dumps(Run(tmp_path, (channel,)).document(0), ensure_ascii=False, indent=1)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_unicode_in_any_form(beside, tmp_path, encoding):
    raw = text("grün 绿色", tmp_path).replace("\n", "\r\n").encode(encoding)
    assert recording(beside(raw)).channels[0].name == "grün 绿色"


@pytest.mark.parametrize(
    ("name", "encoding"), [("grün 5 µm", "cp1252"), ("Größe", "cp1252"), ("绿色荧光", "GBK"), ("张三", "GBK")]
)
def test_a_code_page_is_guessed_and_named(beside, tmp_path, name, encoding):
    path = beside(text(name, tmp_path).encode(encoding))
    expect(path, "ok", "text_encoding_guessed", encoding)
    assert inspect(path).recordings[0].channels[0].name == name


def test_numbers_as_strings_and_nan(beside, tmp_path):
    clean = recording(beside(text("0", tmp_path).encode()))
    quoted = json.loads(text("0", tmp_path), parse_int=str, parse_float=str) | {"spare": float("nan")}
    found = recording(beside(json.dumps(quoted).encode()))
    assert found._replace(metadata="", digest=0) == clean._replace(metadata="", digest=0)
    assert json.loads(found.metadata)["spare"] is None


@pytest.mark.parametrize(
    "raw", [b"[" * 100_000, b"[" * 65 + b"]" * 65, b" " * (MAX_JSON_BYTES + 1)], ids=["open", "deep", "large"]
)
def test_limits(raw):
    with pytest.raises(Damage) as raised:
        parse_json(raw)
    assert raised.value.code == "limit_exceeded"


def test_brackets_in_a_string_are_not_nesting():
    assert parse_json(b'["' + b"[" * 200 + b'"]').value == ["[" * 200]


def test_stored_json_has_nothing_that_postgresql_refuses():
    assert json.loads(to_json({"a\0": [float("inf"), "b\0\udcff"]})) == {"a": [None, "b\\xff"]}
