"""A processed image can have its source's name and marks. It never stands in for the source."""

import os

import h5py
import pytest

from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.copies import mirror, rot
from tests.support.reading import cut

SHAPE = (3, 2, 8, 64, 64)
PROCESSED = {
    "deconvolved": (SHAPE, "uint16"),
    "cropped": ((3, 2, 6, 64, 64), "uint8"),
    "resampled": ((3, 2, 8, 96, 96), "uint8"),
}


def write(folder, shape=SHAPE, dtype="uint8", seed=1):
    folder.mkdir(exist_ok=True)
    path = Lsm(noise(shape, dtype, seed)).write(folder / "embryo.lsm")
    os.utime(path, (1_700_000_000 + seed,) * 2)
    return path


@pytest.mark.parametrize("checksummed", [False, True])
@pytest.mark.parametrize("how", PROCESSED)
def test_the_advice_names_the_original_or_nothing(site, storage, how, checksummed):
    processed, damaged = write(storage / how, *PROCESSED[how], seed=2), write(storage)
    if checksummed:
        site.settle()
    cut(damaged, 0.3)
    site.scan()
    assert "whole copy" not in site.run("status").out
    original = write(site.root)
    site.scan()
    advice = site.run("status").out
    assert (f"whole copy at {original}" in advice, str(processed) in advice) == (True, False)


def test_checksums_tell_one_of_the_same_shape(site, storage):
    write(storage / "filtered", (4, 2, 8, 64, 64), seed=2)
    damaged = write(storage)
    site.settle()
    cut(damaged, 0.3)
    site.scan()
    assert "whole copy" not in site.run("status").out


def test_the_last_true_copy_does_not_leave_storage_in_silence(site, storage):
    write(storage / "deconvolved", *PROCESSED["deconvolved"], seed=2)
    damaged = mirror(original := write(site.root), storage)
    site.settle()
    cut(damaged, 0.3)
    site.scan()
    damaged.unlink()
    site.scan()
    assert site.alerts() == ["broken", "missing"]
    assert str(original) in site.run("status").out


@pytest.mark.parametrize("after_a_shorter_one", [False, True])
def test_a_copy_from_the_middle_of_an_acquisition_is_mended_from_the_finished_file(
    site, storage, after_a_shorter_one
):
    if after_a_shorter_one:
        write(storage, (1, *SHAPE[1:]))
        site.settle()
    cut(write(storage, (2, *SHAPE[1:])), 0.8)
    original = write(site.root)
    site.scan()
    assert f"whole copy at {original}" in site.run("status").out


def test_a_true_copy_that_was_saved_over_is_none_any_more(site, storage):
    damaged = mirror(write(site.root), storage)
    site.settle()
    write(site.root, (1, 1, 1, 512, 512), seed=2)
    site.settle()
    cut(damaged, 0.3)
    site.scan()
    assert (site.alerts(), "whole copy" in site.run("status").out) == (["broken"], False)


def test_nor_does_a_derived_folder_stand_in(site, storage):
    made = Run(storage / "run").write([0, 1])
    derived = Run(mirror(made.folder, site.root, "denoised"))
    with h5py.File(derived.path(1), "r+") as file:
        file["Data"][...] //= 2
        file.attrs["history"] = "denoised " * 1000
    site.settle()
    cut(made.path(1), 0.8)
    site.scan()
    assert (site.alerts(), "whole copy" in site.run("status").out) == (["broken"], False)


def test_a_pc_whose_file_was_saved_over_is_not_advised(site, storage):
    damaged = mirror(write(site.root), storage)
    site.settle()
    write(site.root, (1, 1, 1, 16, 16), seed=2)
    rot(damaged)
    site.settle(scrub_code=1)
    advice = " ".join(site.run("status").out.split())
    assert ("acquisition PC" in advice, "from a backup" in advice, "ingestd accept 2`" in advice) == (
        False,
        True,
        True,
    )


def test_a_copy_that_nobody_has_read_comes_last_and_with_a_caution(site, storage):
    damaged, backup = mirror(original := write(site.root), storage), site.add_root("backup", storage=True)
    site.settle()
    rot(damaged)
    site.run("scrub", code=1)
    unread = mirror(damaged, backup)
    site.scan()
    assert f"whole copy at {original}." in " ".join(site.run("status").out.split())
    original.unlink()
    site.scan()
    assert f"{unread} (not checksummed yet" in " ".join(site.run("status").out.split())
