"""A store is looked after once it is written."""

import shutil

import numpy as np
import pytest
import tifffile

from ingestd.fixity.output_scrub import OutputScrubber
from ingestd.samples.luxendo import Run
from tests.support.copies import acquire, failing_reads, files, mirror
from tests.support.reading import cut, flip_bit, pixels
from tests.support.site import lsm, run
from tests.support.stores import SHARD, arrays, converted


def rebuild(site):
    site.catalogue.close()
    for file in site.folder.glob("catalogue.db*"):
        file.unlink()


def outputs(site):
    return site.column("SELECT state FROM outputs ORDER BY id")


@pytest.mark.parametrize(
    "harm",
    [lambda store: flip_bit(store / SHARD), lambda store: (store / "0/zarr.json").unlink(), shutil.rmtree],
    ids=["a bit", "a file", "all"],
)
def test_a_lost_store_is_made_again_in_its_place(site, harm):
    source = lsm(site.root / "a.lsm")
    mirror(source, site.add_root("nas", storage=True))
    link = converted(site)
    (store := link.resolve()).joinpath(".DS_Store").write_text("litter")
    assert "1 outputs in order" in site.run("scrub").out
    harm(store)
    assert "will be made again" in site.run("scrub", code=1).out
    site.run("scrub", code=1)  # which queues no second job
    site.drain()
    for root in ("scope", "nas"):
        np.testing.assert_array_equal(arrays(site.output / root / link.name), pixels(source))
    site.run("scrub")
    assert (outputs(site), len(site.stores()), len(site.jobs()), site.alerts()) == (["intact"], 1, 3, [])
    assert len(list(site.output.glob("*/*.damaged-*/OME"))) == (harm is not shutil.rmtree)


@pytest.mark.parametrize("replaced", [False, True], ids=["added to", "replaced"])
def test_a_damaged_store_that_holds_somebodys_work_stays_where_it_is(site, replaced):
    source = lsm(site.root / "a.lsm")
    store = converted(site)
    if replaced:
        shutil.rmtree(store)
    (work := store / "0/labels/cells.txt").parent.mkdir(parents=True)
    work.write_text("mine")
    if not replaced:
        site.run("scrub")
        flip_bit(store / SHARD)
    site.run("scrub", code=1)
    site.drain()
    np.testing.assert_array_equal(arrays(store.with_name("a.lsm.v2.ome.zarr")), pixels(source))
    site.run("scrub")
    assert (work.read_text(), site.alerts(), len(site.jobs())) == ("mine", ["output_altered"], 2)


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
    rebuild(site)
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


@pytest.mark.parametrize("harm", [None, "tiles", "pages"])
def test_a_rebuilt_catalogue_decodes_a_tiff_too(site, harm):
    lsm(site.root / "a.lsm")
    file = converted(site, outputs=["ome-tiff"]).with_suffix(".tif")
    with tifffile.TiffFile(file) as tiff:
        place = tiff.pages[2].dataoffsets[0] if harm == "tiles" else tiff.pages[2].offset
    with file.open("r+b") as stream:
        stream.seek(place)
        stream.write(bytes(600 * bool(harm)))
    rebuild(site)
    converted(site, outputs=["ome-tiff"])
    assert ("does not read back" in site.run("scrub", code=int(bool(harm))).out) == bool(harm)


@pytest.mark.parametrize("kept", [True, False])
def test_a_deleted_store_is_missed_though_its_sources_name_is_used_again(any_site, kept):
    site, source = any_site, lsm(any_site.root / "a.lsm")
    first, storage = pixels(source), site.add_root("nas", storage=True)
    if kept:
        mirror(source, storage)
    store = converted(site, root="nas", convert=False)
    site.settle()
    shutil.rmtree(store)
    lsm(source)
    converted(site, root="nas", convert=False)
    site.run("scrub", code=1)
    site.drain()
    np.testing.assert_array_equal(arrays(store.with_name("a.lsm.v2.ome.zarr")), pixels(source))
    assert site.alerts() == ([] if kept else ["missing", "output_lost"])
    if kept:
        np.testing.assert_array_equal(arrays(store), first)


def test_later_data_gets_a_higher_number(site):
    made = Run(site.root / "run")
    for time in range(4):
        made.write([time])
        converted(site)
        if time == 2:
            for name in ("run", "run.v2"):
                shutil.rmtree(site.output / f"scope/{name}.ome.zarr")
            site.run("scrub")
    assert site.stores() == ["scope/run.v3.ome.zarr", "scope/run.v4.ome.zarr"]


def test_an_experiment_whose_name_ends_like_a_version_is_none(site):
    for name in ("run.v2", "run"):
        acquire(site.folder, "luxendo").rename(site.root / name)
        converted(site)
    assert site.stores() == ["scope/run.ome.zarr", "scope/run.v2.ome.zarr"]


@pytest.mark.parametrize("kept", [True, False])
def test_a_retired_pcs_stores_are_still_looked_after(any_site, kept):
    site, source = any_site, lsm(any_site.root / "a.lsm")
    store, storage = converted(site), site.add_root("nas", storage=True)
    if kept:
        mirror(source, storage)
    site.settle()
    site.configure(roots=site.settings["roots"][1:])
    site.scan()
    site.run("confirm", "scope")
    flip_bit(store / SHARD)
    site.run("scrub", code=1)
    site.drain()
    told = site.sql("SELECT a.kind, r.name FROM alerts a JOIN roots r ON r.id = a.root_id")
    assert (outputs(site), told) == ((["intact"], []) if kept else (["damaged"], [("output_lost", "nas")]))


@pytest.mark.parametrize("up", [False, True], ids=["beside", "up"])
def test_outputs_that_have_moved_with_their_folder_are_found_again_or_missed(any_site, up):
    site = any_site
    (old := site.output / "zarr").mkdir(parents=True)
    site.output = old
    for name in ("a.lsm", "b.lsm"):
        lsm(site.root / name)
    converted(site)
    site.output = site.folder / ("out" if up else "new")
    site.output.mkdir(exist_ok=True)
    shutil.rmtree(old / "scope/b.lsm.ome.zarr")
    (old / "scope").rename(site.output / "scope")
    store = converted(site)
    assert "b.lsm.ome.zarr is gone, and will be made again" in site.run("scrub", code=1).out
    site.drain()
    assert f"{store}/0" in site.column("SELECT path FROM output_images")
    assert site.value("SELECT output_path FROM jobs ORDER BY output_path LIMIT 1") == str(store)
    assert (outputs(site), site.stores()) == (
        ["intact"] * 2,
        ["scope/a.lsm.ome.zarr", "scope/b.lsm.ome.zarr"],
    )


def test_a_store_of_ours_in_the_place_of_another_converters_is_known_as_ours(site):
    lsm(site.root / "a.lsm")
    converted(site, command=["cp", "{input}", "{output}"]).unlink()
    store = converted(site)
    site.run("scrub", code=1)
    site.drain()
    assert site.column("SELECT path FROM output_images") == [f"{store}/0"]


def test_a_source_that_another_converter_links_keeps_its_rights(site):
    (source := lsm(site.root / "a.lsm")).chmod(0o664)
    site.root.chmod(0o700)
    assert converted(site, command=["ln", "{input}", "{output}"]).samefile(source)
    assert source.stat().st_mode & 0o777 == 0o664


def test_a_moved_experiments_store_keeps_its_old_name(site):
    path = lsm(site.root / "a.lsm")
    store = converted(site)
    path.rename(site.root / "b.lsm")
    converted(site)
    assert (site.stores(), site.jobs()) == (["scope/a.lsm.ome.zarr"], [("b.lsm", "done")])
    assert f"{store}/0" in site.run("show", "b.lsm").out


@pytest.mark.parametrize("is_true", [True, False])
def test_a_store_made_by_hand_is_shared_only_if_it_has_the_pixels(site, is_true):
    path = lsm(site.root / "a.lsm")
    if not is_true:
        flip_bit(path)
    assert run("convert", path, site.output / "scope/a.lsm.ome.zarr").code == 0
    if not is_true:
        flip_bit(path)
    converted(site)
    assert (site.jobs(), len(site.stores())) == ([("a.lsm", "done")], 1 if is_true else 2)


def test_a_store_that_no_rule_asks_for_any_more_may_be_deleted(site):
    lsm(site.root / "a.lsm")
    store = converted(site)
    site.configure(convert={"rules": [{"convert": False}]})
    shutil.rmtree(store)
    site.settle()
    assert (len(site.jobs()), site.alerts(), site.run("status", "--json").json()["attention"]) == (1, [], {})


def test_only_what_lies_under_the_output_folder_is_scrubbed(site):
    lsm(site.root / "a.lsm")
    flip_bit(converted(site) / SHARD)
    (other := site.folder / "other").mkdir()
    site.configure(convert={"output": other})
    site.run("scrub")
    assert (site.column("SELECT state FROM outputs"), len(site.jobs())) == (["intact"], 1)


def test_a_damaged_store_that_had_no_checksums_stays_and_the_next_name_gets_a_new_one(site):
    lsm(site.root / "a.lsm")
    ((store := converted(site)) / SHARD).unlink()
    site.sql("DELETE FROM output_files")
    before = files(store)
    site.run("scrub", code=1)
    site.drain()
    assert (files(store), site.alerts()) == (before, ["output_altered"])
    assert site.stores() == ["scope/a.lsm.ome.zarr", "scope/a.lsm.v2.ome.zarr"]


def test_a_source_that_cannot_be_read_back_is_none(site):
    lsm(site.root / "a.lsm")
    shutil.rmtree(converted(site))
    with failing_reads():
        assert "is not made again" in site.run("scrub", code=1).out
    assert site.alerts() == ["scrub_failed", "output_lost"]
    said = site.run("status", "--check", code=1).out
    assert "No whole source is left" in said
    site.run("ack", said.partition("ingestd ack ")[2].split()[0])
    site.run("status", "--check")
