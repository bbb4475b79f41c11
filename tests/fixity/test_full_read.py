"""What the full read finds, and what the life cycle makes of it."""

import hashlib
import shutil
from collections import Counter

import pytest
from zarr.codecs import GzipCodec

from ingestd.fixity.files import Files, WantedFile, stat_of
from ingestd.model import Listing
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import FORMATS, acquire, image_in, mirror, punch, shift_times
from tests.support.reading import inspect, patch
from tests.support.servers import free_port
from tests.support.site import files_opened, lsm
from tests.support.waiting import until


def large(folder, format):
    if format == "lsm":
        return Lsm(noise((1, 1, 2, 128, 128), "uint8"), thumbnails=None).write(folder / "a.lsm")
    if format == "luxendo":
        return Run(folder / "run", shape=(8, 64, 64)).write([0, 1]).folder
    return visor.write_sample(folder / "a.vsr", [noise((1, 1, 16, 64, 64))], compressors=None)


def verdicts(site):
    return site.sql("SELECT state, basis FROM experiments ORDER BY id")


@pytest.mark.parametrize("format", FORMATS)
def test_a_verdict_says_what_it_rests_on(any_site, format):
    site, path = any_site, large(any_site.root, format)
    site.scan()
    assert (verdicts(site), "only the structure" in site.run("show", path).out) == (
        [("ok", "structure")],
        True,
    )
    site.run("scrub")
    assert (verdicts(site), "every byte" in site.run("show", path).out) == ([("ok", "every_byte")], True)
    shift_times(path)
    site.scan()
    assert verdicts(site) == [("ok", "structure")]


@pytest.mark.parametrize("format", FORMATS)
def test_a_hole_is_told_once_outlasts_a_touch_and_goes_with_a_new_copy(any_site, format):
    site, whole = any_site, large(any_site.folder, format)
    state = "suspect" if format == "lsm" else "broken"
    punch(path := mirror(whole, site.root))
    assert site.scan() == {path.name: "ok"}
    assert "zeros" in site.run("scrub", code=1).out
    shift_times(path)
    assert (site.scan(), site.alerts()) == ({path.name: state}, [state])
    assert site.column("SELECT code FROM findings") == ["zero_filled"]
    mirror(whole, site.root)
    assert (site.scan(), site.alerts()) == ({path.name: "ok"}, [state, "repaired"])
    assert (site.value("SELECT version FROM experiments"), site.jobs()[-1][1]) == (2, "queued")


def test_identical_copies_with_a_hole_are_one_alert_no_store_and_not_safe(site, storage):
    punch(path := large(site.root, "luxendo"))
    mirror(path, storage)
    site.scan()
    site.drain()
    assert (site.column("SELECT state FROM experiments"), site.alerts()) == (["broken"] * 2, ["broken"])
    assert (site.stores(), site.safe(), "whole copy" in site.run("show", path).out) == ([], [], False)


def test_a_twin_is_named_as_whole_only_once_it_has_been_read(site, storage):
    punch(copy := mirror(path := large(site.root, "luxendo"), storage))
    site.scan()
    site.run("scrub", "nas", code=1)
    assert str(path) not in site.run("show", copy).out.partition("twin")[0]
    site.run("scrub", "scope")
    assert f"the whole copy at {path}" in site.run("show", copy).out
    assert site.problems() == [("nas/run", "copies_differ"), ("nas/run", "zero_filled")]
    assert site.alerts() == ["broken"]


def test_a_hole_under_an_earlier_checksum_is_found_at_the_next_scrub_and_can_be_mended(site):
    whole = large(site.folder, "lsm")
    path = punch(mirror(whole, site.root))
    site.scan()
    # As a release that only hashed has left it.
    digest, when = hashlib.sha256(path.read_bytes()).hexdigest(), "(SELECT checked_at FROM experiments)"
    site.sql(f"UPDATE files SET sha256 = '{digest}', hashed_at = {when}, verified_at = {when}")
    site.sql(
        "INSERT INTO checksums (experiment_id, path, sha256, size_bytes, reason, hashed_at)"
        " SELECT experiment_id, path, sha256, size_bytes, 'first', hashed_at FROM files"
    )
    site.run("scrub", code=1)
    mirror(whole, site.root)
    assert (site.scan(), site.alerts()) == ({"a.lsm": "ok"}, ["suspect", "repaired"])


def test_a_processed_image_that_does_not_decode_is_left_out_of_the_store(site, storage):
    made = Run(site.root / "run").write([0])
    fused = write_image(made.folder / "processed/a.lux.h5", noise((8, 128, 128)), None, compression="gzip")
    punch(fused)
    site.scan()
    site.drain()
    assert (site.states(), site.jobs()) == ({"run": "suspect"}, [("run", "done")])
    assert (
        '"processed/a.lux.h5"'
        in (site.output / site.stores()[0] / "zarr.json").read_text().partition("left_out")[2]
    )
    assert site.value("SELECT count(*) FROM files WHERE sha256 IS NULL") == 0


def compressed(folder, format):
    if format == "lsm":
        return Lsm(noise((1, 1, 3, 128, 128), "uint8"), lzw=True, thumbnails=None).write(folder / "a.lsm")
    if format == "luxendo":
        document = Run(folder, shape=(8, 128, 128)).document(0)
        return write_image(folder / "a.lux.h5", noise((8, 128, 128)), document, compression="gzip")
    return visor.write_sample(folder / "a.vsr", [noise((1, 1, 16, 96, 96))], compressors=GzipCodec())


@pytest.mark.parametrize("format", FORMATS)
def test_what_a_conversion_cannot_decode_becomes_a_finding(site, storage, format):
    path = compressed(site.root, format)
    site.settle()
    image = punch(path)
    # Rot moves no ctime.
    site.sql(f"UPDATE files SET ctime_ns = {image.stat().st_ctime_ns} WHERE path LIKE '%{image.name}'")
    site.drain()
    assert (site.states(), site.stores()) == ({path.name: "broken"}, [])
    assert (f"scope/{path.name}", "pixels_undecodable") in site.problems()
    assert site.alerts().count("broken") == 1 and "job_failed" not in site.alerts()


@pytest.mark.parametrize("format", FORMATS)
def test_what_a_preview_cannot_decode_becomes_a_finding_even_with_no_scrub(site, format):
    site.configure(scrub={"enabled": False}, web={"listen": f"127.0.0.1:{free_port()}"})
    punch(path := compressed(site.root, format))
    assert inspect(path).state == "ok"
    site.daemon()
    site.until(lambda: (f"scope/{path.name}", "pixels_undecodable") in site.problems())


def test_a_growing_runs_files_are_read_as_they_settle_and_not_again(site):
    site.configure(watch={"grace_seconds": 600}, scrub={"after_seconds": 0})
    made = Run(site.root / "run", ("0",), shape=(8, 64, 64)).write([0, 1], main=False)
    whole = shutil.copy2(made.path(1), site.folder)
    punch(made.path(1))  # its copy has paused
    site.daemon()
    site.until(lambda: site.value("SELECT count(sha256) FROM files") == 2)
    assert site.states() == {"run": "arriving"}
    with files_opened(made.folder) as opened:
        shutil.copy2(whole, made.path(1))
        made.write([2])
        site.until(lambda: verdicts(site) == [("ok", "every_byte")])
    assert not [name for name in opened if name.endswith("00000.lux.h5")]
    reasons = Counter(site.column("SELECT reason FROM checksums"))
    assert (site.alerts(), reasons) == ([], {"first": 3, "doubted": 1, "repaired": 1})


def test_a_hole_in_a_growing_run_is_found_again_after_a_touch(site):
    site.configure(watch={"grace_seconds": 600})
    made = Run(site.root / "run", ("0",), shape=(8, 64, 64)).write([0], main=False)
    punch(made.path(0))
    site.daemon()
    for _ in range(2):
        shift_times(made.folder)
        read = f"SELECT count(verified_at) FROM files WHERE mtime_ns = {made.path(0).stat().st_mtime_ns}"
        site.until(lambda read=read: site.value(read))
    made.write_main()
    site.until_states({"run": "broken"})


SABOTAGE = """
import os, sys, time

def on_import(event, arguments):
    if event == "import" and arguments[0] == "ingestd.formats.sweep" and "-c" in sys.orig_argv:
        from ingestd.formats.lsm import zeros

        zeros.check_runs = lambda layout, colours, runs, path: {} if path == "bad.lsm" else ()

sys.addaudithook(on_import)
"""


@pytest.mark.parametrize(
    ("deed", "code"), [("os.kill(os.getpid(), 9)", "reader_crashed"), ("time.sleep(3600)", "reader_timeout")]
)
def test_a_deep_check_that_crashes_or_hangs_does_so_alone(site, deed, code):
    (hook := site.folder / "sitecustomize.py").write_text(SABOTAGE.format(deed))
    large(site.root, "lsm").rename(site.root / "bad.lsm")
    acquire(site.root, "lsm")
    site.scan()
    site.configure(watch={"reader_timeout_seconds": 4})
    assert site.start("scrub", env={"PYTHONPATH": str(hook.parent)}).wait(120) == 1
    assert (site.problems(), site.value("SELECT count(sha256) FROM files")) == ([("scope/bad.lsm", code)], 2)


def test_a_file_that_is_only_touched_meanwhile_is_read_again(tmp_path):
    path, sweeps = lsm(tmp_path / "a.lsm"), []
    stat = stat_of(path.name, path.stat())

    class Touched(Files):
        def sweep(self, wanted, tick):
            sweeps.append(super().sweep(wanted, tick))
            until(lambda: len(sweeps) > 1 or path.chmod(0o600) or path.stat().st_ctime_ns != stat.ctime_ns)
            return sweeps[-1]

    files = Touched(tmp_path, Listing(path.name, "lsm", False, (stat,)))
    reading = files.read(WantedFile(stat, True, False), lambda size=0: None)
    assert (reading.stat, reading.sha256, len(sweeps)) == (stat_of(path.name, path.stat()), sweeps[1][0], 2)


def _gzipped(folder, format):
    if format == "luxendo":
        return write_image(
            folder / "a.lux.h5",
            noise((8, 128, 128)),
            Run(folder, shape=(8, 128, 128)).document(0),
            compression="gzip",
        )
    return visor.write_sample(folder / "a.vsr", [noise((1, 1, 16, 64, 64))], compressors=GzipCodec())


@pytest.mark.parametrize("format", ["luxendo", "visor"])
def test_a_host_that_lacks_the_codec_vouches_for_nothing_and_clears_nothing(site, format, monkeypatch):
    def scrub_without_it(code):
        with monkeypatch.context() as host:
            host.setattr("h5py.h5z.filter_avail", lambda filter: False)
            host.setattr("ingestd.formats.visor.reader._BUILT_IN_CODECS", set())
            host.setattr("ingestd.formats.visor.pixels.unavailable_codecs", lambda array: ["gzip"])
            site.run("scrub", code=code)
        return verdicts(site)

    image = image_in(_gzipped(site.root, format))
    patch(image, image.stat().st_size // 3, b"not deflated" * 8)
    site.scan()
    assert scrub_without_it(0) == [("ok", "structure")]
    site.run("scrub", code=1)
    assert verdicts(site) == scrub_without_it(1) == [("broken", "every_byte")]
    assert site.alerts() == ["broken"]
