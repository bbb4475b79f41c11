"""Whole LSM files of every kind, and the habits of real writers."""

import json
import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile

from ingestd.samples import lsm_blocks as blocks
from ingestd.samples.lsm import Lsm
from ingestd.samples.pictures import noise
from tests.support.lsm_kinds import SCAN_TYPES, entry_of
from tests.support.quick import memory_or_disk
from tests.support.reading import expect, inspect, patch, pixels, recording
from tests.support.site import TINY, lsm

SMALL = noise((1, 2, 1, 16, 24), "uint8")


@pytest.fixture
def write(tmp_path):
    return lambda data=SMALL, **options: Lsm(data, **options).write(tmp_path / "a.lsm")


def metadata(path):
    return json.loads(recording(path).metadata)


def scan(*tracks, lasers=(), **more):
    extra = [blocks.block(key, *children) for key, children in more.get("lists", {}).items()]
    return {
        "scan": blocks.fields(
            0x10000000,
            more.get("own", {}),
            blocks.block(0x30000000, *lasers),
            blocks.block(0x20000000, *tracks),
            *extra,
        )
    }


@pytest.mark.parametrize("scan_type", SCAN_TYPES)
def test_each_scan_type_gives_its_pixels(write, scan_type):
    data = noise(*SCAN_TYPES[scan_type])
    path = write(data, scan_type=scan_type)
    found = recording(path, deep=True)
    assert (found.size_t, found.size_c, found.size_z, found.size_y, found.size_x) == data.shape
    np.testing.assert_array_equal(pixels(path)[0], data, strict=True)


@pytest.mark.parametrize("scan_type", sorted(set(SCAN_TYPES) - {5}))  # tifffile cannot read a mean of ROIs
def test_tifffile_reads_the_same_from_our_writer(write, scan_type):
    data = noise(*SCAN_TYPES[scan_type])
    with tifffile.TiffFile(write(data, scan_type=scan_type)) as tiff:
        series, theirs = tiff.series[0], tiff.lsm_metadata
        ordered = series.asarray().transpose(
            [series.axes.index(axis) for axis in "TCZYX" if axis in series.axes]
        )
    np.testing.assert_array_equal(ordered.reshape(data.shape), data)
    assert theirs["ScanType"] == scan_type
    assert theirs["ScanInformation"]["Objective"] == "Plan-Apochromat 20x/0.8"
    assert theirs["ChannelColors"]["ColorNames"] == ["Ch1-T1", "Ch2-T2"]
    assert len(theirs["TimeStamps"]) == data.shape[0]


def test_positions_and_tiles_are_added_together(write):
    data = noise((2, 3, 2, 1, 2, 8, 8), "uint8")
    path = write(
        data, positions_um=[(0, 0, 5), (1000, 0, 6), (2000, 0, 7)], tiles_um=[(0, 10, 0), (50, 10, 0)]
    )
    places = [tuple(round(value) for value in place[1:4]) for place in recording(path).stage_positions]
    assert places == [(0, 10, 5), (1000, 10, 6), (2000, 10, 7), (50, 10, 5), (1050, 10, 6), (2050, 10, 7)]
    np.testing.assert_array_equal(pixels(path), data.reshape(6, 2, 1, 2, 8, 8))
    np.testing.assert_array_equal(tifffile.imread(path).ravel(), data.ravel())


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_lzw_with_a_predictor(write, dtype):
    data = noise((1, 1, 3, 40, 50), dtype)
    path = write(data, lzw=True)
    assert recording(path, deep=True).dtype == dtype
    np.testing.assert_array_equal(pixels(path)[0], data)
    np.testing.assert_array_equal(tifffile.imread(path).ravel(), data.ravel())


def test_an_lzw_strip_may_lack_its_end_code(write):
    path = write(lzw=True, thumbnails=None)
    path.write_bytes(path.read_bytes()[:-1])
    assert recording(path, deep=True)
    np.testing.assert_array_equal(pixels(path)[0], SMALL)


def test_channels_of_mixed_depth_and_floats(write):
    data = noise((1, 3, 2, 8, 8), "float32")
    path = write(data, dtypes=["uint8", "uint16", "float32"])
    assert [(c.dtype, c.bits) for c in recording(path).channels] == [
        ("uint8", 8),
        ("uint16", 12),
        ("float32", 32),
    ]
    np.testing.assert_array_equal(pixels(path)[0], data, strict=True)


@pytest.mark.parametrize(("code", "bits"), [(2, 12), (3, 16), (0, 12)])
def test_data_type_3_is_16_bit_and_0_defers_to_the_channels(write, code, bits):
    path = write(
        SMALL.astype("uint16"),
        header={28: struct.pack("<i", code)},
        blocks={"types": struct.pack("<2I", 2, 2)},
    )
    assert recording(path).channels[1].bits == bits


@pytest.fixture
def sparse_file():
    """Read from a disk, its gigabytes of holes would fill the page cache."""
    with tempfile.TemporaryDirectory(dir=memory_or_disk()) as folder:
        yield Path(folder, "a.lsm")


@pytest.mark.parametrize("by_time", [False, True])
def test_offsets_wrap_past_4_gb_in_either_order(sparse_file, by_time):
    data = noise((3, 4, 2, 2, 16, 16), "uint8")
    path = Lsm(data, gap=450_000_000, by_time=by_time).write(sparse_file)
    assert path.stat().st_size > 2 * 2**32
    assert recording(path).size_p == 3
    np.testing.assert_array_equal(pixels(path), data)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size - 2**32)
    assert inspect(path).state == "broken"


def test_the_full_read_and_tifffile_unwrap_a_large_file_alike(sparse_file):
    data = noise((1, 1, 12, 16, 16), "uint8")
    path = Lsm(data, gap=400_000_000).write(sparse_file)
    assert path.stat().st_size > 2**32
    assert recording(path, deep=True).size_z == 12
    np.testing.assert_array_equal(tifffile.imread(path).ravel(), data.ravel())


def test_the_second_recording_is_read_and_checked(write):
    overview = write(name="overview").read_bytes()
    path = write(noise((30, 1, 1, 1, 24), "uint8"), scan_type=2, name="line", second=overview)
    assert [found.name for found in inspect(path).recordings] == ["line", "overview"]
    np.testing.assert_array_equal(pixels(path)[1], SMALL)
    path.write_bytes(path.read_bytes()[:-3200])
    expect(path, "broken", "file_truncated", "in the second recording")


def test_tags_may_come_in_any_order(write):
    path = write()
    width, offsets, raw = entry_of(path, 256), entry_of(path, 273), path.read_bytes()
    patch(path, width, raw[offsets : offsets + 12])
    patch(path, offsets, raw[width : width + 12])
    np.testing.assert_array_equal(pixels(path)[0], SMALL)


def test_two_channels_may_have_a_dummy_third_strip(write):
    path = write()
    with tifffile.TiffFile(path) as tiff:
        offsets, counts = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    for tag, values in ((273, (*offsets, offsets[1])), (279, (*counts, 0))):
        patch(path, entry_of(path, tag) + 4, struct.pack("<II", 3, path.stat().st_size))
        path.write_bytes(path.read_bytes() + struct.pack("<3I", *values))
    assert recording(path).size_c == 2


@pytest.mark.parametrize("place", ["before", "after", None])
def test_the_thumbnail_may_be_anywhere(write, place):
    assert recording(write(thumbnails=place), deep=True).size_x == 24


@pytest.mark.parametrize("tag", [256, 258, 273, 279])
def test_nonsense_in_a_thumbnail_never_condemns_the_image(write, tag):
    path = write()
    patch(path, entry_of(path, tag, page=1) + 2, b"\xff" * 10)
    assert inspect(path, deep=True).state == "ok"


def test_a_file_may_end_in_16_kib_of_zeros(write):
    data = noise((1, 1, 1, 256, 256), "uint8")
    data[..., -64:, :] = 0
    assert recording(write(data, thumbnails="before"))


def test_no_field_is_read_past_the_stated_size(write):
    junk = {264: struct.pack("<2i", 7, 7), 376: b"\xff" * 4}
    assert recording(write(header={0: struct.pack("<II", 0x0300494C, 264)} | junk)).size_p == 1


def test_reserved_words_count_rotations_only_if_the_planes_agree(write):
    assert recording(write(header={272: struct.pack("<3i", 9, 77, 3)}))
    path = write(noise((2, 1, 1, 1, 8, 8), "uint8"), header={264: struct.pack("<3i", 0, 0, 2)})
    assert recording(path).size_p == 1
    assert len(pixels(path)) == 2


def test_placeholders_become_unknown(write):
    found = recording(write(blocks={"wavelengths": blocks.doubles([(-1, -1), (0, 0)]), "stamps": None}))
    assert (found.voxel_z_um, found.size_z, found.size_t, list(found.time_stamps)) == (None, 1, 1, [])
    assert [channel.emission_min_nm for channel in found.channels] == [417, 500]  # from the filters' names


@pytest.mark.parametrize("counted", [True, False])
def test_names_are_cp1252_with_or_without_a_length(write, counted):
    found = recording(
        write(blocks={"colours": blocks.names_and_colours(["Grün", "B"], [0x00FF00, 0], counted)})
    )
    assert [(c.name, c.colour) for c in found.channels] == [("Grün", "#00ff00"), ("B", "#000000")]


def test_an_old_writer_lists_what_it_did_not_use(write):
    def line(nanometres, *acquire):
        return blocks.fields(
            0x90000000, {3: float(nanometres)}, *(blocks.entry(0x90000004, flag) for flag in acquire)
        )

    def track(name, acquire, *lines, **flags):
        own = {0x06: acquire, 0x0C: name, 0x11: flags.get("bleach", 0), 0x16: flags.get("ratio", 0)}
        return blocks.fields(0x40000000, own, blocks.block(0x80000000, *lines))

    tracks = [
        track(b"used\0junk\xff", -1, line(488, 1, 0), line(543, 0)),
        track("Bleach", 0, line(633, -1)),
        track("first", -1, line(458, -1), bleach=-1),
        track("second", -1, ratio=-1),
    ]
    found = recording(
        write(blocks=scan(*tracks, lasers=[blocks.fields(0x50000000, {1: "HeNe", 2: 0, 3: 1.5})]))
    )
    assert [(t.name, t.kind, t.in_use) for t in found.tracks] == [
        ("used", "imaging", True),
        ("Bleach", "imaging", False),
        ("first", "bleach", False),
        ("second", "ratio", False),
    ]
    assert [line.wavelength_nm for line in found.illuminations if line.in_use] == [488]
    assert found.lasers == [("HeNe", 1.5, False)]


def test_timers_markers_and_unlisted_ids_are_kept(write):
    lists = {
        0x11000000: [blocks.fields(0x12000000, {1: "slow", 3: 30.0})],
        0x13000000: [blocks.fields(0x14000000, {1: "drug", 2: "added"})],
    }
    kept = metadata(write(blocks=scan(own={0x777: 2.5}, lists=lists)))["scan_information"]
    assert kept["timers"] == [{"name": "slow", "interval": 30.0}]
    assert kept["markers"] == [{"name": "drug", "description": "added"}]
    assert kept["0x10000777"] == 2.5


def test_channels_carry_their_tracks_settings(write):
    found = recording(write())
    assert found.channels[1][:8] == (1, "Ch2-T2", "uint8", 8, "Pmt2", 620.0, 32.5, "BP 500-550")
    assert found.channels[1].emission_min_nm == pytest.approx(500)
    assert found.tracks[1].beam_splitters == "MBS: MBS 488"


def test_events_count_from_the_first_stamp(write):
    found = recording(write(blocks={"events": blocks.events([(1001.5, 2, "bleach"), (1003, 4, "")])}))
    assert found.events == [(1.5, "bleach_start", "bleach"), (3.0, "trigger", None)]


def test_factors_tags_and_lookup_tables(write):
    tag = struct.pack("<II5sIId", 29, 5, b"Temp\0", 5, 8, 37.0)
    lut = struct.pack("<4I44xII2d", 84, 1, 2, 5, 1, 24, 0.8, 1.2)
    own = {"factors": struct.pack("<I", 64) + struct.pack("<ddI12x", 2.0, 0.5, 1) * 2, "input_lut": lut}
    kept = metadata(write(blocks=own | {"tags": struct.pack("<II", 37, 1) + tag}))
    assert kept["channel_factors"] == [{"factor": 2.0, "offset": 0.5, "unit": 1}] * 2
    assert kept["application_tags"] == {"Temp": 37.0}
    assert kept["input_lut"] == {"kind": "gamma", "channels": 2, "gamma": [0.8, 1.2]}


@pytest.mark.parametrize("name", ["rois", "bleach_rois", "overlay"])
@pytest.mark.parametrize(("kind", "start", "code"), [(3, 196, "4i"), (18, 204, "4d")], ids=["1.3", "later"])
def test_drawings_in_both_layouts(write, name, kind, start, code):
    knots = struct.pack(f"<I{code}", 2, 1, 2, 11, 12)
    element = struct.pack("<ii", kind, start + len(knots)).ljust(start, b"\0") + knots
    block = struct.pack("<II", 1, 200 + len(element)).ljust(200, b"\0") + element
    (drawn,) = metadata(write(blocks={name: block}))[name]
    assert (drawn["kind"], drawn["points"]) == ("rectangle", [[1, 2], [11, 12]])


def test_an_image_that_was_calculated_is_processed(tmp_path):
    paths = (lsm(tmp_path / f"{kind}.lsm", TINY, header={92: struct.pack("<I", kind)}) for kind in (0, 1))
    assert [recording(path).kind for path in paths] == ["raw", "processed"]
