"""`ingestd repair`."""

import shutil

import pytest

from ingestd.samples.luxendo import Run
from tests.support.copies import FORMATS, acquire, image_in, mirror, remove, rot
from tests.support.reading import cut, zero_from
from tests.support.site import lsm, run
from tests.support.trees import checksums, put, tree

HARMS = {
    "rot": rot,
    "a cut": lambda path: cut(image_in(path), 0.6),
    "a lost image": lambda path: image_in(path).unlink(),
    "a lost experiment": remove,
}


def replaced(storage):
    return [path.read_bytes() for path in storage.glob("ingestd-replaced-*/**/*") if path.is_file()]


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("format", FORMATS)
def test_it_mends_from_a_proven_copy_as_the_alert_says(site, storage, format, harm):
    original, _ = acquire(site.root, format), lsm(storage / "stays.lsm")
    image = image_in(copy := mirror(original, storage))
    site.settle()
    HARMS[harm](copy)
    damaged = [image.read_bytes()] if image.exists() else []
    site.scan()
    run("scrub", "--config", site.config)
    before, command = tree(storage), site.run("status").out.partition("run: ingestd repair ")[2].split()[0]
    assert ("would be mended from" in site.run("repair", command, "--dry-run").out, tree(storage)) == (
        True,
        before,
    )
    site.run("repair", command)
    site.scan()
    assert (checksums(site.root).items() <= checksums(storage).items(), replaced(storage)) == (True, damaged)
    assert (site.problems(), site.alerts()[-1], site.safe()) == ([], "repaired", [original.name])


@pytest.mark.parametrize("spoil", [cut, zero_from])
def test_a_copy_that_arrived_cut_is_mended_from_its_whole_original(any_site, spoil):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    original = lsm(site.root / "a.lsm", (1, 1, 4, 256, 256), thumbnails=None)
    spoil(copy := mirror(original, storage), 0.5)
    site.scan()
    site.run("repair", storage)
    assert (copy.read_bytes(), site.scan(), site.problems()) == (original.read_bytes(), {"a.lsm": "ok"}, [])


def test_what_never_arrived_is_fetched_from_the_twin(site, storage):
    made = Run(site.root / "run", planned=2).write([0, 1])
    shutil.copytree(made.folder, storage / "run", ignore=shutil.ignore_patterns("main*", "*channel_1*"))
    site.scan()
    site.run("repair", "nas/run")
    site.scan()
    assert (checksums(storage), site.problems()) == (checksums(site.root), [])


def test_an_other_file_that_has_rotted_is_mended_from_anywhere(site, storage):
    original = lsm(site.root / "elsewhere/b.czi")
    copy = mirror(original, storage, "a.czi")
    site.settle()
    rot(copy)
    site.run("scrub", code=1)
    site.run("repair", copy)
    site.scan()
    assert copy.read_bytes() == original.read_bytes()
    site.run("status", "--check")


def no_copy(original, copy, site):
    original.unlink()
    rot(copy)


def both_rotted_and_only_one_known(original, copy, site):
    rot(copy)
    site.settle(scrub_code=1)
    rot(original)


@pytest.mark.parametrize(
    ("harm", "words"), [(no_copy, "no copy is known"), (both_rotted_and_only_one_known, "has other bytes")]
)
def test_with_no_proven_copy_it_refuses_and_says_why(site, storage, harm, words):
    copy, _ = mirror(original := lsm(site.root / "a.lsm"), storage), put(site.root / "stays")
    site.settle()
    harm(original, copy, site)
    if harm is no_copy:
        site.settle(scrub_code=1)
    before = tree(storage)
    assert (words in site.run("repair", copy, code=1).out, tree(storage)) == (True, before)


def test_a_filtered_image_does_not_mend_a_cut_original(site, storage):
    cut(copy := mirror(filtered := lsm(site.root / "a.lsm"), storage), 0.9)
    rot(filtered)
    site.scan()
    before = tree(storage)
    assert ("is not its original" in site.run("repair", copy, code=1).out, tree(storage)) == (True, before)


def test_of_two_copies_that_differ_it_mends_one_only_once_the_other_is_accepted(site, storage):
    rot(copy := mirror(original := lsm(site.root / "a.lsm"), storage))
    site.settle(scrub_code=1)
    site.run("repair", copy, code=1)
    site.run("accept", original)
    site.run("repair", copy)
    site.scan()
    assert (copy.read_bytes(), site.problems()) == (original.read_bytes(), [])


def test_it_never_writes_to_a_pc(site, storage):
    mirror(original := lsm(site.root / "a.lsm"), storage)
    cut(original, 0.5)
    site.scan()
    assert "never writes to a PC" in site.run("repair", original, code=2).err
    assert "ingestd repair" not in site.run("status").out


@pytest.mark.parametrize("harm", ["deleted", "cut", "arrived cut"])
def test_an_other_file_that_is_deleted_or_cut_is_mended_only_if_it_is_named(site, storage, harm):
    put(site.root / "ben/a.czi", "begins alike, and is another")
    put(site.root / "anna/a.czi", "begins alike, and goes on")
    copy, _ = put(storage / "anna/a.czi", "begins alike, and goes on"), put(storage / "stays.txt")
    if harm != "arrived cut":
        site.settle()
    copy.unlink() if harm == "deleted" else put(copy, "begins")
    site.settle()
    assert "Nothing in" in site.run("repair", storage).out
    site.run("repair", copy)
    assert copy.read_text() == "begins alike, and goes on"
