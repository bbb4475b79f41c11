"""A checksum vouches only for bytes that came from the disk, under whatever date."""

import errno
import os
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from ingestd.model import size_and_times
from ingestd.system import mounts
from ingestd.system.mounts import Mount
from tests.support.copies import acquire, files, mirror, rot
from tests.support.servers import need
from tests.support.site import lsm
from tests.support.waiting import until

YEAR_1601, YEAR_2500 = -11_644_473_600, 16_725_225_600


def test_a_file_is_synced_before_its_cached_pages_are_dropped_and_it_is_read(site, monkeypatch):
    lsm(site.root / "a.lsm")
    site.scan()
    calls = []
    for name in ("fdatasync", "posix_fadvise", "preadv"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda *given, name=name, real=real: calls.append(name) or real(*given))
    site.run("scrub")
    assert calls[:3] == ["fdatasync", "posix_fadvise", "preadv"]


@pytest.mark.parametrize(
    ("code", "alerts"), [(errno.ENOSPC, ["scrub_failed"]), (errno.EIO, ["scrub_failed"]), (errno.EINVAL, [])]
)
def test_a_copy_that_the_disk_did_not_take_is_no_copy(site, storage, monkeypatch, code, alerts):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    mirror(lsm(site.root / "a.lsm"), storage)
    site.scan()
    site.run("scrub", "scope")
    monkeypatch.setattr(os, "fdatasync", fail)
    site.run("scrub", "nas", code=len(alerts))
    assert (site.alerts(), site.safe()) == (alerts, [] if alerts else ["a.lsm"])


@pytest.fixture
def in_memory():
    """A tmpfs holds any date, as a share can. Most disks' file systems do not."""
    with TemporaryDirectory(dir="/dev/shm") as folder:
        yield Path(folder)


@pytest.mark.parametrize("seconds", [YEAR_1601, YEAR_2500])
def test_any_mtime_gets_a_checksum_that_guards_it(any_site, in_memory, seconds):
    site, storage = any_site, any_site.add_root("nas", storage=True, path=in_memory)
    copies = [mirror(acquire(site.root, format), storage) for format in ("lsm", "luxendo")]
    for file in files(storage):
        os.utime(file, (0, seconds))
    assert copies[0].stat().st_mtime == seconds
    site.settle()
    assert sorted(site.safe()) == sorted(site.safe_by_view()) == ["a.lsm", "run"]
    assert "0 new or changed" in site.run("scan").out
    rot(copies[0])
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/a.lsm", "checksum_mismatch")]


def test_times_beyond_64_bits_are_folded_into_them_and_still_differ():
    far = [seconds * 10**9 + step for seconds in (YEAR_1601, YEAR_2500) for step in (0, 100, 3600 * 10**9)]
    folded = {size_and_times(1, time, 0)[1] for time in far}
    assert (len(folded), all(2**62 < abs(time) < 2**63 for time in folded)) == (len(far), True)
    assert size_and_times(1, -5, 2**63 - 1) == (1, -5, 2**63 - 1)


@pytest.mark.parametrize(
    ("kind", "source", "options", "vouches"),
    [
        ("ext4", "/dev/vda", "rw", True),
        ("nfs4", "nas:/data", "ro", True),
        ("cifs", "//pc/data", "ro,serverino", True),
        ("cifs", "//pc/data", "ro", False),
        ("cifs", "//pc/data", "serverino,nostrictsync", False),
        ("fuseblk", "/dev/sdb1", "rw", True),
        ("fuse.glusterfs", "nas:/data", "rw", True),
        ("fuse.rclone", "remote:", "rw", False),
        ("fuse.sshfs", "nas:/data", "rw", False),
        ("fuse", "s3fs", "rw", False),
        ("9p", "host", "rw", False),
    ],
)
def test_which_mounts_vouch(kind, source, options, vouches):
    assert (Mount(1, "/mnt", kind, source, "/", options).distrust is None) is vouches


def test_a_bindfs_vouches_only_if_the_mount_behind_it_does(monkeypatch):
    kinds = [("/", "ext4", "/dev/vda"), ("/cloud", "fuse.rclone", "remote:")]
    kinds += [("/a", "fuse", "/cloud/data"), ("/b", "fuse.bindfs", "/srv"), ("/c", "fuse", "/c")]
    monkeypatch.setattr(mounts, "table", lambda: [Mount(1, *kind, "/") for kind in kinds])
    assert [bool(mounts.distrust(Path(root))) for root in ("/a", "/b", "/c")] == [True, False, False]


def test_an_rclone_mount_vouches_for_nothing_unless_it_is_trusted(site, storage):
    need(shutil.which("rclone") and os.path.exists("/dev/fuse"), "rclone or FUSE is missing")
    (remote := site.folder / "remote").mkdir()
    mirror(lsm(site.root / "a.lsm"), remote)
    options = "--config", os.devnull, "--cache-dir", site.folder / "cache", "--vfs-cache-mode", "writes"
    with subprocess.Popen(["rclone", "mount", *options, remote, storage]) as rclone:
        try:
            until(storage.is_mount)
            site.settle()
            assert (site.safe("--verify"), site.safe_by_view()) == ([], [])
            for command in (["safe-to-delete", "--why"], ["config", "check"]):
                assert "may answer from a write cache of its own" in site.run(*command).out
            site.settings["roots"][1]["trust_mount"] = True
            site.configure()
            site.scan()
            assert site.safe() == site.safe_by_view() == ["a.lsm"]
        finally:
            rclone.terminate()
