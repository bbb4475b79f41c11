"""The words of a search, its order, and what two views count."""

import os
import shutil
from datetime import timedelta

import pytest
from starlette.requests import Request

from ingestd.catalogue.read import search
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from ingestd.web import asking
from tests.support.site import TINY, lsm

WORDS = ["alpha", "bravo", "charlie", "delta", "echo", "foxtrot", "golf", "hotel"]


def found(site, *arguments):
    return [row["path"] for row in site.run("find", "--json", *arguments).json()]


def test_each_of_eight_words_must_be_found_and_a_ninth_is_ignored(any_site):
    lsm(any_site.root / "eight.lsm", notes=" ".join(WORDS))
    lsm(any_site.root / "seven.lsm", notes=" ".join(WORDS[:7]))
    any_site.scan()
    assert sorted(found(any_site, *WORDS[:7])) == ["eight.lsm", "seven.lsm"]
    assert found(any_site, *WORDS) == found(any_site, *WORDS, "india") == ["eight.lsm"]


def test_find_lists_the_newest_acquisition_first(site):
    for name, day in (("a", 2), ("b", 3), ("c", 1)):
        lsm(site.root / f"{name}.lsm", started=Lsm.started + timedelta(day))
    site.scan()
    assert found(site) == ["b.lsm", "a.lsm", "c.lsm"]


def test_the_api_lists_each_copy_the_last_catalogued_first_unless_asked_as_the_page_does(site):
    def listed(path, query=b""):
        request = Request({"type": "http", "path": path, "query_string": query, "headers": []})
        answer = search.search(site.catalogue, search.Filter(), 1, asking.arrangement(request))
        return [row["path"] for row in answer["experiments"]]

    lsm(site.root / "new.lsm", started=Lsm.started + timedelta(1))
    site.scan()
    old = lsm(site.root / "old.lsm", started=Lsm.started)
    site.scan()
    shutil.copy2(old, site.root / "old copy.lsm")
    site.scan()
    assert listed("/api/experiments") == ["old copy.lsm", "old.lsm", "new.lsm"]
    page = listed("/experiments")
    assert [name[:3] for name in page] == ["new", "old"]
    assert listed("/api/experiments", b"twins=one&sort=-acquired") == page


def test_duplicates_and_storage_count_what_is_there_now(site):
    copied, linked = lsm(site.root / "copied.lsm"), lsm(site.root / "linked.lsm")
    copy = shutil.copy2(copied, site.root / "copy.lsm")
    os.link(linked, site.root / "link.lsm")
    site.settle()
    assert site.column("SELECT path FROM duplicates ORDER BY path") == ["copied.lsm", "copy.lsm"]
    copy.unlink()
    site.scan()
    assert site.column("SELECT path FROM duplicates") == []
    size = sum(path.stat().st_size for path in site.root.iterdir())
    assert site.sql("SELECT experiments, size_bytes FROM storage_by_root") == [(3, size)]


@pytest.mark.parametrize("column", ["id", "path", "acquired", "dimensions", "lines", "size", "operator"])
def test_results_sort_by_a_column_either_way(site, column):
    for number, name in enumerate("abc", 1):
        options = {"lines_nm": (400 + number,), "operator": name, "started": Lsm.started + timedelta(number)}
        lsm(site.root / f"{name}.lsm", (1, 1, number, 64, 64), **options)
        site.scan()
    assert (
        found(site, "--sort", column) == found(site, f"--sort=-{column}")[::-1] == ["a.lsm", "b.lsm", "c.lsm"]
    )


@pytest.mark.parametrize(
    ("option", "choice"), [("--state", "broken"), ("--format", "lsm"), ("--sort", "path")]
)
def test_a_misspelt_choice_is_refused_and_not_answered_with_nothing(site, option, choice):
    assert choice in site.run("find", option, "brokn", code=2).err
    assert found(site, option, choice) == []


def test_since_and_until_are_days_in_utc_and_both_count(site):
    site.configure(roots=[{"name": "scope", "path": site.root, "timezone": "Asia/Tokyo"}])
    midnight = Lsm.started.replace(2025, 1, 31, 9, 0)  # in UTC
    for name, minutes in (("a", -1), ("b", 1), ("c", 24 * 60 - 1), ("d", 24 * 60 + 1)):
        lsm(site.root / f"{name}.lsm", TINY, started=midnight + timedelta(minutes=minutes))
    site.scan()
    found = site.run("find", "--json", "--since", "2025-01-31", "--until", "2025-01-31").json()
    assert [row["path"] for row in found] == ["c.lsm", "b.lsm"]


@pytest.mark.parametrize("option", ["operator", "objective"])
def test_filters_match_exactly(site, option):
    for name in ("Ann", "Anna", "ann"):
        lsm(site.root / f"{name}.lsm", TINY, **{option: name})
    site.scan()
    assert [row["path"] for row in site.run("find", "--json", f"--{option}", "Ann").json()] == ["Ann.lsm"]


def test_results_sort_by_state_format_instrument_objective_and_group(site):
    made = Run(site.folder)
    write_image(site.root / "a.lux.h5", made.pixels(0).astype("uint8"), made.document(0))
    site.scan()  # so that the ids have none of these orders
    lsm(site.root / "b.lsm", TINY, device="Z", objective="10x")
    sample = visor.write_sample(site.root / "c.vsr", [noise((2, 1, 2, 8, 8))])
    images = sample / "visor_raw_images"
    (images / "slice_1_10x.zarr").rename(images / "slice_1_40x.zarr")  # which breaks it too
    site.configure(groups=[{"name": name, "paths": [f"scope/{of}.*"]} for name, of in ("1a", "2c", "3b")])
    site.scan()
    wanted = {"state": "cba", "format": "bac", "instrument": "acb", "objective": "bac", "group": "acb"}
    for column, order in wanted.items():
        up, down = ("".join(path[0] for path in found(site, f"--sort={way}{column}")) for way in ("", "-"))
        assert up == down[::-1] == order, column
