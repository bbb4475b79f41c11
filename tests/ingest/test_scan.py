"""`ingestd scan`: verdicts, versions, moves and disappearances, on both databases."""

import os
import shutil

import pytest
import tifffile

from ingestd.catalogue.db import tables
from ingestd.ingest import once, readers
from ingestd.samples import lsm_tiff, visor
from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.copies import mirror
from tests.support.reading import cut, zero_from
from tests.support.site import files_opened, lsm, run


@pytest.fixture
def site(any_site):
    return any_site


def row_counts(site):
    return {name: site.value(f"SELECT count(*) FROM {name}") for name in tables.metadata.tables}


def snapshot(folder):
    return {path: (path.stat().st_size, path.stat().st_ctime_ns) for path in (folder, *folder.rglob("*"))}


def test_a_second_scan_opens_nothing_adds_nothing_and_neither_writes_to_the_root(site):
    site.configure(roots=[{"path": site.root, "tiff": True}])
    lsm(site.root / "whole.lsm")
    cut(lsm(site.root / "cut.lsm"), 0.5)
    Run(site.root / "run").write()
    visor.write_sample(site.root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    lsm_tiff.write(site.root / "old.tif", noise((1, 8, 8), "uint8"))
    tifffile.imwrite(site.root / "foreign.tif", noise((8, 8)))
    untouched = snapshot(site.root)
    assert site.scan() == {
        "whole.lsm": "ok",
        "cut.lsm": "broken",
        "run": "ok",
        "a.vsr": "ok",
        "old.tif": "ok",
    }
    assert snapshot(site.root) == untouched
    before = row_counts(site)
    with files_opened(site.root) as opened:
        site.scan()
    assert (opened, row_counts(site)) == ([], before)
    with files_opened(site.root) as opened:
        site.run("scan", "--recheck")
    assert "whole.lsm" in opened
    assert row_counts(site) == before


def test_tiffs_are_opened_only_where_a_root_opts_in(site):
    path = lsm_tiff.write(site.root / "old.tif", noise((1, 8, 8), "uint8"))
    assert site.scan() == {}
    site.configure(roots=[{"path": site.root, "tiff": True}])
    assert site.scan() == {"old.tif": "ok"}
    zero_from(path, 0)
    assert site.scan() == {"old.tif": "broken"}


def test_one_more_time_point_opens_only_what_is_new(site):
    experiment = Run(site.root / "run").write()
    site.scan()
    before = set(site.sql("SELECT id, path FROM recordings"))
    experiment.write([3])
    with files_opened(site.root) as opened:
        assert site.scan() == {"run": "ok"}
    assert sorted(map(os.path.basename, opened)) == ["Cam_left_00003.lux.h5"] * 2 + ["main_raw.lux.h5"]
    after = set(site.sql("SELECT id, path FROM recordings"))
    assert (before < after, len(after), site.value("SELECT count(*) FROM links")) == (True, 8, 16)
    assert site.sql("SELECT version, state FROM jobs ORDER BY id") == [(1, "cancelled"), (2, "queued")]


def test_damage_is_alerted_once_and_a_repair_resolves_it(site):
    path = lsm(site.root / "a.lsm")
    whole = path.read_bytes()
    site.scan()
    cut(path, 0.5)
    assert site.scan() == {"a.lsm": "broken"}
    path.chmod(0o600)
    site.scan()
    assert (site.alerts(), site.jobs()) == (["broken"], [("a.lsm", "cancelled")])
    path.write_bytes(whole)
    assert site.scan() == {"a.lsm": "ok"}
    assert (site.alerts(), site.jobs()[1:]) == (["broken", "repaired"], [("a.lsm", "queued")])
    assert site.sql("SELECT code FROM findings WHERE resolved_at IS NOT NULL") == [("file_truncated",)]


def test_zeros_filled_in_under_the_same_mtime_are_a_new_version(site):
    path = lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None)
    whole = path.read_bytes()
    zero_from(path, 0.5)
    os.utime(path, (1, 1))
    assert site.scan() == {"a.lsm": "suspect"}
    site.run("scrub")
    path.write_bytes(whole)
    os.utime(path, (1, 1))
    assert site.scan() == {"a.lsm": "ok"}
    site.run("scrub")
    assert site.sql("SELECT version, state FROM jobs ORDER BY id") == [(1, "cancelled"), (2, "queued")]


def test_a_move_keeps_the_id_the_history_the_checksum_and_the_job(site):
    other = site.add_root("other")
    lsm(site.root / "stays.lsm")
    lsm(site.root / "a.lsm")
    Run(site.root / "run").write()
    site.scan()
    site.run("scrub")
    site.sql("UPDATE jobs SET state = 'done'")
    ids, sums = (
        dict(site.sql("SELECT path, id FROM experiments")),
        set(site.column("SELECT sha256 FROM files")),
    )
    (site.root / "a.lsm").rename(other / "b.lsm")
    shutil.copytree(site.root / "run", site.root / "2024/run")
    shutil.rmtree(site.root / "run")
    assert site.scan() == {"stays.lsm": "ok", "b.lsm": "ok", "2024/run": "ok"}
    moved = dict(site.sql("SELECT path, id FROM experiments"))
    assert (moved["b.lsm"], moved["2024/run"]) == (ids["a.lsm"], ids["run"])
    assert set(site.column("SELECT sha256 FROM files")) == sums
    assert (site.column("SELECT state FROM jobs"), site.alerts()) == (["done"] * 3, [])
    assert [entry["kind"] for entry in site.run("show", "b.lsm", "--json").json()["history"]] == [
        "moved",
        "ok",
    ]


def test_a_deletion_is_missing_and_reversible(site):
    lsm(site.root / "stays.lsm")
    lsm(site.root / "a.lsm")
    site.scan()
    (site.root / "a.lsm").rename(site.folder / "a.lsm")
    assert site.scan()["a.lsm"] == "missing"
    assert site.value("SELECT count(*) FROM recordings") == 2
    (site.folder / "a.lsm").rename(site.root / "a.lsm")
    assert site.scan()["a.lsm"] == "ok"
    assert site.alerts() == ["missing", "repaired"]
    assert [state for path, state in site.jobs() if path == "a.lsm"] == ["cancelled", "queued"]


@pytest.mark.parametrize("deleted", ["a.lsm", "copy.lsm"])
def test_an_older_copy_does_not_hide_a_deletion(site, deleted, monkeypatch):
    def one_by_one(*arguments):
        return ([done] for batch in readers.look_at_all(*arguments) for done in batch)

    monkeypatch.setattr(once, "look_at_all", one_by_one)  # so that one is stored before the other
    shutil.copy2(lsm(site.root / "a.lsm"), site.root / "copy.lsm")
    site.scan()
    (site.root / deleted).unlink()
    assert site.scan() == {"a.lsm": "ok", "copy.lsm": "ok", deleted: "missing"}


@pytest.mark.parametrize("emptied", [True, False], ids=["emptied", "absent"])
def test_a_root_that_is_not_there_is_offline_and_recovers(site, emptied):
    lsm(site.root / "a.lsm")
    site.scan()
    site.root.rename(site.folder / "away")
    if emptied:
        site.root.mkdir()
    assert site.scan() == site.scan() == {"a.lsm": "ok"}
    assert (site.value("SELECT state FROM roots"), site.alerts()) == ("offline", ["offline"])
    (site.folder / "away").rename(site.root)
    site.scan()
    assert (site.value("SELECT state FROM roots"), site.alerts()) == ("online", ["offline", "online"])


def test_a_root_emptied_on_purpose_is_confirmed(site):
    path = lsm(site.root / "a.lsm")
    site.scan()
    path.unlink()
    site.scan()
    site.run("confirm", "scope")
    assert site.scan() == {"a.lsm": "missing"}
    assert site.value("SELECT state FROM roots") == "online"


def test_a_mass_disappearance_is_held_until_it_is_confirmed(site):
    for number in range(25):
        lsm(site.root / f"{'old' if number else 'new'}/{number}.lsm")
    site.scan()
    shutil.rmtree(site.root / "old")
    assert set(site.scan().values()) == set(site.scan().values()) == {"ok"}
    assert site.alerts() == ["held"]
    assert "ingestd confirm scope" in site.run("status").out
    assert "24 experiments are marked missing" in site.run("confirm", "scope").out
    assert (list(site.scan().values()).count("missing"), site.alerts()) == (24, ["held"])


def test_lone_files_become_one_experiment_when_their_main_file_comes(site):
    made = Run(site.root)
    write_image(site.root / "flat/a.lux.h5", made.pixels(0), made.document(0))
    assert site.scan() == {"flat/a.lux.h5": "ok"}
    write_links(site.root / "flat/main.lux.h5", {"timepoint_0/channel_0/raw_0/Data": ("a.lux.h5", "Data")})
    assert (site.scan(), site.alerts()) == ({"flat": "ok"}, [])


def test_two_folders_of_one_name_are_two_roots(site):
    for parent in "ab":
        lsm(site.folder / parent / "data/x.lsm")
        assert run("scan", site.folder / parent / "data", "--db", site.url).code == 0
    assert site.column("SELECT name FROM roots ORDER BY id") == ["data", "data-2"]


def test_rules_say_what_is_converted_and_how_soon(site):
    site.configure(
        convert={"rules": [{"format": "luxendo", "convert": False}, {"root": "scope", "priority": 7}]}
    )
    lsm(site.root / "a.lsm")
    Run(site.root / "run").write([0])
    site.scan()
    assert (site.jobs(), site.sql("SELECT kind, priority FROM jobs")) == (
        [("a.lsm", "queued")],
        [("convert", 7)],
    )


@pytest.mark.parametrize("spoilt", [False, True])
def test_a_copy_and_a_later_deletion_are_a_move_unless_the_copy_is_damaged(site, spoilt):
    site.configure(convert={"rules": [{"root": "scope", "convert": False}]})
    storage = site.add_root("storage")
    lsm(site.root / "stays.lsm")
    original = lsm(site.root / "a.lsm")
    site.scan()
    first = site.value("SELECT id FROM experiments WHERE path = 'a.lsm'")
    copy = shutil.copy(original, storage / "b.lsm")
    zero_from(copy, 0 if spoilt else 1)
    shutil.copystat(original, copy)
    site.scan()
    original.unlink()
    site.scan()
    if spoilt:
        assert (site.states()["b.lsm"], site.alerts()) == ("broken", ["broken", "missing"])
    else:
        assert site.sql("SELECT experiment_id, state FROM jobs") == [(first, "queued")]
        assert (site.states(), site.alerts()) == ({"stays.lsm": "ok", "b.lsm": "ok"}, [])


def test_raw_images_that_go_after_the_verdict_are_missed_although_the_rest_looks_whole(site):
    made = Run(site.root / "run", ("0",)).write(main=False)
    sample = visor.write_sample(site.root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    site.scan()
    made.path(0).rename(made.path(0).with_name("renamed.lux.h5"))
    made.path(2).rename(site.folder / "kept.h5")
    shutil.rmtree(sample / "visor_raw_images")
    assert site.scan() == {"run": "suspect", "a.vsr": "suspect"}
    site.run("scan", "--recheck")
    assert sorted(site.column("SELECT file FROM open_problems WHERE code = 'image_removed'")) == [
        str(made.path(2).relative_to(made.folder)),
        "visor_raw_images/selected.json",
        "visor_raw_images/slice_1_10x.zarr",
    ]
    (site.folder / "kept.h5").rename(made.path(2))
    assert site.scan()["run"] == "ok"


def test_what_a_new_pattern_ignores_alerts_nobody(site):
    lsm(site.root / "scratch/a.lsm")
    site.scan()
    site.configure(roots=[{"path": site.root, "ignore": ["scratch"]}])
    site.scan()
    assert (site.alerts(), site.run("status", "--json").json()["problems"]) == ([], [])


def test_an_experiment_that_cannot_be_listed_is_not_gone(site, monkeypatch):
    Run(site.root / "run").write(main=False)
    site.scan()
    real = os.open

    def failing(path, *arguments, **options):
        if str(path).endswith("/raw"):
            raise OSError(5, "Input/output error")
        return real(path, *arguments, **options)

    monkeypatch.setattr(os, "open", failing)
    assert (site.scan(), site.alerts()) == ({"run": "ok"}, ["unreadable"])


def test_images_that_a_new_pattern_hides_inside_a_run_count_as_gone(site):
    Run(site.root / "run", ("0",)).write(main=False)
    site.scan()
    site.configure(roots=[{"name": "scope", "path": site.root, "ignore": ["*_00002.lux.h5"]}])
    site.scan()
    assert site.problems() == [("scope/run", "image_removed")]


def test_storage_that_has_become_empty_is_offline_though_all_has_a_twin(site, storage):
    mirror(path := lsm(storage / "a.lsm"), site.add_root("backup", storage=True))
    site.settle()
    path.unlink()
    site.scan()
    assert (site.column("SELECT DISTINCT state FROM experiments"), site.alerts()) == (["ok"], ["offline"])


def test_recheck_applies_new_checks_to_old_data(site):
    zero_from(lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None), 0.5)
    site.scan()
    site.sql("DELETE FROM findings")  # as a release left it that had no such check
    site.sql("UPDATE experiments SET state = 'ok', verdict = 'ok'")
    assert site.scan() == {"a.lsm": "ok"}
    site.run("scan", "--recheck")
    assert site.problems() == [("scope/a.lsm", "zero_filled")]
