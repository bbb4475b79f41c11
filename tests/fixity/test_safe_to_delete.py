"""The answer is proved when it is asked for, and acting on it alerts nobody."""

import os
import shutil
import unicodedata
from datetime import UTC, datetime, timedelta

import pytest

from ingestd.fixity import files, proof
from ingestd.samples import visor
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import FORMATS, acquire, image_in, mirror, remove, rot
from tests.support.reading import cut, zero_from
from tests.support.servers import Share
from tests.support.site import TINY, lsm


def why_not(site, *flags, code=0):
    (row,) = site.run("safe-to-delete", "--json", "--why", *flags, code=code).json()
    assert row["safe"] is (row["reason"] is None)
    return row["reason"]


@pytest.fixture
def pair(site, storage):
    """A run that is safe to delete, and its copy."""
    copy = mirror(original := acquire(site.root, "luxendo"), storage)
    site.settle()
    assert site.safe() == site.safe_by_view() == ["run"]
    return original, copy


def write(path, text="notes"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def link_back(original, copy):
    image_in(copy).unlink()
    os.link(image_in(original), copy / image_in(original).relative_to(original))


def link_folder(original, copy):
    remove(copy)
    copy.symlink_to(original)


SINCE_THE_SCAN = {
    "the copy is deleted": (lambda original, copy: remove(copy), "is gone"),
    "the copy loses a file": (lambda original, copy: image_in(copy).unlink(), "lacks raw/"),
    "the copy is cut": (
        lambda original, copy: cut(image_in(copy), 0.5),
        "has changed since it was checksummed",
    ),
    "the copy is written to under its mtime": (lambda original, copy: rot(copy), "has changed since"),
    "the original is written to under its mtime": (lambda original, copy: rot(original), "has changed since"),
    "the original gains a file": (lambda original, copy: write(original / "notes.txt"), "has changed since"),
    "the original gains a hidden one": (
        lambda original, copy: write(original / ".notes"),
        "has changed since",
    ),
    "a file becomes a hard link": (link_back, "has changed since"),
    "the copy becomes a link": (link_folder, "symbolic link"),
}


@pytest.mark.parametrize("what", SINCE_THE_SCAN)
def test_both_sides_are_listed_again(site, pair, what):
    lsm(pair[1].parent / "stays.lsm")
    deed, words = SINCE_THE_SCAN[what]
    deed(*pair)
    assert words in why_not(site)


@pytest.mark.parametrize("name", [".notes", "seg.ome.zarr/0/0", "scratch/a.txt", "raw/own.lsm", "a.tmp"])
def test_what_scans_leave_out_needs_a_copy_too(site, storage, pair, name):
    site.configure(roots=[root | {"ignore": ["scratch"]} for root in site.settings["roots"]])
    write(pair[0] / name)
    site.settle()
    site.sql("DELETE FROM experiments WHERE format = 'lsm'")
    assert (site.safe_by_view(), f"lacks {name}" in why_not(site)) == ([], True)
    write(pair[1] / name, "NOTES")
    assert why_not(site).endswith(f"{name} differs")
    write(pair[1] / name)
    assert why_not(site) is None


def test_system_litter_is_exempt_and_storage_may_hold_more(site, pair):
    for name in (".DS_Store", "raw/Thumbs.db", "._main_raw.lux.h5", "@eaDir/x"):
        write(pair[0] / name)
    write(pair[1] / "notes.txt")
    shutil.copy(image_in(pair[1]), pair[1] / "mask.lux.h5")
    site.scan()
    assert site.safe() == site.safe_by_view() == ["run"]


def test_a_viewers_file_counts_until_it_is_copied(any_site):
    site = any_site
    storage = site.add_root("nas", storage=True)
    copy = mirror(original := acquire(site.root, "visor"), storage, "renamed.vsr")
    write(original / "café.xml")
    site.settle()
    assert (site.safe_by_view(), why_not(site)) == ([], f"the copy at {copy} lacks café.xml")
    write(copy / unicodedata.normalize("NFD", "café.xml"))  # as a Mac would
    site.settle()
    assert site.safe() == site.safe_by_view() == ["a.vsr"]


def test_one_hard_link_among_true_copies_is_no_copy(site, pair):
    link_back(*pair)
    site.settle()
    assert (site.safe_by_view(), "the very same file" in why_not(site)) == ([], True)


def test_verify_reads_both_sides_again(site, pair, monkeypatch):
    def sweep(reader, *more, real=files.Files.sweep):
        swept = real(reader, *more)
        return swept._replace(sha256="rot") if reader._root.name == "nas" else swept

    monkeypatch.setattr(files.Files, "sweep", sweep)
    assert why_not(site) is None  # a disk that goes bad moves no time
    assert why_not(site, "--verify").endswith("is broken")
    assert site.alerts() == ["broken"]


def test_verify_needs_no_scrub_before_it(site, storage):
    mirror(lsm(site.root / "a.lsm"), storage)
    site.scan()
    assert "has not been checksummed" in site.run("safe-to-delete", "--why").out
    assert site.safe("--verify") == ["a.lsm"]


def test_an_acknowledged_suspect_with_an_identical_copy_is_safe(site, storage):
    zero_from(path := lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None), 0.5)
    mirror(path, storage)
    site.settle()
    assert (site.safe_by_view(), why_not(site)) == ([], "it is suspect, and nobody has acknowledged that")
    assert "no: it is suspect" in site.run("show", path).out
    site.run("ack", path)
    assert site.safe() == site.safe_by_view() == ["a.lsm"]
    path.unlink()
    site.scan()
    assert site.alerts() == ["suspect"]


@pytest.mark.parametrize(
    ("planned", "minutes_ago", "is_safe"),
    [(48, 31, False), (None, 31, False), (48, 10 * 60, False), (2, 31, True), (48, 90 * 24 * 60, True)],
    ids=["running", "no plan", "a PC in the wrong zone", "finished", "stopped long ago"],
)
def test_a_run_is_not_safe_while_its_next_time_point_is_due(site, storage, planned, minutes_ago, is_safe):
    started = datetime.now(UTC) - timedelta(minutes=minutes_ago)
    mirror(
        Run(site.root / "run", interval_s=1800, planned=planned, started=started).write([0, 1]).folder,
        storage,
    )
    site.settle()
    assert site.safe() == site.safe_by_view() == ["run"] * is_safe
    site.sql("UPDATE experiments SET due_until = '2020-01-01 00:00:00.000000'")
    assert site.safe() == site.safe_by_view() == ["run"]


@pytest.mark.parametrize("root", ["scope", "nas"])
def test_a_root_that_is_away_vouches_for_nothing(site, pair, root):
    (site.folder / root).rename(site.folder / "away")
    (site.folder / root).mkdir()
    assert f"the root {root} is offline" in why_not(site)
    assert "offline" in site.run("safe-to-delete").err
    site.scan()
    assert (site.safe_by_view(), site.alerts()) == ([], ["offline"])


def test_a_filled_mount_point_stays_offline_until_it_is_confirmed(site, storage):
    path = lsm(site.root / "a.lsm")
    with Share(site.folder / "disk", storage):
        mirror(path, storage)
        site.settle()
        assert site.safe() == ["a.lsm"]
    mirror(path, storage)
    assert "no longer mounted" in why_not(site)
    site.settle(scrub_code=1)
    assert (site.safe_by_view(), site.alerts()) == ([], ["offline"])
    (storage / "a.lsm").unlink()
    with Share(site.folder / "another disk", storage):
        mirror(path, storage)
        assert "not as usual" in site.run("scan").out
        site.run("confirm", "nas")
        site.settle()
        assert (site.safe(), site.alerts()) == (["a.lsm"], ["offline", "online"])


def test_a_filled_mount_point_inside_a_root_vouches_for_nothing(site, storage):
    path = lsm(site.root / "a.lsm")
    with Share(site.folder / "disk", storage / "2024"):
        mirror(path, storage / "2024")
        site.settle()
    mirror(path, storage / "2024")
    site.settle()
    assert (site.safe_by_view(), "no longer mounted at 2024" in why_not(site)) == ([], True)
    site.run("confirm", "nas")
    assert site.safe() == ["a.lsm"]


@pytest.mark.parametrize("root", ["scope", "nas"])
def test_a_root_that_has_left_the_config_vouches_for_nothing_and_is_retired(site, pair, root):
    both, state = site.settings["roots"], f"SELECT state FROM roots WHERE name = '{root}'"
    site.configure(roots=[one for one in both if one["name"] != root])
    assert "no longer in the config" in why_not(site)
    site.settle()
    assert (site.value(state), site.safe_by_view()) == ("unwatched", [])
    assert "is retired" in site.run("confirm", root).out
    assert (site.value(state), site.problems(), site.alerts()) == ("retired", [], [])
    site.configure(roots=both)
    site.settle()
    assert (site.safe(), site.alerts()) == (["run"], [])


def test_two_configs_that_share_a_catalogue_leave_each_others_roots_alone(site, storage, pair):
    site.config = site.folder / "second.toml"
    site.configure(roots=[{"path": lsm(site.folder / "other/b.lsm").parent}])
    site.scan()
    assert (site.column("SELECT DISTINCT state FROM roots"), site.safe_by_view()) == (["online"], ["run"])


@pytest.mark.parametrize("format", FORMATS)
def test_wiping_file_by_file_until_the_pc_is_empty_alerts_nobody(site, storage, format):
    copy = mirror(original := acquire(site.root, format), storage)
    site.settle()
    jobs = len(site.jobs())
    image_in(copy).chmod(0o444)
    doomed = sorted((path for path in (original, *original.rglob("*")) if path.is_file()), reverse=True)
    for number, path in enumerate(doomed):
        path.unlink()
        if number % 2 == 0:
            site.scan()
    site.scan()
    shutil.rmtree(original, ignore_errors=True)
    site.scan()
    assert (site.alerts(), site.problems(), len(site.jobs())) == ([], [], jobs)
    assert (site.column("SELECT DISTINCT state FROM roots"), site.safe()) == (["online"], [])


def test_the_daemon_keeps_quiet_when_the_pc_is_emptied_but_not_about_what_had_no_copy(site, storage, pair):
    only = lsm(site.root / "only.lsm")
    site.daemon()
    site.until(lambda: site.states().get("only.lsm") == "ok")
    remove(pair[0])
    site.until(lambda: "missing" in site.column("SELECT state FROM experiments"))
    assert site.alerts() == []
    only.unlink()
    site.until(lambda: site.alerts() == ["offline"])
    lsm(site.root / "next.lsm")
    site.until(lambda: site.alerts() == ["offline", "online", "missing"])


def test_a_wipe_that_takes_a_file_with_no_copy_is_told(site, storage):
    made = Run(site.root / "run").write([0, 1])
    mirror(made.folder, storage)
    made.write([2])
    site.settle()
    assert site.problems() == [("nas/run", "copy_incomplete")]
    made.path(2).unlink()
    site.scan()
    assert site.alerts() == ["suspect", "broken"]


def test_a_folder_is_no_safer_than_the_experiments_inside_it(site, storage):
    made = Run(site.root / "run").write([0])
    Run(made.folder / "second", interval_s=1800, planned=48, started=datetime.now(UTC)).write([0])
    mirror(made.folder, storage)
    site.settle()
    assert "it holds run/second, and its next time point" in why_not(site, "scope/run", code=1)
    site.sql("UPDATE experiments SET due_until = NULL")
    assert sorted(site.safe()) == ["run", "run/second"]


def test_verify_sees_through_a_chmod_on_storage(site, pair):
    image_in(pair[1]).chmod(0o444)
    assert (site.safe(), site.safe("--verify")) == ([], ["run"])


def test_what_changes_during_a_long_verification_is_not_listed(site, storage, monkeypatch):
    for name in ("a.lsm", "b.lsm", "c.lsm"):
        mirror(lsm(site.root / name), storage)
    site.settle()
    read_again, batches = proof.Prover._read_again, []

    def while_the_last_is_read(prover, ids):
        read_again(prover, ids)
        batches.append(site.value(f"SELECT path FROM experiments WHERE id = {ids[0]}"))
        if len(batches) == 3:
            lsm(site.root / batches[0])
            (storage / batches[1]).unlink()

    monkeypatch.setattr(proof, "_AT_ONCE", 1)
    monkeypatch.setattr(proof.Prover, "_read_again", while_the_last_is_read)
    assert site.safe("--verify") == batches[2:] != []


def test_a_named_experiment_that_is_not_safe_fails_the_command(site, storage):
    kept, alone = lsm(site.root / "a.lsm"), lsm(site.root / "b.lsm")
    mirror(kept, storage)
    site.settle()
    site.run("safe-to-delete")
    site.run("safe-to-delete", kept)
    for arguments in ([alone], [kept, alone], [kept, "--root", "nas"], [alone, "--json"]):
        site.run("safe-to-delete", *arguments, code=1)


@pytest.mark.parametrize("word", ["a.lsm", "1", "scope/a.lsm"])
def test_a_word_that_names_something_on_disk_means_nothing_else(site, storage, word, monkeypatch):
    kept = lsm(site.root / "a.lsm")
    site.scan()
    shutil.copy2(kept, storage / "b.lsm")
    site.settle()
    (site.root / "new").mkdir()
    monkeypatch.chdir(site.root / "new")
    site.run("safe-to-delete", word)
    (site.root / "new" / word).mkdir(parents=True)
    (site.root / "new" / word / "notes.txt").write_text("with no copy")
    assert f"scope/new/{word} is NOT safe" in site.run("safe-to-delete", word, code=1).out


def test_what_did_not_arrive_on_a_new_disk_is_missed_after_confirm(site, storage):
    with Share(site.folder / "disk", storage):
        kept, _ = lsm(storage / "a.lsm"), lsm(storage / "b.lsm")
        site.settle()
    with Share(site.folder / "another disk", storage):
        mirror(site.folder / "disk" / kept.name, storage)
        site.scan()
        assert "0 experiments are marked missing" in site.run("confirm", "nas").out
        assert site.scan() == {"a.lsm": "ok", "b.lsm": "missing"}
    assert site.alerts() == ["offline", "online", "missing"]


def test_a_name_does_not_mean_the_folder_that_one_stands_in(site, storage, monkeypatch):
    mirror(run := acquire(site.root, "luxendo"), storage)
    lsm(site.root / "only.lsm")
    site.settle()
    monkeypatch.chdir(run)
    site.run("safe-to-delete", "scope/only.lsm", code=1)
    site.run("safe-to-delete", "raw")


def test_a_visor_sample_is_not_safe_between_two_slices(site, storage):
    site.configure(watch={"grace_seconds": 300})
    pixels, now = noise((1, 1, 16, 32, 32)), datetime.now(UTC).isoformat()
    mirror(sample := visor.write_sample(site.root / "a.vsr", [pixels], created=now), storage)
    site.settle()
    visor.write_image(sample / "visor_raw_images/slice_2_10x.zarr", pixels, created=now)
    mirror(sample, storage)
    site.settle()
    assert (site.problems(), site.safe(), site.safe_by_view()) == ([], [], [])
    assert "next time point or slice may come" in why_not(site)


def test_wiping_a_lone_image_that_is_kept_under_another_name_alerts_nobody(site, storage):
    made = Run(site.folder)
    for path in (site.root / "a.lux.h5", storage / "b.lux.h5"):
        write_image(path, made.pixels(0), made.document(0), sidecar=True)
    site.settle()
    assert site.safe() == ["a.lux.h5"]
    for name in ("a.json", "a.lux.h5"):
        (site.root / name).unlink()
        site.settle()
    assert (site.states()["a.lux.h5"], site.alerts(), site.problems()) == ("missing", [], [])


def test_verify_finds_rot_in_the_original_too(site, storage, monkeypatch):
    def sweep(reader, *more, real=files.Files.sweep):
        swept = real(reader, *more)
        return swept._replace(sha256="rot") if reader._root.name == "scope" else swept

    mirror(lsm(site.root / "a.lsm"), storage)
    site.settle()
    monkeypatch.setattr(files.Files, "sweep", sweep)
    assert (why_not(site), why_not(site, "--verify")) == (None, "it is broken")


def test_nothing_on_storage_is_safe_however_many_copies_it_has(site, storage):
    mirror(path := lsm(storage / "a.lsm"), site.add_root("backup", storage=True))
    site.settle()
    assert site.safe() == site.safe_by_view() == []
    assert "it lies on storage" in site.run("safe-to-delete", path, "--why", code=1).out


def test_a_root_that_is_storage_no_more_vouches_for_nothing_even_before_a_scan(site, storage):
    mirror(lsm(site.root / "a.lsm"), storage)
    site.settle()
    assert site.safe() == ["a.lsm"]
    site.configure(roots=[root | {"storage": False} for root in site.settings["roots"]])
    assert site.safe() == []
    site.scan()
    assert site.safe() == site.safe_by_view() == []


@pytest.mark.parametrize("root", ["scope", "nas"])
def test_either_roots_stale_scan_is_enough_for_a_no(site, storage, root):
    mirror(lsm(site.root / "a.lsm"), storage)
    site.settle()
    then = datetime.now(UTC) - timedelta(hours=25)
    site.sql(f"UPDATE roots SET scanned_at = '{then:%F %T}' WHERE name = '{root}'")
    assert why_not(site) == f"the root {root} has not been scanned within the last day"
    assert site.safe_by_view() == []


def test_a_lone_images_sidecar_needs_a_copy_too(site, storage):
    made = Run(site.folder)
    mirror(write_image(site.root / "a.lux.h5", made.pixels(0), made.document(0), sidecar=True), storage)
    site.settle()
    assert (site.safe_by_view(), why_not(site).endswith("lacks a.json")) == ([], True)
    mirror(site.root / "a.json", storage)
    site.settle()
    assert site.safe() == site.safe_by_view() == ["a.lux.h5"]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_a_hidden_file_is_no_copy_of_it(site, storage, link):
    copy = mirror(original := acquire(site.root, "luxendo"), storage)
    (original / ".notes").write_text("embryo 3")
    link(original / ".notes", copy / ".notes")
    site.settle()
    assert ".notes" in why_not(site)


def test_a_second_copy_on_storage_vouches_where_the_first_is_bad(site, storage):
    path, backup = lsm(site.root / "a.lsm"), site.add_root("backup", storage=True)
    first, _ = mirror(path, storage), mirror(path, backup)
    site.settle()
    rot(first)
    assert [row["copy_root"] for row in site.run("safe-to-delete", "--json").json()] == ["backup"]


def test_asking_changes_nothing_on_either_side(site, storage):
    def entries():
        return {path: path.stat().st_ctime_ns for top in (site.root, storage) for path in top.rglob("*")}

    mirror(acquire(site.root, "luxendo"), storage)
    site.settle()
    before = entries()
    assert (site.safe("--verify"), entries()) == (["run"], before)


def test_wiping_more_than_twenty_at_once_holds_nothing(site, storage):
    paths = [lsm(site.root / f"{number}.lsm", TINY) for number in range(21)]
    for path in paths:
        mirror(path, storage)
    site.settle()
    for name in site.safe():
        (site.root / name).unlink()
    site.scan()
    assert site.column("SELECT state FROM experiments WHERE root_id = 1") == ["missing"] * 21
    assert (site.alerts(), site.run("status", "--json").json()["attention"]) == ([], {})


def test_the_root_says_which_of_two_namesakes_is_meant_unless_one_lies_at_hand(site, storage, monkeypatch):
    mirror(lsm(site.root / "a.lsm", TINY), storage)
    site.settle()
    assert site.safe("--root", "scope", "a.lsm") == ["a.lsm"]
    monkeypatch.chdir(storage)
    site.run("safe-to-delete", "--root", "scope", "a.lsm", code=1)
