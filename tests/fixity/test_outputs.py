"""A store is looked after once it is written."""

import shutil

import numpy as np
import pytest
import tifffile

from ingestd.fixity.output_scrub import OutputScrubber
from ingestd.samples.luxendo import Run
from tests.support.copies import mirror
from tests.support.reading import cut, flip_bit, pixels
from tests.support.site import lsm
from tests.support.stores import arrays

SHARD = "0/0/c/0/1/0/0/0"


def converted(site, **rule):
    site.configure(convert={"output": site.output, "rules": [rule]})
    site.scan()
    site.drain()
    return site.output / "scope/a.lsm.ome.zarr"


def outputs(site):
    return site.column("SELECT state FROM outputs ORDER BY id")


@pytest.mark.parametrize(
    "harm",
    [lambda store: flip_bit(store / SHARD), lambda store: (store / "zarr.json").unlink(), shutil.rmtree],
    ids=["a bit", "a file", "all"],
)
def test_a_lost_store_is_made_again_in_its_place(site, harm):
    source = lsm(site.root / "a.lsm")
    mirror(source, site.add_root("nas", storage=True))
    link = converted(site)
    (store := link.resolve()).joinpath("notes.txt").write_text("mine")
    assert "1 outputs in order" in site.run("scrub").out
    harm(store)
    assert "will be made again" in site.run("scrub", code=1).out
    site.run("scrub", code=1)  # which queues no second job
    site.drain()
    for root in ("scope", "nas"):
        np.testing.assert_array_equal(arrays(site.output / root / link.name), pixels(source))
    site.run("scrub")
    assert (outputs(site), len(site.stores()), len(site.jobs()), site.alerts()) == (["intact"], 1, 3, [])
    kept = [path.read_text() for path in site.output.glob("*/*.damaged-*/notes.txt")]
    assert kept == ["mine"] * (harm is not shutil.rmtree)


def test_with_no_source_it_alerts_once_and_is_made_again_when_one_turns_up(any_site):
    site = any_site
    source = lsm(site.root / "a.lsm")
    lsm(site.root / "other.lsm")
    store = converted(site)
    source.rename(site.folder / "a.lsm")
    site.scan()
    site.run("ack", "scope/a.lsm")
    flip_bit(store / SHARD)
    for _ in range(2):
        assert "is not made again" in site.run("scrub", code=1).out
    said = site.run("status", "--check", code=1).out
    assert "1 output lost with no source" in said
    site.run("ack", said.partition("ingestd ack ")[2].split()[0])
    site.run("status", "--check")
    assert (site.alerts(), "1 damaged" in site.run("status").out) == (["missing", "output_lost"], True)
    (site.folder / "a.lsm").rename(source)
    site.settle(scrub_code=1)
    site.drain()
    assert outputs(site) == ["intact"] * 2
    np.testing.assert_array_equal(arrays(store), pixels(source))


def test_a_wiped_pcs_store_is_made_again_from_storage_that_is_not_converted(site):
    source = lsm(site.root / "a.lsm")
    lsm(site.root / "other.lsm")
    copy = mirror(source, site.add_root("nas", storage=True))
    store = converted(site, root="nas", convert=False)
    site.settle()
    source.unlink()
    site.scan()
    shutil.rmtree(store)
    site.run("scrub", code=1)
    site.drain()
    np.testing.assert_array_equal(arrays(store), pixels(copy))
    assert site.alerts() == []


def test_an_older_versions_store_may_be_deleted(site):
    made = Run(site.root / "run").write([0])
    converted(site)
    made.write([1])
    converted(site)
    shutil.rmtree(site.output / "scope/run.ome.zarr")
    site.run("scrub")
    assert (outputs(site), len(site.jobs()), site.alerts()) == (["gone", "intact"], 2, [])


def test_a_rule_can_ask_for_both_and_the_daemon_looks_after_both(site):
    source = lsm(site.root / "a.lsm")
    mirror(source, site.add_root("nas", storage=True))
    rules = [{"outputs": ["ome-zarr", "ome-tiff"]}]
    site.configure(convert={"output": site.output, "rules": rules}, scrub={"interval_days": 1e-5})
    site.daemon()
    site.until(lambda: [state for _, state in site.jobs()] == ["done"] * 4)
    file = site.output / "scope/a.lsm.ome.tif"
    assert (outputs(site), file.samefile(site.output / "nas" / file.name)) == (["intact"] * 2, True)
    flip_bit(file)
    site.until(lambda: [state for _, state in site.jobs()] == ["done"] * 5)
    np.testing.assert_array_equal(tifffile.imread(file), pixels(source)[0][0])


def test_each_images_own_path_is_in_a_table_and_in_show(any_site):
    site = any_site
    Run(site.root / "run", stacks=("0", "1")).write([0])
    converted(site)
    paths = [f"{site.output}/scope/run.ome.zarr/{index}" for index in (0, 1)]
    assert site.column("SELECT path FROM output_images ORDER BY position") == paths
    assert f"{paths[1]}  stack 1 left" in site.run("show", "run").out


def test_a_rebuilt_catalogue_takes_no_checksum_of_a_store_that_is_damaged_already(site):
    lsm(site.root / "a.lsm")
    (converted(site) / SHARD).unlink()
    site.catalogue.close()
    for file in site.folder.glob("catalogue.db*"):
        file.unlink()
    converted(site)
    assert "does not read back" in site.run("scrub", code=1).out


def test_a_store_that_is_away_for_a_moment_is_not_lost(site, monkeypatch):
    lsm(site.root / "a.lsm")
    store, look = converted(site), OutputScrubber._look
    away = store.rename(site.folder / "away")

    def look_and_bring_back(*arguments):
        seen = look(*arguments)
        if away.exists():
            away.rename(store)
        return seen

    monkeypatch.setattr(OutputScrubber, "_look", look_and_bring_back)
    site.run("scrub")
    assert (outputs(site), len(site.jobs())) == (["intact"], 1)


def test_a_lost_store_whose_name_is_taken_is_made_again_once(site):
    lsm(site.root / "a.lsm")
    store = converted(site)
    store.rename(site.folder / "backup")
    site.run("scrub", code=1)
    (site.folder / "backup").rename(store)
    site.drain()
    site.run("scrub")
    assert (len(site.jobs()), site.stores()) == (2, ["scope/a.lsm.ome.zarr", "scope/a.lsm.v2.ome.zarr"])


def test_a_copy_with_no_job_shows_its_twins_store(site):
    mirror(lsm(site.root / "a.lsm"), site.add_root("nas", storage=True))
    store = converted(site, root="nas", convert=False)
    site.settle()
    assert f"{store}/0" in site.run("show", "nas/a.lsm").out


@pytest.mark.parametrize("harm", [lambda path: cut(path, 0.5), flip_bit], ids=["cut", "a bit"])
def test_deleting_the_store_of_a_source_that_has_broken_since_alerts(site, harm):
    source = lsm(site.root / "a.lsm")
    store, whole = converted(site), source.read_bytes()
    harm(source)
    site.settle(scrub_code=1 if harm is flip_bit else 0)
    shutil.rmtree(store)
    assert "is not made again" in site.run("scrub", code=1).out
    assert site.alerts().count("output_lost") == 1
    source.write_bytes(whole)
    site.settle(scrub_code=1)
    site.drain()
    assert (outputs(site), site.stores()) == (["intact"], ["scope/a.lsm.ome.zarr"])
