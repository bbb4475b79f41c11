"""The running daemon."""

import os
import shutil
import time
from datetime import UTC, datetime
from pathlib import Path

from benchmarks import peers
from benchmarks.bench import PEERS, Row, process, scan, seconds, side_by_side, write_small_files
from ingestd import config
from ingestd.catalogue.db import bulk, tables
from ingestd.catalogue.store import roots
from ingestd.ingest.recorder import RootRecorder
from ingestd.lifecycle.content import looks
from ingestd.model import Sighting, State
from ingestd.samples.luxendo import Run
from ingestd.watch.finder import Coverage, ExperimentFinder, Tree
from tests.support.servers import Share, free_port
from tests.support.site import files_opened, lsm
from tests.support.waiting import until


def _megabytes(pid, field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def _cpu_seconds(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15])) / os.sysconf("SC_CLK_TCK")


def _until_whole(site, count):
    def done():
        time.sleep(0.5)  # asking more often would slow what is measured
        return site.value("SELECT count(*) FROM experiments WHERE state = 'ok'") == count

    until(done, timeout=1200)


def archive(bench):
    root = bench.input("small-200000", write_small_files, 200_000)
    shutil.rmtree(root / "new", ignore_errors=True)
    with bench.site(root) as site:
        site.configure(
            web={"listen": f"127.0.0.1:{free_port()}"}, watch={"settle_seconds": 1}, scrub={"enabled": False}
        )
        daemon = site.daemon()
        took = seconds(lambda: _until_whole(site, 200_000))
        peak = _megabytes(daemon.pid, "VmHWM")
        measured = f"{took:.0f} s; the main process peaks at {peak:.0f} MB"
        yield Row("Daemon's first run on 200,000 small files", "under 200 MB", measured, peak < 200)
        daemon.stop()
        yield from _rescan(site, root)
        yield from _at_rest(site, root)


def _rescan(site, root):
    settings = config.load(site.config)
    recorder = RootRecorder(site.catalogue, roots.Claimed(1, settings.roots[0]), settings)
    scanner = recorder.scanner(recorder.expected(), lambda report: None)
    with files_opened(root) as opened:
        scan(site)
    ours, theirs = side_by_side(
        lambda: seconds(scanner.look_once), lambda: seconds(lambda: peers.bare_walk(root)), runs=5
    )
    measured = f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.1f}×; {len(opened)} files opened"
    yield Row(
        "The daemon's rescan of them",
        "within 2× a bare walk; no file opened",
        measured,
        ours <= 2 * theirs and not opened,
    )
    ours, theirs = side_by_side(lambda: scan(site), lambda: process(*PEERS, "bare_walk", root).seconds)
    measured = f"{ours:.2f} s against {theirs:.2f} s: {ours / theirs:.1f}×"
    yield Row(
        "The same by `ingestd scan`, with start-up and loading the catalogue",
        "within 2× a bare walk",
        measured,
        ours <= 2 * theirs,
    )


def _at_rest(site, root):
    daemon = site.daemon()
    site.until_rescans(1)
    time.sleep(10)
    before = _cpu_seconds(daemon.pid)
    time.sleep(30)
    load, memory = (_cpu_seconds(daemon.pid) - before) / 30, _megabytes(daemon.pid)
    yield Row(
        "Daemon watching them",
        "under 200 MB and 1% CPU",
        f"{memory:.0f} MB, {load:.1%} CPU",
        memory < 200 and load < 0.01,
    )
    sizes = []
    for count in range(200_000, 220_000, 2000):
        write_small_files(root / "new", 2000, count)
        _until_whole(site, count + 2000)
        sizes.append(_megabytes(daemon.pid))
    daemon.stop()
    shutil.rmtree(root / "new")
    measured = f"{sizes[0]:.0f} MB after 2,000, {sizes[4]:.0f} MB after 10,000, {sizes[-1]:.0f} MB at the end"
    yield Row("20,000 more arrive", "memory flat (within 10%)", measured, sizes[-1] < 1.1 * sizes[0])


def _write_links(folder, count, suffix="lsm"):
    """Names as long as people's, 50 to a folder. Only listings are asked of them, so most share an inode."""
    for number in range(count):
        day = folder / f"user {number // 20_000}/2026-03-{number // 50} zebrafish"
        path = day / f"embryo {number} 63x DAPI.{suffix}"
        if number % 50 == 0:
            day.mkdir(parents=True)
            first = path
            path.touch()
        else:
            os.link(first, path)


def _catalogue_as_whole(db, root):
    """Judging a million would take most of an hour, and a resting daemon reads only these rows."""
    now, rows = datetime.now(UTC), bulk.Inserts(tables.experiments)
    for id, listing in enumerate(ExperimentFinder(Tree(root)).scan(Coverage()), start=1):
        row = looks.newcomer(id, 1, Sighting.of(listing), now)
        rows.add(row._replace(state=State.OK, verdict=State.OK, version=1, checked_at=now))
        if id % 10_000 == 0:
            rows.write(db)
    columns = "experiment_id, words, size_z, size_c, size_t, size_p, is_tiled"
    db.exec_driver_sql(f"INSERT INTO profiles ({columns}) SELECT id, '', 1, 1, 1, 1, 0 FROM experiments")


def million(bench):
    root = bench.input("links-1000000", _write_links, 1_000_000)
    with bench.site(root) as site:
        site.configure(web={"listen": f"127.0.0.1:{free_port()}"}, scrub={"enabled": False})
        site.catalogue.open().write(roots.claim, config.load(site.config).roots)
        site.catalogue.write(_catalogue_as_whole, root)
        site.catalogue.write(roots.release)
        daemon = site.daemon()
        until(lambda: site.value("SELECT scanned_at FROM roots"), 600)
        time.sleep(10)
        memory, peak = _megabytes(daemon.pid), _megabytes(daemon.pid, "VmHWM")
        assert site.sql("SELECT state, count(*) FROM experiments GROUP BY state") == [("ok", 1_000_000)]
    measured = f"{memory:.0f} MB; {peak:.0f} MB at the peak"
    yield Row("Daemon watching 1,000,000 files", "under 300 MB", measured, memory < 300)


def million_others(bench):
    root = bench.input("other-links-1000000", _write_links, 1_000_000, "czi")
    with bench.site(root) as site:
        site.configure(web={"listen": f"127.0.0.1:{free_port()}"}, scrub={"enabled": False})
        began, daemon = time.monotonic(), site.daemon()
        until(lambda: time.sleep(1) or site.value("SELECT scanned_at FROM roots"), 900)
        first = time.monotonic() - began
        time.sleep(10)
        memory, peak = _megabytes(daemon.pid), _megabytes(daemon.pid, "VmHWM")
        daemon.stop()
        assert site.value("SELECT count(*) FROM other_files") == 1_000_000
        with files_opened(root) as opened:
            again = scan(site)
    measured = f"{memory:.0f} MB; {peak:.0f} MB at the peak of its first scan, which takes {first:.0f} s"
    yield Row("Daemon watching 1,000,000 other files", "under 300 MB", measured, memory < 300)
    yield Row("Their rescan", "no file opened", f"{again:.0f} s; {len(opened)} files opened", not opened)


def new_data_first(bench):
    root, settle, delays = bench.input("small-50000", write_small_files, 50_000), 1, []
    shutil.rmtree(root / "new", ignore_errors=True)
    with bench.site(root) as site:
        site.configure(watch={"settle_seconds": settle})
        site.daemon()
        until(lambda: site.column("SELECT id FROM experiments LIMIT 1"))
        for number in range(5):
            lsm(root / f"new/{number}.lsm")
            query = (
                f"SELECT id FROM experiments WHERE root_id = 1 AND path = 'new/{number}.lsm' AND version > 0"
            )
            delays.append(seconds(lambda query=query: until(lambda: site.column(query))) - settle)
        left = site.value("SELECT count(*) FROM experiments WHERE state = 'arriving'")
    shutil.rmtree(root / "new")
    measured = f"settle + {max(delays):.2f} s at worst of 5, with {left:,} still waiting"
    yield Row(
        "Last byte to verdict, in a backlog of 50,000",
        "settle + 2 s",
        measured,
        max(delays) <= 2 and left > 0,
    )


def news_from_a_share(bench):
    with bench.site() as site, Share(site.folder / "server", site.root) as share:
        server, settle, delays = share.backing, config.Watch().settle_seconds, {}
        write_small_files(server / "archive", 2000)
        run = Run(server / "ada/2026-03-01/run").write([0])
        lsm(server / "ben/2026-03-01/a.lsm")
        site.daemon()
        until(lambda: site.value("SELECT count(*) FROM experiments WHERE version > 0") == 2002, timeout=600)
        arrivals = {
            "top.lsm": lsm,
            "ben/2026-03-02/slide/b.lsm": lsm,
            "ada/2026-03-01/run": lambda _: run.write([1]),
        }
        for path, write in arrivals.items():
            query = f"SELECT version FROM experiments WHERE path = '{path}' AND version > 0"
            before = site.column(query)
            write(server / path)
            delays[path] = seconds(lambda q=query, old=before: until(lambda: site.column(q) != old, 400))
    lone, tree, time_point = (delay - settle for delay in delays.values())
    yield Row(
        "Last byte to verdict on a share of 2,000 files, with default settings",
        "settle + 20 s",
        f"settle + {lone:.1f} s (a file), {tree:.1f} s (a new folder), {time_point:.1f} s (a time point)",
        max(lone, tree, time_point) <= 20,
    )


BENCHMARKS = [archive, million, million_others, new_data_first, news_from_a_share]
