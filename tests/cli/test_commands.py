import csv
import io
import os
import pty
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime

import pytest
import tifffile

from ingestd.config import Config
from ingestd.decide import readings
from ingestd.lifecycle.facts import Context
from ingestd.samples import lsm_tiff
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import cut, zero_from
from tests.support.site import lsm, run

pytestmark = pytest.mark.real_workers


def test_check_says_it_with_its_exit_code(tmp_path):
    whole, suspect, broken = (lsm(tmp_path / f"{n}.lsm", (1, 1, 4, 256, 256), thumbnails=None) for n in "abc")
    zero_from(suspect, 0.5)
    cut(broken, 0.5)
    (tmp_path / "notes.txt").touch()
    calls = [
        [whole],
        [suspect],
        [suspect, "--strict"],
        [whole, broken],
        [tmp_path],
        [tmp_path / "no"],
        [tmp_path / "notes.txt"],
        [],
    ]
    assert [run("check", *call).code for call in calls] == [0, 0, 1, 1, 1, 2, 2, 2]
    assert "What to do: Copy the file again" in run("check", broken).out


def test_check_prints_one_json_list_and_passes_over_other_tiffs(tmp_path):
    cut(lsm(tmp_path / os.fsdecode(b"caf\xe9.lsm")), 0.5)
    lsm_tiff.write(tmp_path / "old.tif", noise((1, 8, 8), "uint8"))
    tifffile.imwrite(tmp_path / "other.tif", noise((8, 8)))
    broken, old = run("check", tmp_path, "--json").json()
    assert list(broken) == ["path", "format", "state", "findings", "recordings"]
    assert list(broken["findings"][0]) == ["code", "severity", "path", "message"]
    assert (broken["path"], broken["recordings"][0]["size_z"]) == (f"{tmp_path}/caf\\xe9.lsm", 3)
    assert (old["format"], old["state"]) == ("lsm-tiff", "ok")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["show", "nothing.lsm"], "is not in the catalogue"),
        (["show", "a.lsm"], "more than one"),
        (["jobs", "cancel", "999"], "there is no job 999"),
        (["jobs", "retry"], "--failed"),
        (["ack", "x/a.lsm"], "nothing to acknowledge"),
        (["confirm", "nowhere"], "there are: scope"),
        (["alerts", "test"], "alerts.urls: is empty"),
        (["export", "manifest"], "run `ingestd scrub`"),
        (["scan", "/no/such/folder"], "is not a folder"),
    ],
)
def test_a_wrong_call_gives_one_line(site, arguments, words):
    lsm(site.root / "x/a.lsm")
    lsm(site.root / "y/a.lsm")
    site.scan()
    err = site.run(*arguments, code=2).err
    assert (words in err, err.count("\n")) == (True, 1), err


@pytest.mark.no_catalogue
def test_asking_does_not_create_a_catalogue(site):
    assert "there is no catalogue" in site.run("status", code=2).err
    assert not site.catalogue.file.exists()


def test_status_show_and_jobs(any_site):
    site = any_site
    made = Run(site.root / "run").write()
    cut(lsm(site.root / "\x1b[2Jcut.lsm"), 0.5)
    site.scan()
    assert "broken   scope/\\x1b[2Jcut.lsm" in site.run("status").out
    assert site.run("status", "--json").json()["experiments"] == {
        "arriving": 0,
        "ok": 1,
        "suspect": 0,
        "broken": 1,
        "missing": 0,
    }
    assert "48 × 32 px, 4 z" in site.run("show", made.path(1)).out
    assert len(site.run("show", "scope/run", "--json").json()["recordings"]) == 6
    assert "scope/run" in site.run("jobs", "--state", "queued").out


def test_exports(any_site, samples):
    from ome_types import from_xml

    site = any_site
    site.configure(roots=[{"name": "scope", "path": site.root}, {"path": samples}])
    lsm(
        site.root / "a\\b\n<&\x01>.lsm",
        (2, 1, 1, 1, 8, 8),
        name="<&\x01>",
        positions_um=[(1, 2, 3), (4, 5, 6)],
    )
    Run(site.root / "run").write([0])
    site.scan()
    site.run("scrub")
    document = from_xml(site.run("export", "ome-xml").out, validate=True)
    assert len(document.images) == 4 + 3 * 6 + 2 + 2
    assert (
        subprocess.run(
            ["sha256sum", "--check", "--strict"], input=site.run("export", "manifest").raw
        ).returncode
        == 0
    )
    relative = site.run("export", "manifest", "run", "--relative").raw
    assert subprocess.check_output(["sha256sum", "-c"], input=relative, cwd=site.root).count(b": OK") == 3
    rows = list(csv.DictReader(io.StringIO(site.run("export", "csv", "--root", "scope").out)))
    assert [row["size_x"] for row in rows] == ["8", "48", "48"]
    assert len(site.run("export", "json").json()) == 4 + 9 + 3


def test_a_terminal_gets_progress_and_readable_logs(site):
    cut(lsm(site.root / "a.lsm"), 0.5)
    ours, theirs = pty.openpty()
    command, shown = [sys.executable, "-m", "ingestd", "scan", "--config", site.config], b""
    with (
        subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "200"}),
        suppress(OSError),
    ):
        os.close(theirs)
        while piece := os.read(ours, 4096):
            shown += piece
    os.close(ours)
    assert (b"Scanning" in shown, b"experiment broken" in shown, b'"event"' in shown) == (True, True, False)


def test_heavy_imports_stay_off_the_start_up_path():
    def loaded(module):
        code = f"import sys, {module}; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())

    assert not loaded("ingestd.cli") & {"numpy", "pydantic", "sqlalchemy", "structlog", "rich"}
    assert not loaded("ingestd.daemon") & {"numpy", "h5py", "zarr", "alembic", "apprise"}


def test_a_name_prints_in_a_locale_that_lacks_its_letters(tmp_path):
    lsm(tmp_path / "细.lsm")
    command = [sys.executable, "-m", "ingestd", "check", tmp_path]
    assert subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "latin-1"}).endswith(
        b"\\u7ec6.lsm\n"
    )


def test_an_export_looks_in_the_named_root_first(site):
    lsm(site.root / "a.lsm")
    lsm(site.root / "b.lsm")
    lsm(site.add_root("nas") / "a.lsm", (1, 1, 1, 8, 8))
    site.scan()
    assert "more than one" in site.run("export", "json", "a.lsm", code=2).err
    exported = site.run("export", "json", "a.lsm", "b.lsm", "--root", "nas").json()
    assert [row["size_x"] for row in exported] == [8, 64]


def test_a_number_that_is_one_experiments_id_and_anothers_name_is_refused(site, monkeypatch):
    lsm(site.root / "a.lsm")
    site.scan()
    Run(site.root / "anna/1").write([0])
    site.scan()
    for folder in (site.folder, site.root / "anna"):
        monkeypatch.chdir(folder)
        assert "more than one" in site.run("show", "1", code=2).err
    assert "anna/1" in site.run("show", "2").out


def test_neither_a_scrub_nor_a_manifest_passes_over_what_is_broken(site):
    made = Run(site.root / "run").write()
    site.settle()
    made.path(1).unlink()
    site.scan()
    said = site.run("scrub").out
    assert ("0 experiments intact" in said, "suspect or missing: 1." in said) == (True, True)
    assert "no lost file is listed" in site.run("export", "manifest").err


def test_status_tells_of_what_cannot_be_read_back_and_of_a_root_that_nothing_scans(site):
    lsm(site.root / "a.lsm")
    site.scan()
    site.catalogue.write(
        readings.failed, 1, "a.lsm", "a.lsm: Input/output error", Context(datetime.now(UTC), Config())
    )
    site.sql("UPDATE roots SET scanned_at = '2020-01-01 00:00:00.000000'")
    found = site.run("status", "--json").json()["attention"]
    assert found == {"root not scanned for a day": 1, "cannot be read back": 1}
    said = site.run("status", "--check", code=1).out
    assert ("Input/output error" in said, "last scanned on 2020-01-01" in said) == (True, True)


def test_check_says_which_of_its_arguments_it_has_no_whole_verdict_on(site):
    made = Run(site.root / "run").write([0])
    (notes := site.root / "notes.txt").touch()
    assert "notes.txt' is no experiment" in site.run("check", made.folder, notes).err
    for part in (made.folder / "raw", made.path(0)):
        assert f"only a part of '{made.folder}'" in site.run("check", part).err
    others = made.folder / "main_raw.lux.h5", lsm(site.folder / "raw/anna/a.lsm"), site.folder / "raw"
    assert site.run("check", *others).err == ""


def test_config_check_looks_for_the_converter(site):
    site.configure(convert={"output": site.output, "rules": [{"command": ["absent", "{input}", "{output}"]}]})
    assert "absent is not on the PATH" in site.run("config", "check", code=2).err
