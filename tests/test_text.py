import os

from hypothesis import given
from hypothesis import strategies as st

from ingestd.text import escape_path, natural, one_line, unescape_path

NAMES = st.lists(st.sampled_from([b"\\", b"x", b"5c", b"ff", b"\xff", b"\xc3\xa9", b"\xc3", b"a"])).map(
    b"".join
)


@given(NAMES)
def test_any_file_name_survives_the_catalogue(raw):
    stored = escape_path(os.fsdecode(raw)).encode().decode()
    assert os.fsencode(unescape_path(stored)) == raw


def test_a_name_cannot_steer_a_terminal():
    assert one_line("a\n\x1b[2Jb\u202e") == r"a\n\x1b[2Jb\u202e"


def test_numbers_sort_by_value():
    assert sorted(["tp-10", "tp-2", "tp-x"], key=natural) == ["tp-2", "tp-10", "tp-x"]
