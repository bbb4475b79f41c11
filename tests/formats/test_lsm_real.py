"""The real files: what they hold, and what is said when they are damaged."""

import json
import os
import shutil
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest

from tests.support.reading import expect, inspect, pixels, recording, zero_from

NAMES = ["lsm710-3ch.lsm", "lsm880-spectral.lsm", "line-scan.lsm", "lsm710-16bit.lsm"]


@pytest.fixture(params=NAMES)
def real(request, samples):
    return samples / "lsm" / request.param


def test_every_pixel_is_read_and_nothing_is_found(real):
    expected = json.loads((real.parent / "expected.json").read_text())[real.name]
    assert recording(real, deep=True).dtype == expected["dtype"]
    assert int(pixels(real)[0].sum(dtype="uint64")) == expected["pixel_sum"]


def test_a_cut_that_loses_pixels_or_metadata_is_broken(real, tmp_path):
    import tifffile

    with tifffile.TiffFile(real) as tiff:
        page = tiff.pages[0]
        pixels_end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
    copy = shutil.copy(real, tmp_path)
    for size in sorted({*range(0, 2000, 7), *range(0, pixels_end, 4999), pixels_end - 1}, reverse=True):
        os.truncate(copy, size)
        assert inspect(copy).state == "broken", size


@pytest.mark.parametrize("fraction", [0.02, 0.5])
def test_a_zero_filled_copy_is_not_whole(real, tmp_path, fraction):
    copy = shutil.copy(real, tmp_path)
    zero_from(copy, fraction)
    assert inspect(copy).state in ("suspect", "broken")


def test_extra_bytes_at_the_end_do_no_harm(real, tmp_path):
    (tmp_path / real.name).write_bytes(real.read_bytes() + bytes(200_000))
    assert inspect(tmp_path / real.name).state == "ok"


def test_the_block_after_the_last_strip_must_be_whole(samples, tmp_path):
    (tmp_path / "a.lsm").write_bytes((samples / "lsm/lsm880-spectral.lsm").read_bytes()[:-10])
    expect(tmp_path / "a.lsm", "broken", "file_truncated", "10 bytes are lost", "closing block")


def test_the_wall_clock_is_read_in_the_roots_zone(samples):
    found = recording(samples / "lsm/lsm710-3ch.lsm", zone=ZoneInfo("America/New_York"))
    assert abs(found.acquired_at - datetime(2013, 3, 21, 0, 18, 58, tzinfo=UTC)) < timedelta(seconds=1)


def test_each_channel_is_joined_to_its_track_and_detector(samples):
    found = recording(samples / "lsm/lsm710-3ch.lsm")
    assert [channel.track for channel in found.channels] == [0, 1, 1]
    assert len({channel.detector for channel in found.channels}) == 3  # `T PMT-T2` is the data channel `ChD`
    assert all(channel.gain for channel in found.channels)
    assert all(channel.pinhole_um for channel in found.channels[:2])


def test_tags_factors_and_lookup_tables(samples):
    kept = json.loads(recording(samples / "lsm/lsm880-spectral.lsm").metadata)
    assert kept["application_tags"]["ApplicationVersion"] == "14.0.21.201"
    assert [channel["factor"] for channel in kept["channel_factors"]] == [1] * 28
    assert kept["output_lut"]["ramp"] == [0, 0, 255, 255] * 3
    assert kept["output_lut"]["knots"][:4] == [0, 0, 63, 63]


def test_one_spectral_detector_gives_28_channels(samples):
    channels = recording(samples / "lsm/lsm880-spectral.lsm").channels
    assert len(channels) == 28
    assert len({(channel.track, channel.detector) for channel in channels}) == 1
    assert all(channel.emission_min_nm < int(channel.name) < channel.emission_max_nm for channel in channels)


def test_a_line_scan_has_an_uneven_stamp_for_each_line_and_a_bleach_track(samples):
    found = recording(samples / "lsm/line-scan.lsm")
    stamps = found.time_stamps
    assert len({round(later - earlier, 6) for earlier, later in pairwise(stamps)}) > 1
    assert [track.kind for track in found.tracks] == ["imaging", "bleach"]
