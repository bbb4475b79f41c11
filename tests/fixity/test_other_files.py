"""Files that are in no experiment: catalogued, scrubbed, and counted when a folder is to be deleted."""

import os
from datetime import UTC, datetime, timedelta

import pytest

from ingestd.catalogue.read import summaries
from ingestd.lifecycle.content import other_files as rules
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.ledger import Bundle, Entry, OtherFile
from ingestd.model import FileStat, Listing
from ingestd.samples import lsm_tiff
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.copies import acquire, mirror, remove, rot, shift_times
from tests.support.pages import page
from tests.support.reading import cut, flip_bit
from tests.support.site import files_opened, lsm
from tests.support.trees import checksums, put
from tests.support.values import NOW


def listed(site):
    return sorted(site.column("SELECT path FROM other_files"))


def print0(site, *arguments, code=0):
    return os.fsdecode(site.run("safe-to-delete", "--print0", *arguments, code=code).raw).split("\0")[:-1]


def test_all_that_is_in_no_experiment_is_listed_with_its_checksum(any_site):
    site = any_site
    site.configure(roots=[{"name": "scope", "path": site.root, "ignore": ["scratch"], "tiff": True}])
    made = Run(site.root / "anna/run").write([0])
    write_image(site.root / "lone.lux.h5", made.pixels(0), made.document(0), sidecar=True)
    lsm_tiff.write(site.root / "old.tif", noise((1, 8, 8), "uint8"))
    others = [
        ".hidden/deep/a",
        "a.czi",
        "anna/.b",
        "anna/c.json",
        "anna/run/.d",
        "my.ome.zarr/0",
        "plain.tif",
        "x/raw/d",
    ]
    for name in (*others, "anna/run/its own.txt", "scratch/a", ".DS_Store", "$RECYCLE.BIN/a"):
        put(site.root / name, name)
    site.settle()
    on_disk = checksums(site.root)
    assert dict(site.sql("SELECT path, sha256 FROM other_files")) == {path: on_disk[path] for path in others}
    with files_opened(site.root) as opened:
        site.scan()
    remove(site.root / ".hidden")
    site.scan()
    assert (opened, listed(site)) == ([], others[1:])
    site.settings["roots"][0]["other_files"] = False
    site.configure()
    site.scan()
    assert listed(site) == []


def test_edits_and_deletions_are_quiet_and_rot_is_not(any_site):
    site = any_site
    edited, shifted, deleted, rotten = (lsm(site.root / f"{name}.czi") for name in "abcd")
    site.settle()
    rot(edited), shift_times(edited), shift_times(shifted), deleted.unlink()
    site.settle()
    assert site.alerts() == []
    rot(rotten)
    for _ in range(2):
        assert "d.czi: had the SHA-256" in site.run("scrub", code=1).out
        shift_times(rotten)
        site.scan()
    assert site.alerts() == ["file_damaged"]
    assert "ingestd accept scope/d.czi" in site.run("status", "--check", code=1).out
    for command, code in ((["ack"], 0), (["ack", "--undo"], 1), (["accept"], 0)):
        site.run(*command, "scope/d.czi")
        site.run("status", "--check", code=code)
    site.run("scrub")


def test_the_daemon_reads_them_and_tells_when_data_has_waited_too_long_for_its_copy(site, storage):
    site.settings["roots"][0]["copy_within_hours"] = 0.0003
    site.configure(watch={"rescan_seconds": 0.5}, scrub={"after_seconds": 0})
    originals = [lsm(site.root / name) for name in ("a.czi", "b.lsm", "c.lsm")]
    site.daemon()
    site.until(lambda: site.alerts() and site.column("SELECT 1 FROM other_files WHERE sha256 IS NOT NULL"))
    assert "have no copy on storage" in site.run("status", "--check", code=1).out
    for original in originals:
        mirror(original, storage)
    site.until(lambda: not site.column("SELECT 1 FROM open_incidents"))
    assert site.alerts() == ["uncopied"]


def test_a_folder_is_safe_only_with_all_its_files_whose_copies_may_lie_anywhere(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    for name in ("anna/day 1/a.lsm", "anna/day 1/a.czi", "anna/day 2/b.lsm", "anna/day 2/b.czi", "top.czi"):
        copy = mirror(lsm(site.root / name), storage, f"{name.replace('/', ' ')}")
    cut(storage / "anna day 2 b.czi", 0.5)
    site.settle()
    assert sorted(site.safe()) == ["anna/day 1/a.lsm", "anna/day 2/b.lsm"]
    assert "day 1 is safe to delete, with all in it" in site.run("safe-to-delete", "scope/anna/day 1").out
    why = site.run("safe-to-delete", site.root, "--why", "--verify", code=1).out
    assert "These 1 are NOT safe to delete:\n  scope/anna/day 2/b.czi: it has no copy on storage" in why
    assert print0(site) == [f"{site.root}/{path}" for path in ("anna/day 1", "anna/day 2/b.lsm", "top.czi")]
    copy.unlink()
    assert "top.czi is gone" in site.run("safe-to-delete", site.root / "top.czi", "--why", code=1).out


def touched(original, copy):
    os.utime(copy, (1, 1))


def linked(original, copy):
    copy.unlink()
    os.link(original, copy)


def symlinked(original, copy):
    copy.unlink()
    copy.symlink_to(original)


def a_new_file_beside(original, copy):
    put(original.with_name(".new"), "new")


def an_experiment_that_no_scan_has_seen(original, copy):
    mirror(original, original.parent, "a.lsm")


@pytest.mark.parametrize(
    "meddle", [touched, linked, symlinked, a_new_file_beside, an_experiment_that_no_scan_has_seen]
)
def test_the_answer_goes_by_both_disks_as_they_are(site, storage, meddle):
    copy = mirror(original := lsm(site.root / "anna/a.czi"), storage)
    site.settle()
    site.run("safe-to-delete", original.parent)
    meddle(original, copy)
    site.run("safe-to-delete", original.parent, code=1)
    assert str(original.parent) not in print0(site)


def test_print0_names_no_more_than_was_asked_about_and_no_part_of_an_unsafe_experiment(site, storage):
    run, other = acquire(site.root, "luxendo"), acquire(site.root, "visor")
    mirror(run, storage), mirror(other, storage)
    site.settle()
    assert print0(site, run / "raw") == [f"{run}/raw"]
    put(other / "notes.txt")
    assert (print0(site), print0(site, other / "info.json", code=1)) == ([str(run)], [])
    site.run("safe-to-delete", site.root / "no such folder", code=1)


def test_status_the_page_the_summary_and_the_metrics_give_each_pcs_totals(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    kept = [lsm(site.root / "a.lsm"), put(site.root / "a.czi", bytes(1000))]
    uncopied = [lsm(site.root / "b.lsm"), put(site.root / "b.czi", b"1" * 1000)]
    for path in kept:
        mirror(path, storage)
    safe, waiting = (sum(path.stat().st_size for path in paths) for paths in (kept, uncopied))
    for safe_now in (0, safe):  # an unread copy is a copy, but makes nothing safe
        site.settle() if safe_now else site.scan()
        (pc,) = site.run("status", "--json").json()["pcs"]
        assert (pc["total_bytes"], pc["safe_bytes"], pc["uncopied_bytes"]) == (
            safe + waiting,
            safe_now,
            waiting,
        )
    assert pc["free_bytes"] > 0 and datetime.now(UTC) - datetime.fromisoformat(
        pc["uncopied_since"]
    ) < timedelta(1)
    with page(site) as client:
        assert f'ingestd_pc_uncopied_bytes{{root="scope"}} {waiting}' in client.get("/metrics").text
        assert (client.get("/api/status").json()["pcs"], "No copy yet" in client.get("/").text) == (
            [pc],
            True,
        )
    site.catalogue.write(summaries.post, [1], datetime.now(UTC))
    assert all(
        "with no copy yet (since" in text
        for text in (site.run("status").out, str(site.value("SELECT details FROM alerts")))
    )


def test_the_summary_tells_once_of_the_last_copy_of_a_file_that_a_wipe_relied_on(any_site, webhook):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    site.configure(alerts={"urls": [webhook.url]})
    names = "deleted", "cut", "moved", "still on the pc"
    deleted, shortened, moved, spare = (mirror(lsm(site.root / f"{name}.czi"), storage) for name in names)
    never_on_a_pc = put(storage / "scratch.txt")
    site.settle()
    for name in names[:3]:
        (site.root / f"{name}.czi").unlink()
    (
        deleted.unlink(),
        cut(shortened, 0.5),
        moved.rename(storage / "m.czi"),
        spare.unlink(),
        never_on_a_pc.unlink(),
    )
    for _ in range(2):
        site.scan()
        site.catalogue.write(summaries.post, [2], datetime.now(UTC))
    site.scan()
    assert webhook.text.count("changed on storage too") == 1
    assert "2 files, such as " in webhook.text and "deleted.czi" in webhook.text and "cut.czi" in webhook.text
    assert site.alerts() == ["summary"] * 2


def test_a_checksum_outlasts_a_folder_that_seemed_empty_for_a_moment():
    read = OtherFile(1, "a", 5, 7, 9, NOW, "x", read_at=NOW)
    (gone,) = rules.listed([read], {}, True, NOW)
    (back,) = rules.listed([gone], {"a": (5, 7, 11)}, True, NOW)
    assert (gone.fate, back.id, back.sha256, back.gone_at, back.read_at) == ("pending", 1, "x", None, None)


def bundle(path, *files, folders=None, is_experiment=False):
    entries = tuple(Entry(FileStat(file, 1, 0, 0), 1, 1) for file in files)
    listing = Listing(path, "any", folders != (), ()) if is_experiment else None
    return Bundle(path, entries, (path,) if folders is None else folders, listing)


TREE = [
    bundle(".", "top"),
    bundle("a", "a/notes"),
    bundle("a/lone", "a/lone", "a/lone.json", folders=(), is_experiment=True),
    bundle("a/run", "a/run/raw/1", "a/run/main", folders=("a/run", "a/run/raw"), is_experiment=True),
    bundle("empty"),
]


@pytest.mark.parametrize(
    ("held", "scope", "largest"),
    [
        ([], ".", ["a", "empty", "top"]),
        ([], "a/run/raw", ["a/run/raw"]),
        (["a/notes"], ".", ["a/lone", "a/lone.json", "a/run", "empty", "top"]),
        (["a/lone"], "a", ["a/notes", "a/run"]),
        (["a/run"], "a", ["a/lone", "a/lone.json", "a/notes"]),
        (["a/run"], "a/run/raw", []),
        (["a/run/raw/inner"], "a", ["a/lone", "a/lone.json", "a/notes"]),
        (["."], ".", []),
    ],
)
def test_the_largest_safe_paths(held, scope, largest):
    assert wiping.largest_safe(TREE, held, scope) == largest


@pytest.mark.parametrize("side", ["scope", "nas"])
def test_rot_that_only_verify_can_see_is_told_and_not_forgotten(site, storage, side):
    files = {"scope": put(site.root / "a.czi"), "nas": put(storage / "a.czi")}
    site.settle()
    flip_bit(files[side], 1)
    owner = f"(SELECT id FROM roots WHERE name = '{side}')"  # real rot moves no ctime
    site.sql(f"UPDATE other_entries SET ctime_ns = {files[side].stat().st_ctime_ns} WHERE root_id = {owner}")
    site.run("safe-to-delete", "scope")
    site.run("safe-to-delete", "scope", "--verify", code=1)
    site.run("safe-to-delete", "scope", code=1)
    assert site.alerts() == ["file_damaged"]
