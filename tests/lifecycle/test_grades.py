"""How well one file stands for another, and that the manual says the same."""

from pathlib import Path

import pytest

from ingestd.lifecycle.custody.grades import WORTH, Grade, grade, is_same_file
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.model import ImageFacts, Role
from tests.support.values import history

PROVEN, OUTGROWN, SUPERSEDED, MENDS, PRESUMED, DIFFERS = Grade

FRAME = ImageFacts("a", "raw", 1, None, "uint16", 64, 64, size_z=10)
READ = Holding("a", 100, slot=1, sha256="x", history=history("x first"), is_read=True)
UNREAD = Holding("a", 100, slot=1)
OTHER_BYTES = READ._replace(sha256="y", history=history("y first"))
CUT = Holding("a", 50, slot=1, is_damaged=True, image=FRAME)
WHOLE = OTHER_BYTES._replace(image=FRAME)
SHARD = READ._replace(stands_alone=False)
MAIN = READ._replace(role=Role.METADATA, stands_alone=False, describes_bytes=1000)
OTHER_MAIN = MAIN._replace(sha256="y", history=history("y first"))


def changed(*steps, size=200):
    return READ._replace(sha256=steps[-1].split()[0], size_bytes=size, history=history("x first", *steps))


CASES = {
    "the same bytes": (READ, READ, PROVEN),
    "the same bytes under another name and slot": (READ, READ._replace(path="b", slot=2), PROVEN),
    "a shard with the bytes of another shard": (SHARD, SHARD._replace(path="b", slot=2), None),
    "a shard in a renamed folder": (SHARD, SHARD._replace(path="b"), PROVEN),
    "a raw image renamed as a derived one": (READ, READ._replace(path="uni_a", is_primary=False), None),
    "the same bytes, since rotted": (READ, READ._replace(has_rotted=True), None),
    "the same bytes, since touched": (READ, READ._replace(is_read=False), PRESUMED),
    "it has grown": (READ, changed("y grew"), OUTGROWN),
    "it has been repaired": (READ, changed("y repaired"), OUTGROWN),
    "it has been edited": (READ, changed("y edited"), None),
    "it has been overwritten on storage": (READ, changed("y overwritten"), None),
    "the overwriting was accepted": (READ, changed("y overwritten", "y accepted"), OUTGROWN),
    "it has been edited, and has then grown": (READ, changed("y edited", "z grew"), None),
    "it has grown, and is damaged": (READ, changed("y grew")._replace(is_damaged=True), None),
    "the main file of a longer run": (MAIN, OTHER_MAIN._replace(describes_bytes=2000), SUPERSEDED),
    "the main file of a shorter run": (MAIN, OTHER_MAIN._replace(describes_bytes=500, size_bytes=9), None),
    "another main file of the same run": (MAIN, OTHER_MAIN, DIFFERS),
    "an annotated main file, and a longer run's": (
        MAIN._replace(history=history("w first", "x edited")),
        OTHER_MAIN._replace(describes_bytes=2000, size_bytes=200),
        None,
    ),
    "the side that was accepted": (
        READ._replace(is_disputed=True),
        OTHER_BYTES._replace(history=history("y first", "y accepted")),
        SUPERSEDED,
    ),
    "the whole of a cut file": (CUT, WHOLE, MENDS),
    "the whole of a file that is cut before its metadata": (
        CUT._replace(slot=None, image=None),
        WHOLE,
        MENDS,
    ),
    "a projection of a cut file": (CUT, WHOLE._replace(image=FRAME._replace(size_z=1)), None),
    "a crop of a cut file": (CUT, WHOLE._replace(image=FRAME._replace(size_x=32)), None),
    "a cut file's twin under another name": (CUT, WHOLE._replace(path="b"), None),
    "a cut file's twin that is damaged too": (CUT, WHOLE._replace(is_damaged=True), None),
    "a larger twin of a whole file": (READ._replace(image=FRAME), WHOLE._replace(size_bytes=200), None),
    "an unread copy": (READ, UNREAD, PRESUMED),
    "an unread copy under another name": (READ, UNREAD._replace(path="b", mtime_ns=5), PRESUMED),
    "an unread copy of another size": (READ, UNREAD._replace(size_bytes=99), None),
    "an unread copy that is damaged": (READ, UNREAD._replace(is_damaged=True), None),
    "an unread copy that will never be read": (READ, UNREAD._replace(can_be_read=False), None),
    "an unread image of another slot": (READ, UNREAD._replace(slot=2), None),
    "a copy of an unread file": (UNREAD, READ, PRESUMED),
    "the same, renamed": (UNREAD, READ._replace(path="b"), PRESUMED),
    "the same, with a new name and a new mtime": (UNREAD, READ._replace(path="b", mtime_ns=5), None),
    "other bytes": (READ, OTHER_BYTES, DIFFERS),
    "a processed image of its source's size": (READ, OTHER_BYTES._replace(path="a filtered"), None),
}


@pytest.mark.parametrize("case", CASES)
def test_the_grade_of(case):
    file, candidate, expected = CASES[case]
    assert grade(file, candidate) is expected


@pytest.mark.parametrize(
    ("file", "candidate", "expected"),
    [
        (Holding("a", 1, slot=1), Holding("b", 2, slot=1), True),
        (Holding("a", 1, slot=1), Holding("a", 1, slot=2), False),
        (Holding("a", 1), Holding("a", 2, slot=2), True),
        (Holding("\u00fc", 1), Holding("u\u0308", 2), True),
        (Holding("a", 1, mtime_ns=7), Holding("b", 1, mtime_ns=7), True),
        (Holding("a", 1, mtime_ns=7), Holding("b", 1, mtime_ns=8), False),
    ],
)
def test_a_file_is_known_by_its_slot_or_else_by_its_name_or_its_size_and_mtime(file, candidate, expected):
    assert is_same_file(file, candidate) is expected


def test_the_manual_has_the_codes_table_of_grades():
    manual = (Path(__file__).parents[2] / "docs/copies.md").read_text()
    rows = [f"| `{name}` | {' | '.join(worth)} |" for name, worth in WORTH.items()]
    assert [line for line in manual.splitlines() if line.startswith(tuple(r[:8] for r in rows))] == rows
