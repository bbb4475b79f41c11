"""One test for each kind of damage to an LSM file."""

import os
import struct

import pytest
import tifffile

from ingestd.samples import lsm_blocks as blocks
from ingestd.samples.lsm import BLOCK_FIELDS, Lsm
from ingestd.samples.pictures import noise
from tests.support.lsm_kinds import entry_of, table_of
from tests.support.reading import cut, expect, inspect, patch, zero_from

CZ = 8
STACK = noise((2, 2, 3, 128, 128), "uint8")


@pytest.fixture
def write(tmp_path):
    return lambda data=STACK, **options: Lsm(data, **options).write(tmp_path / "a.lsm")


def word(value):
    return struct.pack("<I", value)


def word_at(path, offset):
    return struct.unpack_from("<I", path.read_bytes(), offset)[0]


def test_a_cut_says_how_many_bytes_and_which_planes(write):
    path = write(thumbnails=None)
    os.truncate(path, path.stat().st_size - 40_000)
    expect(path, "broken", "file_truncated", "40,000 bytes are lost", "2 of 6 planes", "t=1 z=1, channel 1")
    assert inspect(path).recordings[0].objective  # what was still readable is kept


def test_a_cut_inside_the_last_thumbnail(write):
    path = write()
    os.truncate(path, path.stat().st_size - 100)
    expect(path, "suspect", "lsm_thumbnail_cut", "100 bytes")


@pytest.mark.parametrize("damage", [cut, zero_from])
def test_a_damaged_compressed_tail(write, damage):
    path = write(STACK[:1, :1, :1], lzw=True, thumbnails=None)
    damage(path, 0.7)
    expect(path, "broken", "pixels_undecodable", "are lost")


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (b"", "file_truncated", "the file has 0"),
        (b"<html>", "file_not_recognised", "<htm"),
        (bytes(9000), "file_not_recognised", "zeros"),
    ],
)
def test_not_a_tiff_at_all(tmp_path, content, code, words):
    (tmp_path / "a.lsm").write_bytes(content)
    expect(tmp_path / "a.lsm", "broken", code, words)


def test_a_plain_tiff_under_our_suffix(tmp_path):
    tifffile.imwrite(tmp_path / "a.lsm", STACK[0, 0, 0])
    expect(tmp_path / "a.lsm", "broken", "lsm_header_invalid", "without the block")


@pytest.mark.parametrize(
    ("header", "code", "words"),
    [
        ({0: b"XXXX"}, "lsm_header_invalid", "magic number"),
        ({8: struct.pack("<i", -5)}, "lsm_header_invalid", "impossible"),
        ({20: word(100_000)}, "limit_exceeded", "100,000 channels"),
        ({8: word(64)}, "lsm_strip_invalid", "the header says x=64"),
        ({16: word(4)}, "lsm_planes_missing", "holds 6 of 8 planes"),
        ({16: word(2**31 - 1)}, "lsm_planes_missing", "holds 6 of 4,294,967,294 planes"),
        ({BLOCK_FIELDS["scan"]: word(2**31)}, "file_truncated", "the scan information"),
    ],
)
def test_a_header_that_cannot_be_true(write, header, code, words):
    expect(write(header=header), "broken", code, words)


def test_more_planes_than_the_header_says(write):
    expect(write(header={16: word(2)}), "suspect", "lsm_planes_surplus", "holds 6 planes")


def test_a_directory_chain_that_loops(write):
    path = write()
    patch(path, entry_of(path, 284, page=3) + 12, word(word_at(path, 4)))
    expect(path, "broken", "lsm_directory_invalid", "loops back")


def test_a_zeroed_directory(write):
    path = write()
    patch(path, entry_of(path, 254, page=4) - 2, bytes(126))
    expect(path, "broken", "lsm_directory_invalid", "is zeroed")


def test_strips_that_were_never_written(write):
    path = write()
    patch(path, table_of(path, 273, page=10), bytes(8))
    expect(path, "broken", "lsm_planes_missing", "strip offset 0", "t=1 z=2")


def test_a_strip_of_the_wrong_size(write):
    path = write()
    patch(path, table_of(path, 279, page=2), word(100))
    expect(path, "broken", "lsm_strip_invalid", "t=0 z=1 has strips of 100")


@pytest.mark.parametrize(
    ("shift", "words"), [(10, "t=0 z=0, channel 0"), (-5000, "the CZ block")], ids=["strip", "metadata"]
)
def test_a_strip_that_overlaps(write, shift, words):
    path = write(noise((2, 1, 3, 8, 8), "uint8").repeat(2, axis=1))
    first = word_at(path, table_of(path, 273))
    patch(path, table_of(path, 273, page=2), word(max(first + shift, 20)))
    expect(path, "broken", "lsm_strip_overlap", "overlaps", words)


def test_fewer_stamps_than_time_points(write):
    expect(
        write(blocks={"stamps": blocks.stamps([5.0])}), "suspect", "lsm_stamps_missing", "1 time stamps for 2"
    )


def test_zeros_inside_the_scan_information(write):
    path = write()
    patch(path, word_at(path, CZ + BLOCK_FIELDS["scan"]) + 150, bytes(400))
    expect(path, "broken", "lsm_block_invalid", "the scan information is zeroed")


def test_a_block_whose_count_overruns_it(write):
    expect(
        write(blocks={"stamps": struct.pack("<IId", 16, 2**31, 1)}),
        "broken",
        "lsm_block_invalid",
        "do not fit",
    )


def test_a_malformed_display_setting_is_only_a_note(write):
    expect(
        write(blocks={"rois": struct.pack("<II", 9, 300).ljust(300, b"\1")}),
        "ok",
        "lsm_block_invalid",
        "rois",
    )


def test_nesting_has_a_limit(write):
    expect(
        write(blocks={"scan": struct.pack("<III", 0x10000000, 0, 0) * 99}),
        "broken",
        "limit_exceeded",
        "nests",
    )


def test_a_zero_tail_with_no_proof_is_a_warning(write):
    path = write(thumbnails=None)
    zero_from(path, 0.5)
    expect(path, "suspect", "zero_filled", "are zeros, from t=")


def test_a_zero_tail_under_a_thumbnail_with_signal_is_an_error(write):
    path = write(noise((1, 1, 1, 512, 512), "uint8"), thumbnails="before")
    zero_from(path, 0.5)
    expect(path, "broken", "zero_filled", "the thumbnail shows signal")


def test_zeros_in_the_middle_take_a_deep_check(write):
    path = write(noise((1, 1, 4, 512, 512), "uint8"), thumbnails=None)
    patch(path, 300_000, bytes(100_000))
    assert inspect(path).state == "ok"
    expect(path, "suspect", "zero_filled", "z=1", deep=True)


def test_a_cut_that_takes_only_an_end_code_and_the_thumbnail(write):
    path = write(lzw=True)
    os.truncate(path, path.stat().st_size - 3 * 32 * 32 - 1)
    expect(path, "suspect", "lsm_thumbnail_cut", "3,073 bytes")
