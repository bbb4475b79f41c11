"""The copier, beside the usual ways to make a verified copy."""

import os
import random
import shlex
import shutil
import subprocess
import time
from pathlib import Path

from benchmarks.bench import INGESTD, Row, process, scan, side_by_side
from benchmarks.scrubbing import write_large_files

_SUMS = "find . -type f -print0 | xargs -0 sha256sum"
_PEERS = {
    "rsync": f"rsync -a --fsync {{pc}}/ {{copy}} && cd {{pc}} && {_SUMS} >{{copy}}.sums"
    " && cd {copy} && sha256sum --check --quiet {copy}.sums",
    "rclone": "rclone --config '' -q copy {pc} {copy} && rclone --config '' -q check --download {pc} {copy}",
}


def _write_small(folder, count):
    """Notes, tables and screenshots of 1 to 64 KiB, a hundred to a folder."""
    chance = random.Random(1)
    for number in range(count):
        (path := folder / f"{number // 100}/{number}.png").parent.mkdir(exist_ok=True)
        path.write_bytes(chance.randbytes(chance.randrange(1 << 10, 1 << 16)))


def _files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def _forget(folder):
    """A PC's data is not in the server's memory."""
    os.sync()  # also the deletions of the run before
    for path in _files(folder):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _with_storage(site):
    storage = site.add_root("nas", storage=True)
    site.settings["roots"][0]["copy_to"] = "nas"
    site.configure()
    site.catalogue.open()
    return storage


def _ours(bench, root):
    with bench.site(root) as site:
        storage = _with_storage(site)
        _forget(root)
        took = process(*INGESTD, "copy", "--config", site.config).seconds
        assert len(_files(storage)) == len(_files(root))
        return took


def _theirs(bench, root, peer):
    copy = bench.scratch / "copy"
    _forget(root)
    command = _PEERS[peer].format(pc=shlex.quote(str(root)), copy=shlex.quote(str(copy)))
    took = process("sh", "-c", f"{command} && sync --file-system {shlex.quote(str(copy))}").seconds
    shutil.rmtree(copy)
    return took


def _family(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    return [pid, *(one for task in tasks for child in task.read_text().split() for one in _family(child))]


def _field(pid, file, name):
    lines = Path(f"/proc/{pid}/{file}").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith(name)), 0)


def _peak_mib(command):
    """Of all its processes together, with the pages that they share counted once."""
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as copier:
        while copier.poll() is None:
            try:
                peak = max(peak, sum(_field(pid, "smaps_rollup", "Pss:") for pid in _family(copier.pid)))
            except OSError:
                continue  # one has just ended
            time.sleep(0.1)
    assert copier.returncode == 0
    return peak / 1024


def _reads_and_memory(bench, root):
    """All that any process has read from the disk, on the way from an unread PC to "safe to delete"."""
    with bench.site(root) as site:
        _with_storage(site)
        _forget(root)
        before = _field("self", "io", "read_bytes:")
        peak = _peak_mib([*INGESTD, "copy", "--config", site.config])
        scan(site)
        process(*INGESTD, "safe-to-delete", root, "--config", site.config)
        read = _field("self", "io", "read_bytes:") - before
    return read / sum(path.stat().st_blocks * 512 for path in _files(root)), peak


def _compare(bench, work, root, rsync_factor):
    ours, rsync, rclone = side_by_side(
        lambda: _ours(bench, root), *(lambda peer=peer: _theirs(bench, root, peer) for peer in _PEERS)
    )
    for peer, theirs, factor in (("rsync and sha256sum", rsync, rsync_factor), ("rclone", rclone, 1)):
        measured = f"{ours:.1f} s against {theirs:.1f} s: {theirs / ours:.2f}×"
        yield Row(f"Verified copy of {work}", f"{factor}× {peer}", measured, theirs / ours >= factor)
    reads, peak = _reads_and_memory(bench, root)
    measured = f"{reads:.2f} times, {peak:.0f} MiB"
    yield Row(
        "Its reads of each byte, and memory", "2.1 times, 200 MiB", measured, reads <= 2.1 and peak < 200
    )


def copy_large(bench):
    root = bench.input("full-read-lsm-256", write_large_files, 256)
    yield from _compare(bench, "4 LSM files of 512 MiB", root, rsync_factor=2)


def copy_small(bench):
    root = bench.input("other-20000", _write_small, 20_000)
    yield from _compare(bench, "20,000 small files", root, rsync_factor=1)


BENCHMARKS = [copy_large, copy_small]
