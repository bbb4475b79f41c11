"""The custody rule's promises, each once from end to end."""

import shutil

import h5py
import pytest

from ingestd.samples.luxendo import Run, write_image
from tests.support.copies import acquire, mirror, remove, rot, shift_times
from tests.support.lapses import HOUR, Follower
from tests.support.reading import cut
from tests.support.site import TINY, lsm


def filtered(folder):
    """In place, so that names, sizes and metadata stay."""
    for path in folder.glob("raw/*/*.lux.h5"):
        with h5py.File(path, "r+") as file:
            file["Data"][...] = file["Data"][...] // 2 + 50


@pytest.mark.parametrize("renamed", [False, True])
def test_an_unread_run_excuses_a_loss_only_until_its_read_lacks_the_checksums(any_site, renamed):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    raw = acquire(storage, "luxendo")
    site.settle()
    filtered(denoised := mirror(raw, storage, "denoised"))
    site.scan()
    remove(raw)
    if renamed:
        denoised.rename(storage / "final")
    site.scan()
    assert (site.alerts(), site.problems()) == (["missing"], [("nas/run", "missing")])
    assert "storage has no other copy of raw/" in site.run("status").out


def test_raw_images_that_are_wiped_before_a_bad_copy_is_read_are_missed(site, storage):
    made = Run(site.root / "run").write([0, 1])
    write_image(made.folder / "processed/uni_0.lux.h5", made.pixels(1), made.document(0))
    site.settle()
    image = (copy := mirror(made.folder, storage)) / made.path(1).relative_to(made.folder)
    rot(image)
    site.scan()
    remove(made.folder / "raw")
    site.scan()
    assert site.alerts() == ["suspect"]
    assert f"{image.relative_to(copy)}: has the SHA-256" in site.run("status").out


def test_a_growing_runs_early_checksums_outlive_it(site, monkeypatch):
    storage = site.add_root("nas", storage=True)
    lsm(site.root / "stays.lsm")
    follower = Follower(site, monkeypatch)
    follower.follow(made := follower.lapse(planned=None), range(3), HOUR / 60)
    follower.read_early()
    early = set(site.column("SELECT sha256 FROM checksums"))
    rot(mirror(made.folder, storage))
    remove(made.folder)
    site.settle(scrub_code=1)
    assert (len(early), early <= set(site.column("SELECT sha256 FROM checksums"))) == (3, True)
    assert site.problems() == [("nas/run", "checksum_mismatch")]


def test_a_lone_image_that_is_cut_is_told_where_its_whole_copy_lies(site, storage):
    made = Run(site.root)
    whole = write_image(site.root / "a.lux.h5", made.pixels(0), made.document(0))
    cut(mirror(whole, storage), 0.5)
    site.scan()
    assert f"the whole copy at {whole}" in site.run("status").out


def test_twenty_twins_clear_at_once(site, storage):
    original = lsm(site.root / "a.lsm", TINY, thumbnails=None)
    folders = [storage / f"{number}" for number in range(20)]
    copies = [mirror(original, folder) for folder in folders if not folder.mkdir()]
    copies[-1].write_bytes(original.read_bytes()[:-1] + b"\x01")
    site.settle(scrub_code=1)
    site.run("accept", original)
    shutil.copyfile(original, copies[-1])
    site.scan()
    site.run("scrub", "--older-than", "1")
    assert (site.problems(), site.alerts()[-1]) == ([], "repaired")


@pytest.mark.parametrize("scans_between", [True, False])
def test_a_backup_of_a_bad_copy_is_no_repair(site, storage, scans_between):
    good = acquire(storage, "luxendo")
    site.settle()
    rot(bad := mirror(good, storage / "b"))
    site.settle(scrub_code=1)
    remove(good)
    if scans_between:
        site.scan()
    shift_times(mirror(bad, storage / "c"))
    site.settle(scrub_code=1)
    assert "repaired" not in site.alerts()
    site.run("status", "--check", code=1)


def test_half_a_copy_is_suspect_beside_its_whole_twin_too(site, storage):
    made = Run(storage / "run", planned=2).write([0, 1])
    shutil.copytree(made.folder, storage / "backup/run", ignore=shutil.ignore_patterns("main*"))
    site.scan()
    assert site.problems() == [("nas/backup/run", "copy_incomplete")]


def test_an_image_that_is_copied_into_a_sample_with_a_new_mtime_is_kept_there(site, storage):
    path, sample = lsm(storage / "a.lsm"), acquire(storage, "visor")
    site.settle()
    mirror(path, sample, "b.lsm", keep_times=False)
    path.unlink()
    site.settle()
    assert (site.problems(), site.alerts()) == ([], [])


def test_a_copy_that_died_between_two_files_says_what_it_lacks_until_the_rest_comes(any_site):
    site, storage = any_site, any_site.add_root("nas", storage=True)
    made = Run(site.root / "run", planned=2).write([0, 1])
    shutil.copytree(made.folder, storage / "run", ignore=shutil.ignore_patterns("main*", "*channel_1*"))
    site.scan()
    assert (site.problems(), site.alerts()) == ([("nas/run", "copy_incomplete")], ["suspect"])
    said = site.run("status").out
    assert f"lacks 3 files of {made.folder}: main_raw.lux.h5, raw/" in said
    assert f"Copy the rest from the whole copy at {made.folder}" in said
    mirror(made.folder, storage)
    site.scan()
    assert (site.problems(), site.alerts()) == ([], ["suspect", "repaired"])
