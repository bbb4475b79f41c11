"""`ingestd sql`, the views, and the cookbook."""

import csv
import io
import json
import os
import re
from datetime import UTC, datetime
from pathlib import Path

import pytest

from ingestd.catalogue.store.copies import Copies
from ingestd.samples import facility
from ingestd.samples import lsm_blocks as blocks
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image, write_links
from tests.support.copies import mirror
from tests.support.reading import cut
from tests.support.site import TINY, Site, lsm

pytestmark = pytest.mark.xdist_group(__name__)  # they share a costly fixture

COOKBOOK = re.findall(
    r"## (.+)\n(?:(?!## )[^`]|`(?!``))*```sql\n([^`]+)```",
    (Path(__file__).parents[2] / "docs/queries.md").read_text(),
)


@pytest.fixture(scope="module")
def both(tmp_path_factory, postgres):
    """The demo's facility, in a catalogue of each kind."""
    folder = tmp_path_factory.mktemp("facility")
    for name in facility.ROOTS:
        (folder / name).mkdir()
    made = facility.write(folder)
    roots = [{"path": folder / name, "storage": name == facility.STORAGE} for name in facility.ROOTS]
    with Site(folder / "a") as first, Site(folder / "b", postgres.new_database()) as second:
        for site in (first, second):
            site.configure(roots=roots)
            site.scan()
            site.run("scrub")
        made.expendable.unlink()
        for site in (first, second):
            site.scan()
        yield first, second


def comparable(site, query):
    rows = site.run("sql", query, "--json").json()
    timeless = (
        {k: v for k, v in row.items() if not re.search("id$|first_seen|verified|scrubbed|scanned", k)}
        for row in rows
    )
    plain = (
        {
            k: round(float(v), 6) if isinstance(v, int | float) else v and v[:19].replace("T", " ")
            for k, v in row.items()
        }
        for row in timeless
    )
    return sorted(map(json.dumps, plain))


def test_the_cookbook_has_its_questions():
    assert len(COOKBOOK) >= 15


@pytest.mark.parametrize("query", [query for _, query in COOKBOOK], ids=[title for title, _ in COOKBOOK])
def test_each_question_has_the_same_answer_on_both_databases(both, query):
    assert comparable(both[0], query) == comparable(both[1], query) != []


@pytest.mark.parametrize(
    ("view", "rows"),
    [
        ("overview", 16),
        ("open_problems", 5),
        ("storage_by_root", 4),
        ("duplicates", 6),
        ("safe_to_delete", 3),
        ("laser_history", 80),
    ],
)
def test_each_view_is_the_same_on_both(both, view, rows):
    first, second = (comparable(site, f"SELECT * FROM {view}") for site in both)
    assert (first, len(first)) == (second, rows)


def test_a_copy_is_not_more_use_of_an_instrument(both):
    assert [site.value("SELECT sum(experiments) FROM instrument_use") for site in both] == [13, 13]


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM experiments",
        "DROP VIEW overview",
        "SELECT 1; DELETE FROM experiments",
        "COMMIT; DELETE FROM experiments",
        "WITH gone AS (DELETE FROM experiments RETURNING id) SELECT * FROM gone",
        "PRAGMA user_version = 3",
        "ATTACH '{folder}/new.db' AS new",
        "VACUUM INTO '{folder}/new.db'",
        "SELECT * INTO copy FROM roots",
        "SELEKT",
    ],
)
def test_sql_cannot_write(both, query):
    for site in both:
        assert "the query failed" in site.run("sql", query.format(folder=site.folder), code=2).err
        assert site.value("SELECT count(*) FROM overview") == 16
        assert not (site.folder / "new.db").exists()


def test_json_functions_work(both):
    query = "SELECT count(*) AS n FROM recordings, json_each(metadata) WHERE key = 'header'"
    assert both[0].run("sql", query, "--json").json() == [{"n": 10}]


def test_a_file_name_does_not_become_a_formula(site):
    lsm(site.root / "=cmd|' calc'!A0.lsm")
    site.scan()
    rows = list(
        csv.reader(io.StringIO(site.run("sql", "SELECT path, -1 AS n FROM experiments", "--csv").out))
    )
    assert rows == [["path", "n"], ["'=cmd|' calc'!A0.lsm", "-1"]]


def test_awkward_values_are_stored_whole(any_site):
    names = [os.fsdecode(b"caf\xe9.lsm"), "caf\\xe9.lsm", "100%s'; DROP TABLE roots;--\n.lsm"]
    for name in names[:2]:
        lsm(any_site.root / name, blocks={"stamps": blocks.stamps([0, float("nan"), 1e300])})
    os.truncate(lsm(any_site.root / names[2]), 5 << 30)
    document = Run(any_site.root, ("a\0b",)).document(0) | {"nan": float("nan"), "nul": "\0"}
    write_image(any_site.root / "a.lux.h5", Run(any_site.root).pixels(0), document)
    assert list(any_site.scan().values()) == ["ok"] * 4
    assert any_site.value("SELECT max(size_bytes) FROM experiments") == 5 << 30
    assert "ab" in any_site.column("SELECT name FROM channels")
    assert any_site.value("SELECT count(*) FROM time_stamps WHERE elapsed_s IS NULL") == 4
    for name in names:
        assert any_site.run("show", any_site.root / name, "--json").json()["state"] == "ok"
    assert "0 new or changed" in any_site.run("scan").out


def test_an_alert_is_stored_whatever_the_instrument_calls_itself(any_site):
    made = Run(any_site.root)
    document = made.document(0)
    document["processingInformation"]["acquisition"][0]["microscope_type"] = "a\0b"
    write_image(any_site.root / "a.lux.h5", made.pixels(0).astype("uint8"), document)
    assert (any_site.scan(), any_site.alerts()) == ({"a.lux.h5": "suspect"}, ["suspect"])


@pytest.mark.parametrize(("table", "kept", "verdict"), [("jobs", 1, "ok"), ("alerts", 0.5, "broken")])
def test_a_verdict_is_not_stored_without_its_job_or_its_alert(site, table, kept, verdict):
    cut(lsm(site.root / "a.lsm"), kept)
    site.sql(f"CREATE TRIGGER refuse BEFORE INSERT ON {table} BEGIN SELECT RAISE(ABORT, 'no'); END")
    assert site.scan().get("a.lsm") != verdict
    site.sql("DROP TRIGGER refuse")
    site.run("scan", "--recheck")
    assert (site.states(), site.value(f"SELECT count(*) FROM {table}")) == ({"a.lsm": verdict}, 1)


def test_on_postgresql_a_decision_holds_the_advisory_lock_until_it_commits(postgres_site):
    def decide(db):
        Copies.for_deciding(db, datetime.now(UTC))
        return db.exec_driver_sql(held).scalar()

    held = "SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database"
    held += " WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND datname = current_database()"
    assert (postgres_site.catalogue.write(decide), postgres_site.value(held)) == (1, 0)


def test_broken_and_missing_experiments_count_as_use(site):
    paths = [lsm(site.root / f"{name}.lsm", lines_nm=(488,)) for name in ("whole", "cut", "gone")]
    site.scan()
    cut(paths[1], 0.5)
    paths[2].unlink()
    assert sorted(site.scan().values()) == ["broken", "missing", "ok"]
    assert site.value("SELECT sum(acquisitions) FROM usage") == 3
    assert site.value("SELECT sum(experiments) FROM instrument_use") == 3
    assert site.value("SELECT count(DISTINCT experiment_id) FROM laser_history") == 3


def test_usage_has_the_roots_name_for_an_unknown_instrument_and_no_hours_for_a_z_stack(site):
    lsm(site.root / "stack.lsm", blocks={"characteristics": None})
    lsm(site.root / "lapse.lsm", (4, 1, 1, 8, 8), device="LSM 710", interval_s=1800)
    site.scan()
    assert sorted(site.sql("SELECT instrument, month, hours FROM usage")) == [
        ("LSM 710", "2024-05", 1.5),
        ("scope", "2024-05", 0),
    ]
    assert sorted(site.column("SELECT instrument FROM instrument_use")) == ["LSM 710", "scope"]


def test_a_processed_image_adds_no_laser_history_and_no_hours(site):
    made = Run(site.root / "run", ("0",), interval_s=3600).write([0])
    write_image(made.folder / "processed/a.lux.h5", made.pixels(0), made.document(3))
    site.scan()
    assert site.column("SELECT kind FROM recordings ORDER BY 1") == ["processed", "raw"]
    assert site.sql("SELECT wavelength_nm, power_percent FROM laser_history") == [(488, 5)]
    assert site.value("SELECT duration_s FROM profiles") == 0.06


def test_open_problems_has_no_notes_and_keeps_a_wiped_original_as_acknowledged(site, storage):
    Run(site.root / "run", ("0",), planned=9).write([0])
    mirror(path := lsm(site.root / "a.lsm", TINY), storage)
    site.settle()
    assert site.sql("SELECT path, copy_root, copy_path FROM safe_to_delete") == [("a.lsm", "nas", "a.lsm")]
    path.unlink()
    site.scan()
    assert site.column("SELECT severity FROM findings") == ["note"]
    query = "SELECT root, path, code, acknowledged_at IS NOT NULL FROM open_problems"
    assert site.sql(query) == [("scope", "a.lsm", "missing", True)]


def test_overview_counts_recordings_and_open_problems_and_lists_the_lines_in_use(site):
    made = Run(site.root / "run").write([0, 1])
    query = "SELECT recordings, problems, wavelengths_nm, acquired_at FROM overview"
    site.scan()
    assert site.sql(query) == [(4, 0, "488 561", "2024-05-17 09:30:00.000000")]
    whole = made.path(1).read_bytes()
    cut(made.path(1), 0.5)
    site.scan()
    assert site.column("SELECT problems FROM overview") == [1]
    made.path(1).write_bytes(whole)
    site.scan()
    assert site.column("SELECT problems FROM overview") == [0]


def test_runs_has_the_time_points_taken_and_planned_and_the_raw_images(site):
    made = Run(site.root / "run", interval_s=600, planned=9).write([0])
    site.scan()
    size = sum(made.path(0, channel).stat().st_size for channel in (0, 1))
    assert site.sql("SELECT taken, planned, interval_s, last_at, images, size_bytes FROM runs") == [
        (1, 9, 600, "2024-05-17 09:30:00.000000", 2, size)
    ]


def test_links_names_each_target_and_its_state(site):
    made = Run(site.root / "run", ("0",)).write([0, 1])
    whole, damaged = (str(made.path(time).relative_to(made.folder)) for time in (0, 1))
    cut(made.path(1), 0.5)
    targets = {"ok": whole, "missing": "no.h5", "inexact": whole.upper(), "absolute": f"D:/run/{whole}"}
    targets |= {"outside": "../other.h5", "unknown": damaged}
    links = {state: (file, "/Data") for state, file in targets.items()} | {"loop": ("bdv.h5", "/loop")}
    write_links(made.folder / "bdv.h5", links)
    site.scan()
    rows = site.sql("SELECT state, target FROM links WHERE source LIKE 'bdv.h5:%'")
    assert dict(rows) == {state: ":".join(target) for state, target in links.items()}


def test_each_stamp_has_its_position_its_elapsed_time_and_its_date_in_utc(site):
    site.configure(roots=[{"path": site.root, "timezone": "Asia/Tokyo"}])
    lsm(site.root / "a.lsm", (3, 1, 1, 8, 8), started=Lsm.started, interval_s=10)
    site.scan()
    assert site.sql("SELECT position, elapsed_s, taken_at FROM time_stamps ORDER BY 1") == [
        (0, 0, "2024-05-17 00:30:00.000000"),
        (1, 10.2, "2024-05-17 00:30:10.200000"),
        (2, 20.4, "2024-05-17 00:30:20.400000"),
    ]


def test_history_has_what_happened_in_its_order(site):
    lsm(site.root / "stays.lsm", TINY)
    path = lsm(site.root / "a.lsm")
    site.scan()
    path = path.rename(site.root / "b.lsm")
    site.scan()
    path.unlink()
    site.scan()
    site.run("ack", "scope/b.lsm")
    query = "SELECT kind FROM history h JOIN experiments e ON e.id = experiment_id WHERE path = 'b.lsm'"
    kinds = site.column(f"{query} ORDER BY h.id")
    assert kinds == ["ok", "moved", "missing", "acknowledged"]
