import json
from datetime import UTC, datetime

import numpy as np
import pytest
import tifffile

from ingestd.samples import lsm_tiff
from ingestd.samples.pictures import noise
from tests.support.reading import cut, expect, inspect, pixels, recording, zero_from

GREY, RGB = noise((1, 40, 50), "uint8"), noise((3, 40, 50), "uint8")


@pytest.mark.parametrize("name", ["a.tif", "a.TIFF", "a.lsm"])
@pytest.mark.parametrize("tag", [34412, 0x9BC4])
def test_the_whole_block_under_any_name_and_either_tag(tmp_path, name, tag):
    path = lsm_tiff.write(tmp_path / name, GREY, tag=tag)
    found = recording(path)
    kept = json.loads(found.metadata)
    assert inspect(path).format == "lsm-tiff"
    assert (found.instrument, found.objective, found.voxel_x_um) == ("LSM 410", "40x/1.3", 0.5)
    assert found.acquired_at == datetime(1995, 1, 13, 12, 26, 40, 250_000, UTC)
    assert [(line.wavelength_nm, line.in_use) for line in found.illuminations] == [(488, True), (543, False)]
    assert (found.channels[0].name, found.channels[0].filter) == ("LSM Refl1", "LP 515")
    assert kept["comment"] == "a comment"
    assert kept["block"]["zone_minutes_west"] == -60
    assert kept["block"]["channels"][0]["motor_steps"] == [100, -200, 300]


@pytest.mark.parametrize(
    ("data", "options", "colour"),
    [
        (GREY, {}, None),
        (GREY, {"palette": True}, "#00ff00"),
        (RGB, {}, "#ff0000"),
        (RGB, {"planar": False}, "#ff0000"),
    ],
)
def test_grey_palette_and_rgb(tmp_path, data, options, colour):
    path = lsm_tiff.write(tmp_path / "a.tif", data, **options)
    assert recording(path).channels[0].colour == colour
    np.testing.assert_array_equal(pixels(path)[0][0, :, 0], data)
    theirs = tifffile.imread(path, is_lsm=False)
    np.testing.assert_array_equal(
        theirs.transpose(2, 0, 1) if "planar" in options else theirs.reshape(data.shape), data
    )


def test_a_short_block_gives_what_it_has(tmp_path):
    found = recording(lsm_tiff.write(tmp_path / "a.tif", GREY, info=lsm_tiff.info_block(1, 40, 50)[:0x30]))
    assert (found.voxel_x_um, found.acquired_at) == (0.5, None)


def test_a_block_of_plain_text_is_a_note(tmp_path):
    path = lsm_tiff.write(tmp_path / "a.lsm", GREY, info=b"twenty-three bytes here")
    expect(path, "ok", "metadata_off_spec", "does not start with its code")


@pytest.mark.parametrize(
    ("damage", "state", "code", "words"),
    [
        (cut, "broken", "file_truncated", "of its only plane are lost"),
        (zero_from, "suspect", "zero_filled", "are zeros"),
    ],
)
def test_damage(tmp_path, damage, state, code, words):
    path = lsm_tiff.write(tmp_path / "a.tif", noise((1, 512, 512), "uint8"))
    damage(path, 0.5)
    expect(path, state, code, words)


@pytest.mark.parametrize(("bits", "kind"), [(0x05, "raw"), (0x15, "processed")])
def test_a_calculated_image_is_processed(tmp_path, bits, kind):
    block = bytearray(lsm_tiff.info_block(*GREY.shape))
    block[4] = bits
    assert recording(lsm_tiff.write(tmp_path / "a.lsm", GREY, bytes(block))).kind == kind
