"""What import-linter cannot see."""

import re
from collections import Counter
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


def test_only_a_formats_package_knows_its_names():
    names = r"(?i)luxendo|\bvisor|\.vsr|lux\.h5|main_raw|hdf5|shard_[a-z]|['\"]lsm"
    code = [re.sub(r'(?s)""".*?"""|#[^\n]*', "", path.read_text()) for path in core_files()]
    assert [found for text in code for found in re.findall(names, text)] == []


def core_files():
    return [
        path for folder in ("lifecycle", "catalogue", "decide") for path in (PACKAGE / folder).rglob("*.py")
    ]


def test_no_two_classes_share_a_name():
    names = Counter(
        name for path in PACKAGE.rglob("*.py") for name in re.findall(r"(?m)^class (\w+)", path.read_text())
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_nothing_depends_on_pythons_hash():
    assert files_with(r"(?<![\w.])hash[(,]", ".") == []


def test_stamps_and_marks_stay_what_they_are():
    """If these move, every catalogue's experiments look changed, or like other acquisitions."""
    assert (FileStat("a", 1, 2, 3).stamp, digest(("lsm", 45429.5, None))) == (
        2177342783719105850,
        1624643152438099775,
    )
