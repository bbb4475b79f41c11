"""Kills, full disks, absent mounts and changing sources. `INGESTD_KILLS=200` makes the kills a long test."""

import errno
import os
import random
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

from ingestd.samples.luxendo import Run
from ingestd.system import mounts
from ingestd.transfer import folders, writing
from tests.support.copies import FORMATS, acquire, remove
from tests.support.servers import Share, need
from tests.support.site import lsm
from tests.support.trees import checksums, put, tree
from tests.support.waiting import until

KILLS = int(os.environ.get("INGESTD_KILLS", 10))


@contextmanager
def small_disk(point, size):
    need(os.geteuid() == 0, "mounting needs root")
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size},mode=755", "small", point], check=True)
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", point], check=True)


def test_kills_at_random_moments_leave_no_torn_file_and_in_the_end_no_litter(site, nas):
    chance, ever, cut_short = random.Random(1), set(), 0
    site.configure(copier={"streams": 2, "mb_per_second": 40})
    for format in FORMATS:
        acquire(site.root, format)

    def edit(count):
        for number in chance.sample(range(40), count):
            put(site.root / f"{number % 4}/{number}.czi", chance.randbytes(chance.randrange(1 << 20)))
        ever.update(checksums(site.root).items())

    def is_writing():
        return any(name.endswith(".part") for _, _, names in os.walk(nas) for name in names)

    edit(40)
    for _ in range(KILLS):
        held = {sha256 for path, sha256 in checksums(nas).items() if "/.ingestd-" not in path}
        was_writing, copier = is_writing(), site.start("copy")
        for wanted in (False, True)[not was_writing :]:
            while is_writing() is not wanted and copier.poll() is None:
                time.sleep(0.001)
        time.sleep(chance.expovariate(1 / 0.03))
        children = copier.children() if copier.poll() is None else []
        copier.kill()
        cut_short += copier.wait() != 0
        until(lambda children=children: not any(map(is_running, children)))
        named = {path: one for path, one in checksums(nas / "scope").items() if ".ingestd-" not in path}
        assert {one for one in named.items() if "ingestd-replaced" not in one[0]} <= ever
        assert held <= set(named.values())
        edit(6)
    site.run("copy")
    assert [path for path in tree(nas) if ".ingestd-" in path or "aside" in path] == []
    assert (checksums(site.root).items() <= checksums(nas / "scope").items(), cut_short > KILLS / 2) == (
        True,
        True,
    )
    site.scan()
    site.run("safe-to-delete", "scope")
    assert site.alerts() == []


def is_running(pid):
    try:
        with open(f"/proc/{pid}/stat") as status:
            return status.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_a_full_disk_is_told_once_and_the_copy_goes_on_when_there_is_room(any_site, any_nas):
    site, nas = any_site, any_nas
    for name, size in {"small": 1000, "middle": 900_000, "large": 2_000_000}.items():
        put(site.root / name, os.urandom(size))
    with small_disk(nas, "4m"):
        filler = put(nas / "filler", bytes(3_500_000))
        for _ in range(2):
            assert "No space left" in site.run("copy", code=1).out
        assert (set(tree(nas / "scope")), site.alerts()) == ({"small"}, ["copy_stopped"])
        site.run("status", "--check", code=1)
        filler.unlink()
        site.run("copy")
        assert tree(nas / "scope") == tree(site.root)
        site.run("status", "--check")


def test_a_bare_mount_point_is_refused(site, nas):
    put(site.root / "a.czi")
    with small_disk(nas, "4m"):
        site.run("copy")
    for flags in ([], ["--dry-run"]):
        assert "is no longer mounted" in site.run("copy", *flags, code=1).out
    assert (tree(nas), site.alerts()) == ({}, ["copy_stopped"])


def test_so_is_one_that_was_never_seen_mounted_if_fstab_lists_it(site, nas, monkeypatch):
    put(site.root / "a.czi")
    monkeypatch.setattr(
        mounts, "FSTAB", put(site.folder / "fstab", f"# a remark\nnas:/data {nas} nfs nofail 0 0\n")
    )
    assert (f"is not mounted at {nas}" in site.run("copy", code=1).out, tree(nas)) == (True, {})


def test_a_source_that_changes_while_it_is_read_waits_with_its_runs_main_file(site, nas, monkeypatch):
    made, pour = Run(site.root / "run").write([0, 1]), writing._pour

    def meddling(source, *rest):
        if os.path.samestat(os.fstat(source), made.path(1).stat()):
            os.utime(made.path(1), ns=(0, made.path(1).stat().st_mtime_ns + 1))
        return pour(source, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(writing, "_pour", meddling)
        assert "it is still changing" in site.run("copy").out
    lacking = set(tree(made.folder)) ^ set(tree(nas / "scope/run"))
    assert lacking == {str(made.path(1).relative_to(made.folder)), "main_raw.lux.h5", ".ingestd-copying"}
    assert site.scan()["scope/run"] == "arriving"
    site.run("copy")
    assert (tree(nas / "scope/run"), site.scan()["scope/run"], site.alerts()) == (tree(made.folder), "ok", [])


def test_a_file_is_not_opened_before_it_has_settled(site, nas, monkeypatch):
    site.configure(watch={"settle_seconds": 600})
    path, pauses = put(site.root / "a.czi"), []
    monkeypatch.setattr(
        "ingestd.transfer.copier.pause", lambda seconds: pauses.append(seconds) or put(path, "more")
    )
    site.run("copy")
    assert (500 < pauses[0] <= 600, checksums(nas)) == (True, {})


def test_a_copy_that_reads_back_wrong_never_gets_its_name(site, nas, monkeypatch):
    put(site.root / "a.czi")
    monkeypatch.setattr(
        os, "write", lambda descriptor, data, write=os.write: write(descriptor, bytes(len(data)))
    )
    said = site.run("copy", code=1).out
    assert ("gives back other bytes" in said, checksums(nas)) == (True, {})


def test_a_name_that_storage_cannot_hold_is_told_once_and_ends_with_a_rename(site, nas, monkeypatch):
    def as_on_windows(folder, name, new_folder, new_name, rename=writing.rename_if_free):
        if ":" in new_name:
            raise OSError(errno.EINVAL, "Invalid argument")
        rename(folder, name, new_folder, new_name)

    monkeypatch.setattr(writing, "rename_if_free", as_on_windows)
    odd, _ = put(site.root / "12:30.txt"), put(site.root / "plain.txt")
    for _ in range(2):
        assert "12:30.txt: storage cannot hold it under that name" in site.run("copy", code=1).out
    assert (set(tree(nas / "scope")), site.alerts()) == ({"plain.txt"}, ["copy_failed"])
    assert "12:30.txt" in site.run("status", "--check", code=1).out
    odd.rename(site.root / "12.30.txt")
    site.run("copy")
    site.run("status", "--check")


def test_names_that_differ_only_in_case_are_both_kept_on_storage_that_takes_them_for_one(site, nas):
    need(shutil.which("rclone") and os.path.exists("/dev/fuse"), "rclone or FUSE is missing")
    (remote := site.folder / "remote").mkdir()
    put(site.root / "a.txt", "lower")
    put(remote / "scope/A.txt", "the upper")
    options = "--config", os.devnull, "--cache-dir", site.folder / "cache", "--vfs-case-insensitive"
    with subprocess.Popen(["rclone", "mount", *options, remote, nas]) as rclone:
        try:
            until(nas.is_mount)
            assert "in another letter case" in site.run("copy", "--dry-run").out
        finally:
            rclone.terminate()


def test_without_renameat2_a_name_is_still_never_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_renameat2", None)
    put(tmp_path / "new", "new"), put(tmp_path / "old", "old")
    folder = os.open(tmp_path, os.O_RDONLY)
    with pytest.raises(FileExistsError):
        folders.rename_if_free(folder, "new", folder, "old")
    folders.rename_if_free(folder, "new", folder, "free")
    os.close(folder)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "old", "free": "new"}


def test_two_copiers_take_turns(any_site, any_nas):
    site = any_site
    site.configure(copier={"mb_per_second": 4})
    for number in range(8):
        put(site.root / f"{number}.czi", os.urandom(500_000))
    site.scan()
    copiers = [site.start("copy") for _ in range(2)]
    assert [copier.wait(60) for copier in copiers] == [0, 0]
    assert sorted("8 files" in copier.log for copier in copiers) == [False, True]
    assert (tree(any_nas / "scope"), site.alerts()) == (tree(site.root), [])


def test_the_follower_keeps_up_with_a_growing_run_and_a_sleeping_pc_beside_the_daemon(site, nas):
    site.settings["roots"][0]["sleeps"] = True
    site.configure(watch={"settle_seconds": 0.3, "rescan_seconds": 1, "grace_seconds": 600})
    disk = site.folder / "disk"
    with Share(disk, site.root):
        lsm(disk / "a.lsm")
        site.daemon()
        follower = site.start("copy", "--follow")
        made = Run(disk / "run")
        for time_point in range(2):
            image = made.write([time_point], main=False).path(time_point)
            site.until((nas / "scope" / image.relative_to(disk)).exists)
    follower.says("not copied yet")
    made.write_main()
    put(disk / "notes.txt")
    with Share(disk, site.root):
        site.until(lambda: site.column("SELECT 1 FROM safe_to_delete") == [1, 1])
        site.until((nas / "scope/notes.txt").exists)
        site.run("safe-to-delete", "scope")
        assert tree(nas / "scope") == tree(disk)
        remove(disk / "run")
        site.until(lambda: site.states()["run"] == "missing")
        follower.stop()
    assert set(site.alerts()) <= {"offline", "online"}  # a PC must not sleep in the middle of a run
