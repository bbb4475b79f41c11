"""The real process, on real files."""

import json
import shutil

import pytest

from ingestd.samples.luxendo import Run
from tests.support.reading import cut
from tests.support.site import lsm

pytestmark = pytest.mark.real_workers


@pytest.mark.no_catalogue
def test_the_real_samples(any_site, samples):
    site = any_site
    site.configure(
        watch={"grace_seconds": 3, "settle_seconds": 1},
        roots=[{"name": "scope", "path": site.root, "timezone": "UTC"}],
    )
    template = json.loads((samples / "luxendo/muvi-sidecar.json").read_text())
    made = Run(site.folder / "2026-03-02_144435", template=template, sidecars=True).write()
    daemon = site.daemon(afresh=True)
    for folder in (samples / "lsm", samples / "visor", made.folder):
        shutil.copytree(folder, site.root / folder.name, copy_function=shutil.copyfile)
    expected = json.loads((samples / "lsm/expected.json").read_text())
    verdicts = {f"lsm/{name}": "ok" for name in expected} | {made.folder.name: "ok"}
    verdicts |= {
        "visor/schema-2024.11.3.vsr": "ok",
        "visor/schema-2025.5.1.vsr": "ok",
        "visor/schema-2025.6.1.vsr": "suspect",
    }
    site.until_states(verdicts)
    daemon.stop()

    assert sorted(site.jobs()) == sorted((path, "queued") for path in verdicts)
    assert site.alerts() == ["suspect"]
    for name, facts in expected.items():
        (row,) = site.run("sql", f"SELECT * FROM recordings WHERE path = '{name}'", "--json").json()
        own = f"WHERE recording_id = {row['id']}"
        found = {
            key: row[key] for key in ("size_x", "size_y", "size_z", "size_c", "size_t", "dtype", "objective")
        }
        found |= {
            "voxel_x_um": pytest.approx(row["voxel_x_um"]),
            "acquired_local": row["acquired_at"][:19].replace(" ", "T"),
            "device": row["instrument"],
            "time_stamps": site.value(f"SELECT count(taken_at) FROM time_stamps {own}"),
            "wavelengths_in_use_nm": site.column(
                f"SELECT DISTINCT round(wavelength_nm) FROM illuminations {own} AND in_use ORDER BY 1"
            ),
        }
        found |= {
            table: site.column(f"SELECT name FROM {table} {own} ORDER BY position")
            for table in ("channels", "tracks", "lasers")
        }
        assert found | {"pixel_sum": facts["pixel_sum"]} == facts


def test_broken_experiments_get_no_job_and_turn_ok_when_repaired(any_site):
    site = any_site
    whole = lsm(site.folder / "a.lsm")
    cut(shutil.copy(whole, site.root), 0.5)
    run = Run(site.root / "run").write()
    run.path(1).rename(site.folder / "kept.h5")
    site.daemon()
    site.until_states({"a.lsm": "broken", "run": "broken"})
    assert site.jobs() == []
    shutil.copy(whole, site.root)
    shutil.copy(site.folder / "kept.h5", run.path(1))
    site.until_states({"a.lsm": "ok", "run": "ok"})
    assert sorted(site.jobs()) == [("a.lsm", "queued"), ("run", "queued")]
    assert site.alerts() == ["broken", "broken", "repaired", "repaired"]


def test_renames_and_deletions_are_followed_by_their_events(any_site):
    site = any_site
    site.configure(convert={"output": site.root / "converted"})
    lsm(site.root / "day/a.lsm")
    lsm(site.root / "b.lsm")
    Run(site.root / "day/run").write([0])
    site.daemon()
    site.until(lambda: [state for _, state in site.jobs()] == ["done"] * 3)
    ids = site.column("SELECT id FROM experiments ORDER BY path")
    (site.root / "day").rename(site.root / "monday")
    (site.root / "b.lsm").unlink()
    site.until_states({"b.lsm": "missing", "monday/a.lsm": "ok", "monday/run": "ok"})
    assert site.column("SELECT id FROM experiments ORDER BY path") == ids
    assert ([state for _, state in site.jobs()], site.alerts()) == (["done"] * 3, ["missing"])
    lsm(site.root / "monday/later.lsm")
    site.until(lambda: site.states().get("monday/later.lsm") == "ok")


def test_a_folder_and_defaults_are_enough(site):
    lsm(site.root / "a.lsm")
    site.config.write_text('web.listen = ""\nwatch.settle_seconds = 0.1')
    daemon = site.start("run", site.root, env={"XDG_STATE_HOME": str(site.folder), "STATE_DIRECTORY": ""})
    assert daemon.says("experiment ok")["root"] == "scope"
    daemon.stop()
    assert (site.folder / "ingestd/catalogue.db").exists()
