"""What a store holds."""

import json

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from ingestd.convert import plan
from ingestd.convert.pyramid import Effort, halve
from ingestd.convert.store import write_image
from ingestd.formats.image import Grain, Image
from ingestd.model import Recording
from ingestd.samples import lsm_tiff
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.lsm_kinds import SCAN_TYPES
from tests.support.stores import arrays, transforms


def test_the_real_lsm_files(convert, samples):
    dyed = {
        "lsm710-16bit.lsm": ["Alexa Fluor 568"],
        "lsm710-3ch.lsm": ["DAPI", "Alexa Fluor 546", "T PMT-T2"],
    }
    for name, facts in json.loads((samples / "lsm/expected.json").read_text()).items():
        store, (image,) = convert(samples / "lsm" / name)
        (pixels,) = arrays(store)
        assert pixels.shape == tuple(facts[f"size_{axis}"] for axis in "tczyx")
        assert (pixels.dtype, pixels.sum(dtype="uint64")) == (facts["dtype"], facts["pixel_sum"])
        assert transforms(image)[0][4] == pytest.approx(facts["voxel_x_um"])
        channels = image.attrs["ome"]["omero"]["channels"]
        assert [channel["label"] for channel in channels] == dyed.get(name, facts["channels"])
        assert all(
            c["color"] != "000000" and c["window"]["start"] < c["window"]["end"] <= pixels.max()
            for c in channels
        )


@pytest.mark.parametrize("schema", ["2024.11.3", "2025.5.1", "2025.6.1"])
def test_the_real_visor_samples_give_one_image_for_each_stack(convert, samples, schema):
    sample = samples / f"visor/schema-{schema}.vsr"
    store, images = convert(sample)
    assert len(images) == 6
    for image, pixels in zip(images, arrays(store), strict=True):
        origin = image.attrs["ingestd"]
        np.testing.assert_array_equal(
            pixels[0], zarr.open_array(sample / origin["path"] / "0", mode="r")[origin["stack"]]
        )
    assert transforms(images[1]) == (
        [1, 1, 3.5, 1.03, 1.03],
        pytest.approx([0, 0, 20264.7, 0, 63258.1]),
    )


@pytest.mark.parametrize("scan_type", SCAN_TYPES)
def test_each_scan_type(convert, tmp_path, scan_type):
    data = noise(*SCAN_TYPES[scan_type])
    store, _ = convert(Lsm(data, scan_type, lzw=scan_type == 6).write(tmp_path / "a.lsm"))
    np.testing.assert_array_equal(arrays(store)[0], data, strict=True)


def test_positions_keep_their_place_and_levels_their_centre(convert, tmp_path):
    data = noise((2, 1, 1, 3, 200, 300), "uint8")
    store, images = convert(Lsm(data, positions_um=[(1, 2, 3), (40, 50, 60)]).write(tmp_path / "a.lsm"))
    np.testing.assert_array_equal(arrays(store), data)
    assert transforms(images[1], 1) == (
        pytest.approx([1, 1, 1.5, 0.8, 0.8]),
        pytest.approx([0, 0, 60, 50.2 - 199 * 0.2, 40.2 - 299 * 0.2]),
    )
    assert zarr.open_group(store, mode="r").attrs["ingestd"]["source"]["path"] == str(tmp_path / "a.lsm")


def test_the_1994_format(convert, tmp_path):
    data = noise((3, 20, 30), "uint8")
    np.testing.assert_array_equal(
        arrays(convert(lsm_tiff.write(tmp_path / "a.tif", data))[0])[0][0, :, 0], data
    )


def test_a_luxendo_run_gives_one_image_for_each_view_in_numeric_order(convert, tmp_path):
    made = Run(tmp_path / "run", ("10", "2"), ("0", "1"), shape=(3, 70, 90)).write(range(8, 12))
    store, images = convert(made.folder)
    for stack, pixels in enumerate(arrays(store)):
        np.testing.assert_array_equal(
            pixels, [[made.pixels(t, c, stack) for c in (1, 0)] for t in range(8, 12)]
        )
    assert images[1].attrs["ingestd"]["affine_to_sample"] == [
        [0.4, 0, 0, 1396],
        [0, 0.4, 0, -108],
        [0, 0, 2, 50],
    ]


def test_a_hole_is_not_filled_with_zeros(convert, tmp_path):
    made = Run(tmp_path / "run").write(main=False)
    made.path(1, channel=1).unlink()
    assert [pixels.shape[:2] for pixels in arrays(convert(made.folder)[0])] == [(3, 1), (2, 1)]


def test_halving_rounds_and_does_not_overflow():
    block = np.array([[65535, 65535, 1], [65535, 65535, 2]], "uint16")
    assert halve(block, (0, 1)).tolist() == [[65535, 2]]


@settings(max_examples=25)
@given(
    shape=st.tuples(
        st.integers(1, 3),
        st.integers(1, 2),
        st.sampled_from([1, 3, 9, 70]),
        *[st.sampled_from([1, 65, 129, 300])] * 2,
    ),
    dtype=st.sampled_from(["uint8", "uint16", "float32"]),
    grain=st.sampled_from(Grain),
)
def test_a_streamed_pyramid_equals_one_made_in_memory(tmp_path_factory, shape, dtype, grain):
    data, folder = noise(shape, dtype), tmp_path_factory.mktemp("pyramid") / "0"
    image = Image("a", shape, dtype, data.__getitem__, Recording("a", "a", "{}"), grain=lambda: grain)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "SHARD_BYTES", 1 << 20)
        write_image(folder, image, Effort(3))
        levels = plan.plan(image, data.itemsize)
    for number, level in enumerate(levels):
        data = halve(data, level.halved).astype(dtype) if number else data
        np.testing.assert_array_equal(zarr.open_array(folder / str(number), mode="r")[:], data)
    assert max(data.shape[3:]) <= 128
