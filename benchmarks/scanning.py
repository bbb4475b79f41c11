"""Reading and cataloguing."""

import logging
import os
import signal
import subprocess
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import tifffile

from benchmarks.bench import (
    INGESTD,
    PEERS,
    SAMPLES,
    Row,
    databases,
    long_run,
    process,
    scan,
    seconds,
    side_by_side,
    write_real_copies,
    write_small_files,
)
from benchmarks.converting import write_stack
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from tests.support.reading import inspect
from tests.support.site import files_opened
from tests.support.waiting import until


def lsm_files(bench):
    for name, line_scans, target in (("real", True, 5), ("real-frames", False, 10)):
        root = bench.input(name, write_real_copies, 3000, line_scans)
        ours, theirs = bench.first_scan(root), process(*PEERS, "tifffile_loop", root).seconds
        work = "Scan of 3,000 real LSM files" + ", with no line scan" * (not line_scans)
        measured = f"{ours:.1f} s against {theirs:.1f} s: {theirs / ours:.1f}×"
        yield Row(work, f"{target}× a tifffile loop", measured, theirs / ours >= target)


def _write_planes(folder, count):
    Lsm(noise((count // 10, 2, 10, 16, 16), "uint8")).write(folder / "a.lsm")


def directories(bench):
    path = bench.input("planes-10000", _write_planes, 10_000) / "a.lsm"

    logging.getLogger("tifffile").disabled = True

    def series():
        with tifffile.TiffFile(path) as tiff:
            assert tiff.series[0].shape

    assert inspect(path).state == "ok"
    ours, theirs = side_by_side(lambda: seconds(lambda: inspect(path)), lambda: seconds(series), runs=5)
    yield Row(
        "An LSM file of 20,000 directories",
        "faster than tifffile",
        f"{ours:.2f} s against {theirs:.2f} s",
        ours < theirs,
    )


def _write_long_run(folder, times):
    long_run(folder / "run").write(range(times))


def luxendo(bench):
    root = bench.input("long-run-1000", _write_long_run, 1000)
    run = long_run(root / "run")
    ours, theirs = side_by_side(
        lambda: bench.first_scan(root), lambda: process(*PEERS, "h5py_loop", run.folder).seconds
    )
    with bench.site(root) as site:
        with files_opened(root) as opened:
            scan(site)
        work, most = "First scan of a 4,000-file Luxendo run", max(Counter(opened).values())
        yield Row(work, "each image opened once", f"{len(opened):,} opens of 4,001 files", most == 1)
        measured = f"{ours:.1f} s against {theirs:.1f} s: {ours / theirs:.1f}×"
        yield Row(work, "1.5× an h5py loop's time", measured, ours <= 1.5 * theirs)
        before = set(site.sql("SELECT id, digest FROM recordings"))
        with _growing(run, 1000):
            run.write([1000])
            with files_opened(root) as opened:
                took = scan(site)
        rewritten = len(before - set(site.sql("SELECT id, digest FROM recordings")))
        measured = f"{len(opened)} opens, {rewritten} rewritten, {took:.1f} s"
        yield Row(
            "One more time point in it, by `ingestd scan`",
            "4 new files and the main file opened; no recording rewritten",
            measured,
            (len(opened), rewritten) == (5, 0),
        )


@contextmanager
def _growing(run, times):
    """What is added to a kept input goes again."""
    try:
        yield
    finally:
        for path in run.folder.glob("raw/*/*.lux.h5"):
            if int(path.name.removesuffix(".lux.h5").rpartition("_")[2]) >= times:
                path.unlink()
        run.write_main()


def _time_point_in_the_daemon(bench, times, runs):
    """From its last byte to the verdict, less the settling."""
    root, settle = bench.input(f"long-run-{times}", _write_long_run, times), 0.2
    run = long_run(root / "run")
    with bench.site(root) as site, _growing(run, times):
        site.configure(watch={"settle_seconds": settle}, scrub={"enabled": False})
        scan(site)
        daemon = site.daemon()
        site.until_rescans(1)

        def one_more():
            version = site.value("SELECT version FROM experiments")
            judged = f"SELECT id FROM experiments WHERE state = 'ok' AND version > {version}"
            daemon.send_signal(signal.SIGSTOP)  # our own writing takes seconds
            run.write([times + version - 1])
            daemon.send_signal(signal.SIGCONT)
            return seconds(lambda: until(lambda: site.column(judged), 600)) - settle

        (took,) = side_by_side(one_more, runs=runs)
        daemon.stop()
    return took


def _time_point_with_no_main_file(bench):
    """As at a microscope, which writes that last. So the end is its rows, and not a verdict."""
    root, settle = bench.input("long-run-1000", _write_long_run, 1000), 0.2
    run = long_run(root / "run")
    with bench.site(root) as site, _growing(run, 1000):
        (run.folder / "main_raw.lux.h5").unlink()
        site.configure(watch={"settle_seconds": settle}, scrub={"enabled": False})
        scan(site)
        daemon = site.daemon()
        site.until_rescans(1)

        def one_more():
            count = site.value("SELECT images FROM runs")
            run.write([count // 4], main=False)
            stored = f"SELECT images FROM runs WHERE images = {count + 4}"
            return seconds(lambda: until(lambda: site.column(stored), 600)) - settle

        (took,) = side_by_side(one_more, runs=5)
        daemon.stop()
    return took


def time_point(bench):
    short = _time_point_in_the_daemon(bench, 1000, runs=3)
    yield Row("One more time point in the daemon, at 4,000 files", "0.5 s", f"{short:.1f} s", short <= 0.5)
    long = _time_point_in_the_daemon(bench, 10_000, runs=1)
    yield Row(
        "The same at 40,000 files", "twice that", f"{long:.1f} s: {long / short:.1f}×", long <= 2 * short
    )
    live = _time_point_with_no_main_file(bench)
    yield Row("The same at 4,000 files, before there is a main file", "0.5 s", f"{live:.2f} s", live <= 0.5)


def slow_share(bench):
    shim = bench.scratch / "delay.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", shim, Path(__file__).with_name("slow_share.c")], check=True
    )
    delayed = {"LD_PRELOAD": str(shim)}  # for paths that hold "slow-share"
    root = bench.input("slow-share-real", write_real_copies, 600)
    ours, theirs = (
        bench.first_scan(root, env=delayed),
        process(*PEERS, "serial_inspection", root, env=delayed).seconds,
    )
    measured = f"{ours:.1f} s against {theirs:.0f} s: {theirs / ours:.1f}×"
    yield Row(
        "10 ms a call: first scan of 600 real LSM files", "8× a serial one", measured, theirs / ours >= 8
    )
    root = bench.input("slow-share-run", _write_long_run, 1000)
    part = bench.input("slow-share-short-run", _write_long_run, 50)  # the whole would take half an hour
    ours, theirs = (
        bench.first_scan(root, env=delayed),
        20 * process(*PEERS, "serial_run", part, env=delayed).seconds,
    )
    measured = f"{ours:.1f} s against {theirs:.0f} s: {theirs / ours:.1f}×"
    yield Row(
        "10 ms a call: first scan of the 4,000-file run", "8× a serial one", measured, theirs / ours >= 8
    )
    root = bench.input("slow-share-small", write_small_files, 4000)
    with bench.site(root) as site:
        scan(site)
        ours, theirs = scan(site, delayed), process(*PEERS, "bare_walk", root, env=delayed).seconds
    measured = f"{ours:.1f} s against {theirs:.0f} s: {theirs / ours:.1f}×"
    yield Row("10 ms a call: rescan of 4,000 files", "8× a serial walk", measured, theirs / ours >= 8)


def bytes_read(bench):
    def read_so_far():
        return int(Path("/proc/self/io").read_text().split()[1])

    def write(folder):
        Lsm(noise((20, 2, 25, 512, 512), "uint8")).write(folder / "a.lsm")
        visor.write_sample(folder / "a.vsr", [noise((2, 2, 128, 512, 512))])

    large = bench.input("large", write)
    shares = {}
    for name, path in {
        "LSM": large / "a.lsm",
        "Luxendo": bench.input("1-gib", write_stack, 128) / "a.lux.h5",
        "VISoR": large / "a.vsr",
    }.items():
        assert inspect(path).state == "ok"  # and the imports are done
        before = read_so_far()
        inspect(path)
        shares[name] = (read_so_far() - before) / sum(
            os.path.getsize(file) for file in [path, *path.rglob("*")]
        )
    measured = ", ".join(f"{name} {share:.3%}" for name, share in shares.items())
    yield Row("Quick check of a large experiment", "reads under 1%", measured, max(shares.values()) < 0.01)


def scaling(bench):
    inputs = {
        "files": [bench.input(f"small-{count}", write_small_files, count) for count in (2000, 20_000)],
        "planes": [bench.input(f"planes-{count}", _write_planes, count) for count in (10_000, 100_000)],
    }
    for database, server in databases():
        for what, roots in inputs.items():
            small, large = (bench.first_scan(root, server) for root in roots)
            measured = f"{small:.1f} s, then {large:.1f} s: {large / small:.1f}×"
            yield Row(
                f"Ten times the {what}, on {database}", "at most 12× the time", measured, large / small <= 12
            )


def twins(bench):
    def scan_and_scrub(root, server, acquisitions):
        with bench.site(root, server) as site:
            took = scan(site), process(*INGESTD, "scrub", "--config", site.config).seconds
            assert site.value("SELECT count(DISTINCT acquisition_id) FROM experiments") == acquisitions
            return took

    same, others = (
        bench.input(f"twins-{flag}", write_small_files, 10_000, 0, flag) for flag in (True, False)
    )
    for database, server in databases():
        ours, theirs = scan_and_scrub(same, server, 1), scan_and_scrub(others, server, 10_000)
        measured = f"scan {ours[0]:.1f} s against {theirs[0]:.1f} s; "
        measured += f"scrub {ours[1]:.0f} s against {theirs[1]:.0f} s"
        met = sum(ours) <= 1.1 * sum(theirs)
        yield Row(
            f"10,000 twins of one acquisition, on {database}", "as 10,000 others, within 10%", measured, met
        )


def start_up(_bench):
    for work, target, arguments in (
        ("`ingestd --help`", 0.3, ["--help"]),
        ("`ingestd check` of one LSM file", 0.7, ["check", SAMPLES / "lsm/lsm710-3ch.lsm"]),
    ):
        (took,) = side_by_side(lambda arguments=arguments: process(*INGESTD, *arguments).seconds, runs=9)
        yield Row(work, f"{target} s", f"{took:.2f} s", took <= target)


BENCHMARKS = [lsm_files, directories, luxendo, time_point, slow_share, bytes_read, scaling, twins, start_up]
