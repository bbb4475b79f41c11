"""A run's sidecars and main files are content, and on storage do not change or go in silence."""

import os
import shutil

import h5py
import numpy as np
import pytest

from ingestd.samples import visor
from ingestd.samples.luxendo import Run, write_image, write_links
from ingestd.samples.pictures import noise
from tests.support.copies import mirror
from tests.support.site import lsm

LOSSES = {"main file": "main_raw.lux.h5", "sidecars": "raw/*/*.json"}


def add_processed(made):
    path = write_image(
        made.folder / "processed/fuse/uni_tp-0.lux.h5", made.pixels(0), made.document(0), sidecar=True
    )
    links = {
        f"timepoint_0/channel_0/fused/{leaf}": ("processed/fuse/uni_tp-0.lux.h5", leaf)
        for leaf in ("Data", "metadata")
    }
    return path, write_links(made.folder / "main_processed.lux.h5", links)


def test_a_runs_growth_excuses_no_change_to_an_older_sidecar(site, storage):
    made = Run(storage / "run", sidecars=True).write([0, 1])
    site.settle()
    made.write([2])
    site.settle()
    assert site.problems() == []
    sidecar = min(made.folder.glob("raw/*/*.json"))
    sidecar.write_text(sidecar.read_text().replace('"intensity": 5', '"intensity": 9'))
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/run", "content_edited")]


@pytest.mark.parametrize("lost", LOSSES)
def test_its_loss_from_storage_is_told_until_it_is_back(site, storage, lost):
    original = Run(site.root / "run", sidecars=True).write().folder
    copy = mirror(original, storage)
    (copy / "notes.txt").write_text("embryo 3")
    site.settle()
    (copy / "notes.txt").unlink()
    site.settle()
    for file in copy.glob(LOSSES[lost]):
        file.unlink()
    site.settle()
    assert (set(site.problems()), site.alerts()) == ({("nas/run", "image_removed")}, ["suspect"])
    assert f"whole copy at {original}" in site.run("status").out
    mirror(original, storage)
    site.settle()
    assert (site.problems(), site.alerts()) == ([], ["suspect", "repaired"])


@pytest.mark.parametrize("at_once", [True, False])
def test_it_may_go_with_the_processed_images(site, storage, at_once):
    made = Run(storage / "run", sidecars=True).write()
    image, main = add_processed(made)
    site.settle()
    shutil.rmtree(image.parents[1])
    if not at_once:
        site.settle()
    main.unlink()
    site.settle()
    assert (site.problems(), site.alerts()) == ([], [])


@pytest.mark.parametrize("at_once", [True, False])
def test_the_raw_images_main_file_may_not_go_with_them(site, storage, at_once):
    made = Run(storage / "run", ("0",)).write()
    image, main = add_processed(made)
    site.settle()
    shutil.rmtree(image.parents[1])
    main.unlink()
    if not at_once:
        site.settle()
    (made.folder / "main_raw.lux.h5").unlink()
    site.scan()
    assert site.sql("SELECT code, path FROM findings WHERE severity <> 'note'") == [
        ("image_removed", "main_raw.lux.h5")
    ]


def test_a_main_file_may_come_back_under_another_name(site, storage):
    main = Run(storage / "run").write().write_main()
    site.settle()
    shutil.copy(main, main.with_name("main.lux.h5"))
    main.unlink()
    site.settle()
    assert site.alerts() == []


def test_a_samples_growth_excuses_no_change_to_an_older_images_document(site, storage):
    sample = visor.write_sample(storage / "a.vsr", [noise((1, 1, 2, 8, 8))])
    site.settle()
    visor.write_image(sample / "visor_raw_images/slice_2_10x.zarr", noise((1, 1, 2, 8, 8)))
    site.settle()
    document = sample / "visor_raw_images/slice_1_10x.zarr/zarr.json"
    document.write_text(document.read_text().replace("3.5", "9.5"))
    site.settle(scrub_code=1)
    assert site.problems() == [("nas/a.vsr", "content_edited")]


def test_a_longer_twin_does_not_keep_what_was_edited_since(site, storage):
    lsm(site.root / "stays.lsm")
    sample = visor.write_sample(site.root / "a.vsr", [noise((1, 1, 2, 8, 8))])
    longer = mirror(sample, storage)
    visor.write_image(longer / "visor_recon_images/r.zarr", noise((1, 2, 8, 8)), axes=("ch", "z", "y", "x"))
    site.settle()
    visor.write_json(sample / "info.json", {"animal_id": "corrected"})
    site.settle()
    shutil.rmtree(sample)
    site.scan()
    assert site.alerts() == ["missing"]


@pytest.mark.parametrize("on_storage", [True, False])
def test_a_lone_images_sidecar_is_missed_on_a_pc_too(site, storage, on_storage):
    made, folder = Run(site.folder), storage if on_storage else site.root
    write_image(folder / "a.lux.h5", made.pixels(0), made.document(0), sidecar=True)
    site.settle()
    away = (folder / "a.json").rename(site.folder / "a.json")
    site.settle()
    assert site.problems() == [(f"{folder.name}/a.lux.h5", "image_removed")]
    (folder / "a.lux.h5").rename(folder / "b.lux.h5")
    site.settle()
    assert site.problems() == [(f"{folder.name}/b.lux.h5", "image_removed")]
    away.rename(folder / "b.json")
    site.settle()
    assert site.problems() == []


def test_a_lost_sidecar_does_not_pass_for_one_of_its_size_and_mtime(site, storage):
    made = Run(storage / "run", ("0",), sidecars=True).write()
    for file in made.folder.glob("raw/*/*"):
        os.utime(file, (1_700_000_000,) * 2)
    site.settle()
    made.path(1).with_name("Cam_left_00001.json").unlink()
    site.scan()
    assert site.problems() == [("nas/run", "image_removed")]


def test_a_main_file_is_missed_though_a_processed_image_was_once_renamed(site, storage):
    made = Run(storage / "run", ("0",)).write()
    fused = write_image(made.folder / "processed/a.lux.h5", made.pixels(1), made.document(0))
    site.settle()
    fused.rename(fused.with_name("b.lux.h5"))
    site.settle()
    (made.folder / "main_raw.lux.h5").unlink()
    site.scan()
    assert site.problems() == [("nas/run", "image_removed")]


def reasons_of(site, path):
    return site.column(f"SELECT reason FROM checksums WHERE path = '{path}' ORDER BY id")


def test_one_edit_of_a_main_file_after_growth_passes_unseen_and_a_second_does_not(site, storage):
    made = Run(storage / "run", ("0",)).write([0])
    site.settle()
    made.write([1], main=False)
    for note, code in (("first", 0), ("second", 1)):
        with h5py.File(made.write_main(), "a") as file:
            file[note] = np.zeros(100 * len(note))
        site.settle(scrub_code=code)
    assert reasons_of(site, "main_raw.lux.h5") == ["first", "grew", "overwritten"]


def test_growth_after_a_larger_clearing_is_called_an_edit(site):
    made = Run(site.root / "run", ("0",)).write([0])
    large = Run(made.folder, shape=(16, 32, 48))
    fused = write_image(made.folder / "processed/a.lux.h5", large.pixels(0), large.document(0))
    site.settle()
    shutil.rmtree(fused.parent)
    made.write([1])
    site.settle()
    assert reasons_of(site, "main_raw.lux.h5") == ["first", "edited"]
