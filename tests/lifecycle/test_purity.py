"""What import-linter cannot see."""

import re
from pathlib import Path

from ingestd.findings import CODES
from ingestd.model import FileStat, digest

PACKAGE = Path(__file__).parents[2] / "ingestd"


def files_with(pattern, folder):
    return [path.name for path in (PACKAGE / folder).rglob("*.py") if re.search(pattern, path.read_text())]


def test_the_life_cycle_reads_no_clock_and_no_file():
    assert files_with(r"\.now\(|\.today\(|\bopen\(|\bPath\(", "lifecycle") == []


def test_the_catalogue_knows_no_findings_code():
    assert files_with("|".join(CODES), "catalogue") == []


def test_nothing_depends_on_pythons_hash():
    assert files_with(r"(?<![\w.])hash[(,]", ".") == []


def test_stamps_and_marks_stay_what_they_are():
    """If these move, every catalogue's experiments look changed, or like other acquisitions."""
    assert (FileStat("a", 1, 2, 3).stamp, digest(("lsm", 45429.5, None))) == (
        2177342783719105850,
        1624643152438099775,
    )
