import hashlib
import os
import shutil
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from ingestd import config
from ingestd.fixity import full_read, scrub, throttle
from ingestd.samples.luxendo import Run
from ingestd.system.service import Stopped
from ingestd.system.workers import Worker
from tests.support.copies import failing_reads, mirror, rot
from tests.support.reading import flip_bit, zero_from
from tests.support.servers import Share
from tests.support.site import files_opened, lsm


def test_a_flipped_bit_is_found_and_the_pcs_copy_is_no_longer_safe_to_delete(any_site, webhook):
    site = any_site
    site.configure(
        alerts={"urls": [webhook.url], "digest_seconds": 0.1},
        scrub={"after_seconds": 0, "interval_days": 1 / 86_400},
    )
    original = lsm(site.root / "a.lsm")
    copy = site.add_root("storage", storage=True) / "renamed.lsm"
    shutil.copy2(original, copy)
    site.daemon()
    site.until(lambda: site.safe() == ["a.lsm"])
    flip_bit(copy)
    site.until(lambda: "checksum_mismatch" in webhook.text)
    assert (site.states(), site.safe()) == ({"a.lsm": "ok", "renamed.lsm": "broken"}, [])
    assert set(site.column("SELECT sha256 FROM files")) == {hashlib.sha256(original.read_bytes()).hexdigest()}
    flip_bit(copy)
    site.until(lambda: site.safe() == ["a.lsm"])
    assert site.alerts() == ["broken", "repaired"]


def test_what_counts_as_a_copy(any_site):
    site = any_site
    storage, other = site.add_root("storage", storage=True), site.add_root("other")
    shutil.copytree(Run(site.root / "run").write([0]).folder, storage / "2024/run")
    shutil.copy2(lsm(site.root / "elsewhere.lsm"), other)
    os.link(lsm(site.root / "linked.lsm"), storage / "linked.lsm")
    flip_bit(shutil.copy2(lsm(site.root / "miscopied.lsm"), storage / "miscopied.lsm"))
    site.scan()
    assert site.safe() == []
    site.run("scrub", code=1)
    assert site.safe() == ["run"]
    storage.rename(site.folder / "away")
    site.scan()
    assert site.safe() == []


def test_the_same_files_through_two_mounts_are_no_copy(site):
    lsm(site.root / "a.lsm")
    with Share(site.root, site.add_root("storage", storage=True)):
        site.scan()
        assert "2 experiments intact" in site.run("scrub").out
        assert site.safe() == []


def test_wiping_what_is_safe_alerts_nobody_but_losing_the_copy_does(site):
    storage = site.add_root("storage", storage=True)
    for name in ("a.lsm", "b.lsm", "c.lsm"):
        shutil.copy2(lsm(site.root / name), storage)
    site.scan()
    site.run("scrub")
    (site.root / "a.lsm").unlink()
    site.scan()
    assert site.alerts() == []
    (storage / "b.lsm").unlink()
    site.scan()
    assert (site.alerts(), site.safe()) == (["missing"], ["c.lsm"])


def test_an_interrupted_scrub_resumes(site, monkeypatch):
    Run(site.root / "run").write()
    site.scan()
    monkeypatch.setattr(full_read, "_SAVE_SECONDS", 0)
    settings, now, pieces = config.load(site.config), datetime.now(UTC), []

    def consumed(size):
        pieces.append(size)
        if len(pieces) == 4:
            raise Stopped

    scrubber = scrub.Scrubber(
        site.catalogue, scrub.Lane(1), full_read.FullRead(site.catalogue, settings, Worker(), consumed)
    )
    with pytest.raises(Stopped):
        list(scrubber.run(scrub.Schedule(now, now, now)))
    with files_opened(site.root) as opened:
        assert list(map(scrub.complaint, scrubber.run(scrub.Schedule(now, now, now)))) == [None]
    assert (len(opened), site.value("SELECT count(sha256) FROM files")) == (4, 7)


@pytest.mark.parametrize("by", ["command", "daemon"])
def test_several_readers_read_each_file_once(any_site, by):
    site = any_site
    site.configure(scrub={"readers": 3, "after_seconds": 0})
    files = [lsm(site.root / f"{number}.lsm") for number in range(7)]
    site.scan()
    with files_opened(site.root) as opened:
        if by == "daemon":
            daemon = site.daemon()
            site.until(lambda: site.value("SELECT count(scrubbed_at) FROM experiments") == len(files))
            daemon.stop()
        else:
            assert "7 experiments intact" in site.run("scrub").out
    assert sorted(name for name in opened if name.endswith(".lsm")) == [file.name for file in files]
    for file in files[:3]:
        rot(file)
    assert "4 experiments intact, 3 problems" in site.run("scrub", code=1).out


def test_a_reader_that_fails_ends_the_command_with_its_error(site):
    site.configure(scrub={"readers": 2})
    lsm(site.root / "a.lsm")  # its id is 1, which is the second reader's
    site.scan()
    site.sql("ALTER TABLE files RENAME TO others")
    assert "no such table: files" in site.run("scrub", code=2).err


def test_a_second_reader_starts_only_where_one_would_not_keep_up(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4))
    assert [len(scrub.lanes(1, 0, mb)) for mb in (0, 50, 700, 10**9)] == [1, 1, 2, 4]
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert len(scrub.lanes(1, 0, 10**9)) == 8


def test_the_scheduled_scrub_keeps_its_rate_and_yields_to_new_data(monkeypatch):
    pauses, busy = [], iter([True, True, False])
    monkeypatch.setattr(throttle, "pause", pauses.append)
    throttle.Throttle(1, busy.__next__).consumed(5_000_000)
    assert pauses == [pytest.approx(4.9), 0.2, 0.2]


def test_a_copy_that_nobody_can_vouch_for_is_none(any_site):
    site = any_site
    copy = shutil.copy2(lsm(site.root / "a.lsm"), site.add_root("storage", storage=True))
    site.scan()
    site.run("scrub")
    for doubt in ("scanned_at = '2020-01-01 00:00:00'", "unreadable = 'x: Input/output error'"):
        assert site.safe() == ["a.lsm"]
        site.sql(f"UPDATE roots SET {doubt}")
        assert site.safe() == []
        site.scan()
    os.unlink(copy)
    site.run("scrub", code=1)
    assert site.safe() == []


def test_a_folder_that_holds_anything_else_is_not_safe(site):
    shutil.copytree(Run(site.root / "run").write([0]).folder, site.add_root("storage", storage=True) / "run")
    site.scan()
    site.run("scrub")
    assert site.safe() == ["run"]
    lsm(site.root / "run/raw/only.lsm")
    site.scan()
    assert site.safe() == []
    site.run("scrub")
    assert site.safe() == []


def test_wiping_a_safe_folder_file_by_file_alerts_nobody(site):
    site.configure(watch={"grace_seconds": 300})
    lsm(site.root / "stays.lsm")
    made = Run(site.root / "run").write()
    shutil.copytree(made.folder, site.add_root("storage", storage=True) / "copy")
    site.scan()
    site.run("scrub")
    site.daemon()
    made.path(0).unlink()
    site.until(lambda: site.states()["run"] == "arriving")
    shutil.rmtree(made.folder)
    site.until(lambda: site.states()["run"] == "missing")
    assert site.alerts() == []


def test_a_damaged_file_gets_no_first_checksum(site):
    made = Run(site.root / "run").write([0])
    site.scan()
    site.run("scrub")
    path = made.write([1]).path(1)
    whole = shutil.copy2(path, site.folder)
    zero_from(path, 0)
    shutil.copystat(whole, path)
    assert site.scan() == {"run": "broken"}
    site.run("scrub")
    shutil.copy2(whole, path)
    site.scan()
    site.run("scrub")
    assert site.states() == {"run": "ok"}


@pytest.mark.parametrize(("minutes", "is_read"), [(9, False), (11, True)])
def test_the_first_full_read_waits_until_it_has_been_unchanged_for_after_seconds(site, minutes, is_read):
    lsm(site.root / "a.lsm")
    site.scan()
    site.configure(scrub={"after_seconds": 600})
    site.sql(f"UPDATE experiments SET changed_at = '{datetime.now(UTC) - timedelta(minutes=minutes):%F %T}'")
    with closing(scrub.Scrub(site.catalogue, "scope", scrub.Lane(1), config.load(site.config), bool)) as one:
        one.step()
    assert site.value("SELECT count(sha256) FROM files") == is_read


@pytest.mark.parametrize(("days", "is_read"), [(29, False), (31, True)])
def test_the_scheduled_read_comes_again_after_interval_days(site, days, is_read):
    lsm(site.root / "a.lsm")
    site.settle()
    then = f"'{datetime.now(UTC) - timedelta(days):%F %T}.000000'"
    site.sql(f"UPDATE experiments SET scrubbed_at = {then}")
    site.sql(f"UPDATE files SET verified_at = {then}")
    with closing(scrub.Scrub(site.catalogue, "scope", scrub.Lane(1), config.load(site.config), bool)) as one:
        one.step()
    assert site.value(f"SELECT count(*) FROM files WHERE verified_at > {then}") == is_read


def test_a_scrub_reads_only_the_named_roots_and_what_is_older_than_asked(site, storage):
    lsm(site.root / "a.lsm")
    lsm(storage / "b.lsm")
    site.scan()
    site.run("scrub", "nas")
    assert site.column("SELECT path FROM files WHERE sha256 IS NOT NULL") == ["b.lsm"]
    with files_opened(storage) as opened:
        assert "1 experiments intact" in site.run("scrub", "--older-than", 1).out
    assert opened == []


def test_a_copy_that_cannot_be_read_back_excuses_no_loss(site, storage):
    mirror(path := lsm(site.root / "a.lsm"), storage)
    lsm(site.root / "stays.lsm")
    site.settle()
    with failing_reads():
        site.run("scrub", "nas", code=1)
    path.unlink()
    site.scan()
    assert site.alerts() == ["scrub_failed", "missing"]


@pytest.mark.parametrize("by_daemon", [False, True])
def test_a_read_that_failed_is_made_again_long_before_the_next_is_due(site, storage, by_daemon):
    mirror(lsm(site.root / "a.lsm"), storage)
    site.settle()
    with failing_reads():
        site.run("scrub", "nas", code=1)
    assert site.safe() == []
    site.daemon() if by_daemon else site.run("scrub", "--older-than", 7)
    site.until(lambda: site.value("SELECT count(scrub_error) FROM experiments") == 0)
    assert (site.safe(), site.alerts()) == (["a.lsm"], ["scrub_failed"])


def test_an_older_acknowledgement_hides_no_failure_to_read(site, storage):
    made = Run(storage / "run", ("0",)).write(main=False)
    site.settle()
    made.path(2).unlink()
    site.scan()
    site.run("ack", "nas/run")
    with failing_reads():
        site.run("scrub", "nas", code=1)
    assert "1 cannot be read back" in site.run("status", "--check", code=1).out
    site.run("scrub")
    site.run("status", "--check")
