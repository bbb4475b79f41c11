"""Pixels that lie in shards, in linked files or only in processed images are guarded like any others."""

import shutil

import h5py
import numpy as np
import pytest
import zarr

from ingestd.samples import visor
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.stores import arrays

SLICE = "visor_raw_images/slice_1_10x.zarr"
RECON = "visor_recon_images/r.zarr"


def reasons(site):
    return set(site.column("SELECT reason FROM checksums"))


def test_a_shard_that_is_merely_larger_has_not_grown(site, storage):
    sample = visor.write_sample(storage / "a.vsr", [noise((1, 1, 16, 64, 64))])
    site.settle()
    before = (shard := sample / SLICE / "0/c/0/0/0/0/0").stat().st_size
    array = zarr.open_array(sample / SLICE / "0", mode="r+")
    array[...] = np.random.default_rng(1).integers(100, 60_000, array.shape)
    assert shard.stat().st_size > before
    site.settle(scrub_code=1)
    assert (site.problems(), reasons(site)) == ([("nas/a.vsr", "content_edited")], {"first", "overwritten"})


def test_a_shard_grows_with_its_stack(site, storage):
    frames = noise((1, 1, 32, 64, 64))
    sample = visor.write_sample(storage / "a.vsr", [frames[:, :, :16]], shards=(1, 1, 64, 64, 64))
    site.settle()
    array = zarr.open_array(sample / SLICE / "0", mode="r+")
    array.append(frames[:, :, 16:], axis=2)
    site.settle()
    assert (site.alerts(), reasons(site)) == ([], {"first", "grew"})


@pytest.mark.parametrize(("lost", "told"), [(f"{RECON}/0/c/0/1", True), (RECON, False)])
def test_a_reconstruction_may_go_whole_and_not_in_part(site, storage, lost, told):
    sample = visor.write_sample(storage / "a.vsr", [noise((1, 1, 2, 8, 8))])
    layout = {"axes": ("ch", "z", "y", "x"), "shards": (1, 16, 64, 64), "created": "2025-07-01T00:00:00Z"}
    visor.write_image(sample / RECON, noise((1, 32, 64, 64)), **layout)
    site.settle()
    shutil.rmtree(sample / lost)
    site.scan()
    assert site.problems() == [("nas/a.vsr", "image_removed")] * told
    shutil.rmtree(sample / "visor_recon_images")
    site.scan()
    assert site.problems() == []


def test_a_reconstruction_may_be_filled_in_and_lose_its_transforms(site, storage):
    sample, pixels = visor.write_sample(storage / "a.vsr", [noise((1, 1, 2, 8, 8))]), noise((1, 32, 64, 64))
    half = pixels * (np.arange(32) < 16)[:, None, None].astype(pixels.dtype)
    visor.write_image(sample / RECON, half, axes=("ch", "z", "y", "x"), created="2025-07-01T00:00:00Z")
    visor.write_json(sample / "visor_recon_transforms/v1/notes.json", {})
    site.settle()
    zarr.open_array(sample / RECON / "0", mode="r+")[...] = pixels
    shutil.rmtree(sample / "visor_recon_transforms")
    site.settle()
    assert (site.alerts(), reasons(site)) == ([], {"first", "grew"})


def test_with_no_raw_images_the_processed_ones_are_missed(site, storage):
    made = Run(storage / "run")
    for time in range(3):
        last = made.folder / f"processed/fuse/uni_tp-{time}.lux.h5"
        write_image(last, made.pixels(time), made.document(time))
    site.settle()
    last.unlink()
    site.scan()
    assert (site.problems(), site.alerts()) == ([("nas/run", "image_removed")], ["suspect"])


def test_a_file_that_an_image_links_to_is_content_wherever_it_lies(site, storage):
    made = Run(storage / "run", ("0",)).write([0])
    linked = write_image(made.folder / "data/pixels.h5", made.pixels(0), None)
    with h5py.File(made.path(0), "r+") as file:
        del file["Data"]
        file["Data"] = h5py.ExternalLink("../../data/pixels.h5", "Data")
    site.settle()
    site.drain()
    np.testing.assert_array_equal(arrays(site.output / "nas/run.ome.zarr")[0].squeeze(), made.pixels(0))
    write_image(linked, made.pixels(1), None)
    site.settle(scrub_code=1)
    assert site.states() == {"run": "broken"}
