import errno
import os
from pathlib import Path

import pytest

from ingestd.watch.finder import Coverage, ExperimentFinder, Tree


@pytest.fixture
def find(tmp_path):
    def find(*paths, **tree):
        for path in paths:
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text("x")
        finder = ExperimentFinder(Tree(tmp_path, **tree))
        found = {listing.path: listing for listing in finder.scan(Coverage())}
        # A reader lists each again, and must see the same, or it would wait for ever.
        assert all(finder.relist(*listing[:3]).stamp == listing.stamp for listing in found.values())
        return {path: [file.path for file in listing.files] for path, listing in found.items()}

    return find


def test_suffixes_in_any_case_and_names_in_any_script(find):
    names = ["~5um.lsm", "A.LSM", "x.mdb/a b.lsm", "é/细胞.Lsm", os.fsdecode(b"caf\xe9.lsm"), "B.LUX.H5"]
    assert set(find(*names, "notes.txt", "a.tif", "S.VSR/info.json")) == {*names, "S.VSR"}


@pytest.mark.parametrize(
    "path",
    [
        "._a.lsm",
        "@eaDir/a.lsm/b.lsm",
        "$RECYCLE.BIN/a.lsm",
        ".snapshot/a.lsm",
        "System Volume Information/a.lsm",
        ".a.lsm.bfmemo",
        "a.lux.h5.tmp",
        "~$a.lsm",
        "a.ome.zarr/raw/a.lux.h5",
        "#recycle/a.vsr/info.json",
    ],
)
def test_litter_is_not_data(find, path):
    assert find(path) == {}


def test_a_roots_own_patterns_and_our_output(find, tmp_path):
    paths = ["Scratch/a.lsm", "x/test_1.lsm", "x/keep.lsm", "out/a.lsm"]
    assert set(find(*paths, ignore=("scratch/", "*/test_*.lsm"), excluded=(str(tmp_path / "out"),))) == {
        "x/keep.lsm"
    }


def test_what_belongs_to_which_experiment(find):
    assert find(
        *("run/raw/s/a.lux.h5", "run/raw/s/a.json", "run/bdv.h5", "run/raw/s/b.lux.h5.part", "run/Thumbs.db"),
        *("run/processed/task/main.lux.h5", "run/overview.lsm", "flat/main.lux.h5", "flat/a.lux.h5"),
        *(
            "lone/a.lux.h5",
            "lone/a.json",
            "lone/b.lux.h5",
            "s.vsr/raw/a.lux.h5",
            "s.vsr/a.lsm",
            "s.vsr/.zattrs",
        ),
    ) == {
        "run": ["bdv.h5", "processed/task/main.lux.h5", "raw/s/a.json", "raw/s/a.lux.h5"],
        "run/overview.lsm": ["overview.lsm"],
        "flat": ["a.lux.h5", "main.lux.h5"],
        "lone/a.lux.h5": ["a.lux.h5", "a.json"],
        "lone/b.lux.h5": ["b.lux.h5"],
        "s.vsr": [".zattrs", "a.lsm", "raw/a.lux.h5"],
    }


def test_a_facilitys_own_folder_named_raw_is_no_experiment(find):
    assert set(find("raw/a.lsm", "raw/run/raw/s/a.lux.h5", "raw/flat/main.lux.h5")) == {
        "raw/a.lsm",
        "raw/run",
        "raw/flat",
    }


def test_a_stray_processed_folder_does_not_swallow_its_neighbours(find):
    assert set(find("processed/p.lux.h5", "a/x.lux.h5", "b/x.lux.h5")) == {".", "a/x.lux.h5", "b/x.lux.h5"}


def test_the_root_can_be_the_experiment(find):
    assert find("raw/s/a.lux.h5") == {".": ["raw/s/a.lux.h5"]}


def test_symbolic_link_loops_end_and_pipes_are_not_opened(find, tmp_path):
    (tmp_path / "loop").symlink_to(tmp_path)
    (tmp_path / "self.lsm").symlink_to("self.lsm")
    (tmp_path / "alias.lsm").symlink_to("a.lsm")
    (tmp_path / "out.lsm").symlink_to(Path(__file__))
    os.mkfifo(tmp_path / "pipe.lsm")
    assert set(find("a.lsm")) == {"a.lsm", "alias.lsm"}


def test_an_unreadable_folder_is_unknown_and_not_empty(find, tmp_path, monkeypatch):
    find("a/x.lsm", "run/raw/s/a.lux.h5", "run/raw/t/a.lux.h5")
    real = os.open

    def failing(path, *arguments, **options):
        if str(path).endswith(("/a", "/t")):
            raise OSError(errno.EIO, "Input/output error")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", failing)
    (run,) = ExperimentFinder(Tree(tmp_path)).scan(coverage := Coverage())
    assert coverage.blind == dict.fromkeys(["a", "run/raw/t"], "Input/output error")
    assert run.unreadable == (("raw/t", "Input/output error"),)


@pytest.mark.parametrize(
    ("path", "is_folder", "scope"),
    [
        ("a/b.lsm", False, "a/b.lsm"),
        ("raw/b.lsm", False, "raw/b.lsm"),
        ("a/notes.txt", False, None),
        ("a/new", True, "a/new"),
        ("known/bdv.h5", False, "known"),
        ("run/raw/s/a.lux.h5", False, "run"),
        ("run/main_raw.lux.h5", False, "run"),
        ("s.vsr/a/b/0", False, "s.vsr"),
        (".snapshot/a.lsm", False, None),
    ],
)
def test_an_event_leads_to_the_smallest_scan(tmp_path, path, is_folder, scope):
    assert ExperimentFinder(Tree(tmp_path)).scope_of(path, is_folder, {"known"}.__contains__) == scope
