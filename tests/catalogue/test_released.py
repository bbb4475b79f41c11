"""A catalogue and stores that the released code has made open whole, with no new alert or conversion."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from tests.support.copies import FORMATS, acquire, mirror, remove, rot, shift_times
from tests.support.reading import cut, zero_from
from tests.support.servers import need
from tests.support.site import files_opened, lsm

pytestmark = [pytest.mark.no_catalogue, pytest.mark.xdist_group(__name__)]  # they share a costly fixture

FIRST, SECOND = "94d9196", "c9acb84"  # the releases with the schemas 0002 and 0010
# A process for each line of arguments, with the imports done once.
EACH_COMMAND = """
import json, os, sys
import alembic.command, psycopg, ingestd.cli, ingestd.daemon
assert ingestd.__file__.startswith(os.getcwd())
for line in sys.stdin:
    if not os.fork():
        os.dup2(2, 1)
        sys.argv[1:] = json.loads(line)
        ingestd.cli.main()
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""
KEPT = [
    "SELECT id, root_id, path, state, version, content_sha256 FROM experiments",
    "SELECT id, acknowledged_at, acknowledgement FROM experiments",
    "SELECT experiment_id, path, sha256, found_sha256, hashed_at FROM files",
    "SELECT id, experiment_id, version, state, output_path FROM jobs",
    "SELECT id, experiment_id, kind FROM alerts",
    "SELECT id, experiment_id, code, resolved_at FROM findings",
    "SELECT id, experiment_id, path FROM recordings",
    "SELECT id, experiment_id, kind FROM history",
]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    yield from commands_of(FIRST, tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    yield from commands_of(SECOND, tmp_path_factory.mktemp("released"))


def commands_of(commit, folder):
    command = ["git", "-C", Path(__file__).parents[2], "archive", commit, "ingestd", "migrations"]
    archive = subprocess.run(command, capture_output=True)
    need(archive.returncode == 0, f"the commit {commit} is not in this clone")
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)

    def run(site, *arguments):
        site.settings.pop("alerts", None)  # the tests' usual key there is newer
        site.configure(watch={"workers": 1})
        print(json.dumps([*arguments, "--config", str(site.config)]), file=commands.stdin, flush=True)
        assert commands.stdout.readline() in ("0\n", "1\n"), log.read_text()[-3000:]

    with (
        (log := folder / "log").open("w") as stream,
        subprocess.Popen(
            [sys.executable, "-c", EACH_COMMAND],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stream,
            text=True,
        ) as commands,
    ):
        yield run


def test_released_data_upgrades_whole(any_site, released):
    site = any_site
    site.configure(convert={"output": site.output})
    storage = site.add_root("nas", storage=True)
    made = [acquire(site.root, format) for format in FORMATS]
    wiped, lost, rotten = (
        lsm(site.root / "wiped.lsm"),
        lsm(site.root / "lost.lsm"),
        lsm(storage / "rotten.lsm"),
    )
    cut(lsm(site.root / "cut.lsm"), 0.8)
    zero_from(lsm(site.root / "suspect.lsm", (1, 1, 4, 256, 256), thumbnails=None), 0.5)
    copies = [mirror(path, storage) for path in (*made, wiped)]
    for command in (["scan"], ["scrub"], ["work", "--drain"], ["ack", "cut.lsm", "--note", "aborted"]):
        released(site, *command)
    wiped.unlink()
    lost.unlink()
    rot(rotten)
    for command in (["scrub"], ["scan"]):
        released(site, *command)
    assert site.value("SELECT version_num FROM alembic_version") == "0002"
    before, stores, safe = [sorted(site.sql(query)) for query in KEPT], site.stores(), site.safe_by_view()

    site.run("db", "upgrade")
    assert [sorted(site.sql(query)) for query in KEPT] == before
    pairs = "SELECT min(path) FROM experiments GROUP BY acquisition_id HAVING count(*) = 2"
    assert sorted(site.column(pairs)) == ["a.lsm", "a.vsr", "run", "wiped.lsm"]
    assert (site.safe(), site.safe_by_view(), len(safe)) == (safe, safe, 3)
    with files_opened(site.root) as opened:
        site.scan()
    assert opened == []

    for path in (*made, *copies, site.root / "cut.lsm", site.root / "suspect.lsm", rotten):
        shift_times(path)
    site.settle(scrub_code=1)
    assert ([sorted(site.sql(query)) for query in KEPT], site.safe()) == (before, safe)

    # A new twin of old data gets the old store, and the old checksums still guard.
    mirror(made[1], site.add_root("backup", storage=True))
    rot(copies[0])
    shift_times(copies[0])
    site.settle(scrub_code=1)
    site.drain()
    assert (site.stores(), site.jobs()[-1]) == (stores, ("run", "done"))
    assert ("nas/a.lsm", "checksum_mismatch") in site.problems()


@pytest.mark.parametrize("rebuilt", [True, False], ids=["rebuilt", "upgraded"])
def test_a_released_store_is_shared_only_if_it_has_the_pixels(site, released, rebuilt):
    site.configure(convert={"output": site.output})
    storage = site.add_root("nas", storage=True)
    run, recopied = acquire(site.root, "luxendo"), lsm(site.root / "a.lsm")
    for command in (["scan"], ["work", "--drain"]):  # with no scrub, so nothing has a checksum
        released(site, *command)
    for file in site.folder.glob("catalogue.db*") if rebuilt else ():
        file.unlink()
    shift_times(run)
    mirror(run, storage)
    rot(recopied)
    site.scan()
    site.drain()
    assert site.stores() == ["scope/a.lsm.ome.zarr", "scope/a.lsm.v2.ome.zarr", "scope/run.ome.zarr"]
    assert (site.output / "nas/run.ome.zarr").resolve() == site.output / "scope/run.ome.zarr"


def test_released_copies_that_differ_are_told_without_waiting_for_their_next_scrub(site, released):
    rot(mirror(lsm(site.root / "a.lsm"), site.add_root("nas", storage=True)))
    for command in ("scan", "scrub"):
        released(site, command)
    site.daemon()
    site.until(lambda: site.alerts() == ["suspect"])


def test_a_released_run_whose_stamps_have_no_zone_stays_itself(site, released):
    site.configure(roots=[{"path": site.root, "timezone": "Asia/Tokyo"}])
    made = Run(site.root / "run", started=Lsm.started).write([0])
    released(site, "scan")
    shift_times(made.write([1]).folder)
    assert (site.scan(), site.alerts()) == ({"run": "ok"}, [])


def test_released_stores_stay_and_those_that_are_misplaced_can_be_converted_again(any_site, released):
    site = any_site
    site.configure(convert={"output": site.output})
    mirror(acquire(site.root, "luxendo"), site.add_root("nas", storage=True))
    lsm(site.root / "plain.lsm")
    for command in (["scan"], ["work", "--drain"]):
        released(site, *command)
    before = {file: file.read_bytes() for file in site.output.rglob("*") if file.is_file()}
    assert "2 place or time their images wrongly" in site.run("status").out
    modes = [file.stat().st_mode for file in before]
    (site.root / "plain.lsm").chmod(0o600)
    assert "3 outputs in order" in site.run("scrub").out
    assert [file.stat().st_mode for file in before] == modes
    assert site.value("SELECT count(*) FROM output_images") == 3
    assert "2 stores will be converted again" in site.run("jobs", "reconvert").out
    site.drain()
    new = [site.output / root / "run.v2.ome.zarr" for root in ("scope", "nas")]
    assert new[0].samefile(new[1]) and (new[0] / "OME/source.sha256").exists()
    assert {file: file.read_bytes() for file in before} == before
    assert (site.run("status", "--json").json()["outputs"]["outdated"], site.alerts()) == (0, [])


def test_released_rows_get_their_particulars_in_the_background_with_no_file_opened(
    any_site, released, samples
):
    site = any_site
    for name in ("lsm710-3ch.lsm", "line-scan.lsm"):
        shutil.copy(samples / "lsm" / name, site.root)
    Run(site.root / "run", template=json.loads((samples / "luxendo/muvi-sidecar.json").read_text())).write()
    released(site, "scan")
    (site.root / "line-scan.lsm").unlink()
    released(site, "scan")
    before = [sorted(site.sql(query)) for query in KEPT]
    site.configure(scrub={"enabled": False})
    with files_opened(site.root) as opened:
        site.daemon()
        site.until(lambda: site.value("SELECT count(*) FROM profiles") == 3)
    assert (opened, [sorted(site.sql(query)) for query in KEPT]) == ([], before)
    assert [row["path"] for row in site.run("find", "dapi", "--json").json()] == ["lsm710-3ch.lsm"]
    assert site.value("SELECT count(*) FROM illuminations WHERE wavelength_nm = 405 AND in_use") > 0
    assert site.sql("SELECT DISTINCT serial_number, immersion FROM recordings WHERE time_point = '0'") == [
        ("00000", "glycerol")
    ]
    assert site.value("SELECT emission_min_nm FROM channels WHERE filter = 'LP 505'") == 505


def test_converting_again_never_ends_with_another_misplaced_store(site, released):
    site.configure(convert={"output": site.output})
    made = Run(site.root / "run")
    for time in (0, 1):
        mirror(made.write([time]).folder, storage := site.folder / "nas")
        if time:
            site.add_root("nas", storage=True, path=storage)
        for command in (["scan"], ["work", "--drain"]):
            released(site, *command)
    site.run("jobs", "reconvert", "nas/run")
    site.drain()
    assert (site.output / "nas/run.v2.ome.zarr/OME/source.sha256").exists()
    assert "run.ome.zarr shows an older version" in site.run("jobs", "reconvert").out
    site.drain()
    assert "reconvert" not in site.run("status").out


def test_the_second_release_upgrades_whole_and_nothing_is_told_twice(any_site, second_release):
    site, released = any_site, second_release
    rules = [{"root": "away", "command": ["false", "{input}{output}"]}]
    site.configure(convert={"output": site.output, "max_attempts": 1, "rules": rules})
    storage, away = site.add_root("nas", storage=True), site.add_root("away")
    made = [acquire(site.root, format) for format in FORMATS]
    wiped, lost, differs = (lsm(site.root / f"{name}.lsm") for name in ("wiped", "lost", "differs"))
    half_wiped = Run(site.root / "half").write([0, 1])
    thinned = Run(storage / "thinned", started=Lsm.started).write([0, 1], main=False)
    copies = [mirror(path, storage) for path in (*made, wiped, half_wiped.folder)]
    rot(mirror(differs, storage))
    cut(lsm(site.root / "cut.lsm"), 0.8)
    mirror(site.root / "cut.lsm", storage)
    cut(lsm(site.root / "known.lsm"), 0.8)
    lsm(away / "unconverted.lsm")
    for command in (["scan"], ["scrub"], ["work", "--drain"], ["ack", "known.lsm", "--note", "aborted"]):
        released(site, *command)
    for path in (wiped, lost, half_wiped.path(0), thinned.path(0)):
        remove(path)
    away.rename(site.folder / "unmounted")
    released(site, "scan")
    assert site.value("SELECT version_num FROM alembic_version") == "0010"
    told = {"broken", "suspect", "missing", "job_failed", "offline"}
    assert set(site.alerts()) == told
    kept = [*KEPT, "SELECT * FROM checksums", "SELECT * FROM open_problems", "SELECT * FROM outputs"]
    before, safe = [sorted(site.sql(query), key=str) for query in kept], site.safe_by_view()

    site.run("db", "upgrade")
    assert [sorted(site.sql(query), key=str) for query in kept] == before
    assert (site.safe(), site.safe_by_view(), len(safe)) == (safe, safe, 3)
    assert set(site.column("SELECT kind FROM open_incidents")) == told
    assert "2 wiped" in site.run("status").out

    alerts, jobs = site.alerts(), site.jobs()
    for path in (*made, *site.root.glob("*.lsm"), storage):
        shift_times(path)
    site.settle(scrub_code=1)
    remove(half_wiped.folder)
    site.scan()
    assert (site.alerts(), site.jobs(), site.safe()) == (alerts, jobs, safe)
    rot(copies[0])
    site.settle(scrub_code=1)
    assert site.alerts() == [*alerts, "broken"]


def test_a_wipe_that_the_second_release_excused_by_an_unread_copy_is_a_debt(any_site, second_release):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    original, _ = acquire(site.root, "luxendo"), lsm(site.root / "stays.lsm")
    for command in ("scan", "scrub"):
        second_release(site, command)
    for image in mirror(original, storage, "denoised", keep_times=False).glob("raw/*/*.lux.h5"):
        rot(image)
    second_release(site, "scan")
    remove(original)
    second_release(site, "scan")
    assert site.alerts() == []
    site.settle()
    assert site.alerts() == ["missing"]
