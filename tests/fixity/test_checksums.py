"""Sizes and times only say "look again". The bytes say what changed, and no checksum is forgotten."""

import hashlib
import os
import subprocess

import pytest

from ingestd.samples import lsm_blocks, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.copies import FORMATS, acquire, files, mirror, rot, shift_times
from tests.support.reading import cut, flip_bit, zero_from
from tests.support.site import lsm, run


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def reasons(site):
    return site.column("SELECT reason FROM checksums ORDER BY id")


def restore_by_tar(site, folder):
    """Plain tar cuts mtimes to seconds."""
    subprocess.run(["tar", "cf", site.folder / "backup.tar", "-C", folder, "."], check=True)
    subprocess.run(["tar", "xf", site.folder / "backup.tar", "-C", folder], check=True)


def test_new_times_on_the_same_bytes_are_nothing(site, storage):
    made = [acquire(storage, format) for format in FORMATS]
    site.settle()
    before = site.sql("SELECT * FROM checksums"), site.jobs(), site.sql("SELECT * FROM history")
    for change in (
        shift_times,
        lambda path: files(path)[0].chmod(0o600),
        lambda _: restore_by_tar(site, storage),
    ):
        for path in made:
            change(path)
        site.scan()
        assert "3 experiments intact" in site.run("scrub", "--older-than", 30).out
    assert (site.sql("SELECT * FROM checksums"), site.jobs(), site.sql("SELECT * FROM history")) == before
    assert (site.column("SELECT version FROM experiments"), site.alerts()) == ([1, 1, 1], [])


@pytest.mark.parametrize("format", FORMATS)
def test_rot_shows_through_a_restore_and_stays_until_the_first_bytes_return(site, storage, format):
    path = acquire(storage, format)
    backup = mirror(path, site.folder)
    site.settle()
    first = set(site.column("SELECT sha256 FROM files"))
    rot(path)
    for _ in range(2):
        shift_times(path)
        site.settle(scrub_code=1)
        assert (site.problems(), site.alerts()) == ([(f"nas/{path.name}", "checksum_mismatch")], ["broken"])
    assert set(site.column("SELECT sha256 FROM files")) == first
    mirror(backup, storage, keep_times=False)
    site.settle()
    assert (site.states(), site.alerts()) == ({path.name: "ok"}, ["broken", "repaired"])


def test_a_rotten_restore_of_a_cut_or_lost_file_is_not_called_repaired(site, storage):
    paths = lsm(storage / "cut.lsm"), lsm(storage / "lost.lsm")
    backups = [mirror(path, site.folder) for path in paths]
    site.settle()
    cut(paths[0], 0.5)
    paths[1].unlink()
    site.settle()
    for backup in backups:
        rot(mirror(backup, storage, keep_times=False))
    site.settle(scrub_code=1)
    assert sorted(site.alerts()) == ["broken", "broken", "broken", "missing"]


def test_the_daemon_reads_a_touched_file_again_at_once(site):
    path = lsm(site.root / "a.lsm")
    site.settle()
    site.daemon()  # a first read would wait for ten minutes
    flip_bit(path)
    os.utime(path)
    site.until_states({"a.lsm": "broken"})


def test_accept_takes_the_new_bytes_and_keeps_the_old_checksum(any_site):
    site, path = any_site, lsm(any_site.root / "a.lsm")
    site.settle()
    assert "nothing to accept" in site.run("accept", path, code=2).err
    first = sha256(path)
    flip_bit(path)
    site.settle(scrub_code=1)
    assert sha256(path) in site.run("accept", path).out
    site.settle()
    assert site.sql("SELECT state, version FROM experiments") == [("ok", 2)]
    assert site.sql("SELECT sha256, found_sha256 FROM files") == [(sha256(path), None)]
    assert site.sql("SELECT reason, sha256 FROM checksums ORDER BY id") == [
        ("first", first),
        ("mismatch", sha256(path)),
        ("accepted", sha256(path)),
    ]
    assert [state for _, state in site.jobs()] == ["cancelled", "queued"]


def test_accepting_one_file_of_a_run_accepts_no_other(site):
    made = Run(site.root / "run").write([0])
    site.settle()
    for channel in (0, 1):
        rot(made.path(0, channel))
    site.settle(scrub_code=1)
    site.run("accept", made.path(0, 0))
    assert site.column("SELECT file FROM open_problems") == [str(made.path(0, 1).relative_to(made.folder))]


def test_an_edit_is_a_new_version_and_on_storage_a_warning(site, storage):
    pixels = noise((1, 2, 3, 64, 64), "uint8")
    mirror(path := Lsm(pixels).write(site.root / "a.lsm"), storage)
    site.settle()
    Lsm(pixels, blocks={"events": lsm_blocks.events([(1000.0, 0, "a marker")])}).write(path)
    site.settle()
    assert (site.column("SELECT version FROM experiments ORDER BY root_id"), site.alerts()) == ([2, 1], [])
    mirror(path, storage)
    site.settle(scrub_code=1)
    assert (site.problems(), site.alerts(), site.safe()) == (
        [("nas/a.lsm", "content_edited")],
        ["suspect"],
        [],
    )
    site.run("accept", "nas/a.lsm")
    assert (site.problems(), site.safe()) == ([], ["a.lsm"])
    assert reasons(site) == ["first", "first", "edited", "overwritten", "accepted"]


def test_other_metadata_of_the_same_size_is_an_edit(site):
    pixels = noise((1, 1, 1, 64, 64), "uint8")
    size = Lsm(pixels, name="wrong").write(site.root / "a.lsm").stat().st_size
    site.settle()
    assert Lsm(pixels, name="right").write(site.root / "a.lsm").stat().st_size == size
    site.settle()
    assert (site.sql("SELECT state, version FROM experiments"), reasons(site)) == (
        [("ok", 2)],
        ["first", "edited"],
    )


def test_more_time_points_on_storage_are_no_edit(site, storage):
    frames, made = noise((5, 1, 1, 32, 32), "uint8"), Run(storage / "run")
    for count in (3, 5):
        Lsm(frames[:count]).write(storage / "a.lsm")
        made.write(range(3 * (count > 3), count))
        site.settle()
    assert (site.column("SELECT version FROM experiments"), site.alerts()) == ([2, 2], [])
    assert reasons(site).count("grew") == 2


@pytest.mark.parametrize("format", ["luxendo", "visor"])
def test_a_viewers_file_makes_no_version_but_its_rot_is_seen(site, storage, format):
    settings = acquire(storage, format) / "viewer.settings.xml"
    for text in (None, "<a/>", "<b/>", "<longer/>"):
        if text:
            settings.write_text(text)
            os.utime(settings, (0, len(text) + ord(text[1])))
        site.settle()
    assert (site.value("SELECT version FROM experiments"), len(site.jobs()), site.alerts()) == (1, 1, [])
    flip_bit(settings, 1)
    site.settle(scrub_code=1)
    assert list(site.states().values()) == ["suspect"]
    settings.unlink()
    site.settle()
    assert site.sql("SELECT state, version FROM experiments") == [("ok", 1)]


@pytest.mark.parametrize("format", FORMATS)
def test_a_name_that_is_used_again_loses_an_acquisition_and_says_so(any_site, webhook, format):
    site = any_site
    site.configure(alerts={"urls": [webhook.url]})
    old = acquire(site.root, format)
    site.settle()
    rows = "SELECT (SELECT count(*) FROM recordings WHERE experiment_id = 1), path, sha256 FROM checksums "
    before = site.sql(rows + "WHERE experiment_id = 1 ORDER BY id")
    mirror(acquire(site.folder / "next day", format), site.root)
    site.settle()
    assert site.states() == {old.name: "ok", f"{old.name} (replaced, 1)": "missing"}
    assert site.sql(rows + "WHERE experiment_id = 1 ORDER BY id") == before
    assert (site.alerts(), site.value("SELECT count(DISTINCT acquisition_id) FROM experiments")) == (
        ["missing"],
        2,
    )
    assert f"MISSING: scope/{old.name}\n" in webhook.text
    assert "another acquisition has been saved under its name" in webhook.text


def test_the_daemon_tells_a_rename_over_a_file_from_a_swap(site):
    for name in "abcd":
        lsm(site.root / f"{name}.lsm")
    site.settle()
    ids = dict(site.sql("SELECT path, id FROM experiments"))
    for source, target in ("ax", "ba", "xb", "cd"):
        (site.root / f"{source}.lsm").rename(site.root / f"{target}.lsm")
    site.daemon()
    lost = f"d.lsm (replaced, {ids['d.lsm']})"
    site.until_states({"a.lsm": "ok", "b.lsm": "ok", "d.lsm": "ok", lost: "missing"})
    assert site.alerts() == ["missing"]


def test_a_lost_acquisition_that_is_restored_elsewhere_gets_its_row_back(site):
    backup = mirror(path := lsm(site.root / "a.lsm"), site.folder)
    site.settle()
    lsm(path)
    site.settle()
    mirror(backup, site.root, "restored.lsm")
    site.settle()
    assert site.sql("SELECT path, state FROM experiments WHERE id = 1") == [("restored.lsm", "ok")]
    assert site.alerts() == ["missing", "repaired"]


def test_a_lone_files_checksum_goes_along_into_its_run(site):
    made = Run(site.root)
    path = write_image(site.root / "flat/a.lux.h5", made.pixels(0), made.document(0))
    site.settle()
    rot(path)
    write_links(site.root / "flat/main.lux.h5", {"timepoint_0/channel_0/raw_0/Data": ("a.lux.h5", "Data")})
    site.settle(scrub_code=1)
    assert site.problems() == [("scope/flat", "checksum_mismatch")]


def test_times_stored_under_a_wrong_clock_delay_nothing(site, storage):
    mirror(lsm(site.root / "a.lsm"), storage)
    site.scan()
    site.run("scrub", "nas")
    future = "'2099-01-01 00:00:00.000000'"
    site.sql(f"UPDATE experiments SET changed_at = {future}, scrubbed_at = max(scrubbed_at, {future})")
    site.sql(f"UPDATE files SET verified_at = max(verified_at, {future})")
    site.sql(f"UPDATE jobs SET not_before = {future}, started_at = {future}, attempts = id % 2")
    site.sql(f"UPDATE roots SET owner = 'far/1:1:1', lease_until = {future}")
    site.configure(convert={"workers": 0})
    site.daemon()
    site.until(lambda: site.value(f"SELECT count(*) FROM files WHERE verified_at < {future}") == 2)
    site.drain()
    assert [state for _, state in site.jobs()] == ["done", "done"]


def test_a_first_checksum_counts_although_no_scan_had_seen_a_chmod(site):
    path = lsm(site.root / "a.lsm")
    site.scan()
    path.chmod(0o600)
    site.run("scrub")
    flip_bit(path)
    site.settle(scrub_code=1)
    assert (site.states(), reasons(site)) == ({"a.lsm": "broken"}, ["unchecked", "mismatch"])


def test_a_file_that_is_renamed_inside_its_run_keeps_its_checksum(site):
    made = Run(site.root / "run", ("0",)).write(main=False)
    for time in range(3):
        os.utime(made.path(time), (0, time))
    site.settle()
    rot(made.path(0).parent.rename(made.folder / "raw/renamed"))
    site.settle(scrub_code=1)
    assert site.problems() == [("scope/run", "checksum_mismatch")]


def test_a_main_file_that_follows_its_time_point_is_no_edit(site, storage):
    made = Run(storage / "run").write([0, 1])
    site.settle()
    made.write([2], main=False)
    site.settle()
    made.write_main()
    site.settle()
    assert (site.states(), reasons(site)[-1]) == ({"run": "ok"}, "grew")
    sample = visor.write_sample(storage / "a.vsr", [noise((1, 1, 2, 8, 8))])
    site.settle()
    visor.write_image(sample / "visor_raw_images/slice_2_10x.zarr", noise((1, 1, 2, 8, 8)))
    site.settle()
    selected = [{"name": f"slice_{number}_10x", "channels": ["488"]} for number in (1, 2)]
    visor.write_json(sample / "visor_raw_images/selected.json", selected)
    site.settle()
    assert (site.problems(), reasons(site)[-1]) == ([], "grew")


def test_a_run_that_is_slowly_written_over_a_kept_one_alerts_nobody(site, storage):
    mirror(Run(site.root / "run", sidecars=True).write().folder, storage)
    site.settle()
    new = Run(site.root / "run", sidecars=True, started=Run.started.replace(year=2025))
    for time in range(3):
        new.write([time])
        site.settle()
    assert site.sql("SELECT path, state, acquisition_id FROM experiments WHERE root_id = 1 ORDER BY id") == [
        ("run (replaced, 1)", "missing", 1),
        ("run", "ok", 2),
    ]
    assert (site.alerts(), site.column("SELECT count(*) FROM recordings GROUP BY experiment_id")) == (
        [],
        [6] * 3,
    )


def test_more_lost_images_are_news_however_many_went_before(site, monkeypatch):
    monkeypatch.setattr("ingestd.findings.MAX_FINDINGS_PER_CODE", 1)
    made = Run(site.root / "run", ("0",)).write(main=False)
    for time in (None, 2, 1):
        if time:
            made.path(time).unlink()
        site.scan()
    assert site.alerts() == ["suspect"] * 2


def test_a_suspect_files_first_checksum_is_doubted_and_its_repair_is_a_new_version(site, storage):
    whole = (path := lsm(storage / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None)).read_bytes()
    zero_from(path, 0.5)
    site.settle()
    path.write_bytes(whole)
    site.settle()
    assert reasons(site) == ["doubted", "repaired"]
    assert site.sql("SELECT state, version FROM experiments") == [("ok", 2)]


def test_the_next_read_makes_an_unchecked_checksum_the_first(site):
    path = lsm(site.root / "a.lsm")
    site.scan()
    path.chmod(0o600)
    site.run("scrub")
    site.settle()
    assert reasons(site) == ["unchecked", "first"]


def test_the_return_of_the_first_bytes_gains_a_row_and_loses_none(site):
    path = lsm(site.root / "a.lsm")
    for code in (0, 1, 0):
        site.settle(scrub_code=code)
        flip_bit(path)
    assert (reasons(site), site.value("SELECT version FROM experiments")) == (
        ["first", "mismatch", "first"],
        1,
    )


def test_other_metadata_under_the_same_size_and_mtime_is_a_mismatch(site):
    pixels = noise((1, 1, 1, 64, 64), "uint8")
    for name, code in (("wrong", 0), ("right", 1)):
        os.utime(Lsm(pixels, name=name).write(site.root / "a.lsm"), (1, 1))
        site.settle(scrub_code=code)
    assert (reasons(site), site.problems()) == (["first", "mismatch"], [("scope/a.lsm", "checksum_mismatch")])


def test_an_acknowledgement_ends_no_mismatch(site, storage):
    copy = mirror(lsm(site.root / "a.lsm"), storage)
    site.settle()
    rot(copy)
    site.settle(scrub_code=1)
    site.run("ack", copy)
    run("scrub", "--config", site.config)
    assert site.sql("SELECT state FROM experiments WHERE root_id = 2") == [("broken",)]
    assert site.safe() == site.safe_by_view() == []


@pytest.mark.parametrize("in_transfer", [False, True])
def test_accepting_an_edit_takes_no_rot_along(site, storage, in_transfer):
    mirror(Run(site.root / "run", ("0",), sidecars=True).write().folder, storage)
    kept = Run(storage / "run", ("0",))
    if not in_transfer:
        site.settle()
    rot(kept.path(1))
    site.settle(scrub_code=1)
    sidecar = kept.path(0).with_name("Cam_left_00000.json")
    sidecar.write_text(sidecar.read_text() + " ")
    site.settle(scrub_code=1)
    for named in (kept.folder, sidecar.parent):
        assert "may have rotted" in site.run("accept", named, code=2).err
    site.run("accept", sidecar)
    assert ("nas/run", "copies_differ" if in_transfer else "checksum_mismatch") in site.problems()


def test_a_flood_of_lost_images_is_repaired_only_when_all_are_back(site, monkeypatch):
    monkeypatch.setattr("ingestd.findings.MAX_FINDINGS_PER_CODE", 1)
    made = Run(site.root / "run", ("0",)).write(range(4), main=False)
    site.scan()
    away = [made.path(time).rename(site.folder / str(time)) for time in (1, 2, 3)]
    site.scan()
    assert "2 more of this kind" in site.run("show", "run").out
    for path in away:
        assert site.scan() == {"run": "suspect"}
        path.rename(made.path(int(path.name)))
    assert site.scan() == {"run": "ok"}
