"""`ingestd sql`, the views, and the cookbook."""

import csv
import io
import json
import os
import re
from pathlib import Path

import pytest

from ingestd.samples import facility
from ingestd.samples import lsm_blocks as blocks
from ingestd.samples.luxendo import Run, write_image
from tests.support.site import Site, lsm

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
