"""Holes against black, in every format."""

import hashlib
import os
import re
import shutil
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd.formats import sweep
from ingestd.samples import lsm_tiff, visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run, write_image
from ingestd.samples.pictures import noise
from tests.support.reading import expect, inspect, patch, pixels, zero_from

BLOCK = 4096
SHARD = "visor_raw_images/slice_1_10x.zarr/0/c/0/0/0/0/0"


def punch(path, share=0.5, blocks=1):
    patch(path, int(path.stat().st_size * share) // BLOCK * BLOCK, bytes(blocks * BLOCK))
    return path


def is_ok(path):
    return [(found.state, found.findings) for found in (inspect(path), inspect(path, deep=True))] == [
        ("ok", ())
    ] * 2


def image(folder, data, place="raw/s/Cam_00000.lux.h5", **options):
    return write_image(folder / place, data, Run(folder, shape=data.shape).document(0), **options)


@given(
    st.lists(st.tuples(st.sampled_from([0, 1]), st.integers(1, 3 * BLOCK) | st.just(BLOCK)), max_size=12),
    st.lists(st.tuples(st.integers(0, 10**5), st.integers(1, 10**4)), max_size=4),
)
def test_a_sweep_gives_the_checksum_the_runs_and_the_bytes_whatever_is_taken(tmp_path_factory, parts, takes):
    data = b"".join(bytes([value]) * size for value, size in parts)
    (path := tmp_path_factory.getbasetemp() / "swept").write_bytes(data)
    with path.open("rb") as file, pytest.MonkeyPatch.context() as patched:
        patched.setattr(sweep, "PIECE", 2 * BLOCK)
        swept = sweep.Sweep(file.fileno(), lambda size: None)
        for offset, length in takes:
            if offset + length <= len(data):
                assert swept.take(offset, length) == data[offset : offset + length]
        assert swept.sha256() == hashlib.sha256(data).hexdigest()
    runs = [match.span() for match in re.finditer(b"\0{4096,}", data)]
    assert swept.runs() == [(a, b) for a, b in runs if a + -a % BLOCK + BLOCK <= b or b == len(data)]


@pytest.mark.parametrize("name", ["line-scan", "lsm710-16bit", "lsm710-3ch", "lsm880-spectral"])
def test_one_lost_block_in_a_real_file(samples, tmp_path, name):
    path = punch(shutil.copyfile(samples / f"lsm/{name}.lsm", tmp_path / "a.lsm"), 0.7)
    assert inspect(path).state == "ok"
    expect(path, "suspect", "zero_filled", "bytes of pixels are zeros", deep=True)


def test_a_large_hole_is_proven_by_the_thumbnail(samples, tmp_path):
    path = punch(shutil.copyfile(samples / "lsm/lsm710-16bit.lsm", tmp_path / "a.lsm"), 0.5, 32)
    expect(path, "broken", "zero_filled", "the thumbnail shows signal", deep=True)


def test_a_hole_in_a_compressed_strip(tmp_path):
    path = punch(Lsm(noise((1, 1, 4, 256, 256), "uint8"), lzw=True).write(tmp_path / "a.lsm"), 0.4)
    assert (inspect(path).state, inspect(path, deep=True).state) == ("ok", "broken")


def test_a_hole_in_a_file_of_1994(tmp_path):
    path = punch(lsm_tiff.write(tmp_path / "a.lsm", noise((1, 256, 256), "uint8")))
    expect(path, "suspect", "zero_filled", "4,096 bytes", deep=True)


Y, X = np.ogrid[:300, :300]
BLACK = {
    "a blank channel": np.arange(2)[:, None, None, None] == 0,
    "a blank first channel": np.arange(2)[:, None, None, None] == 1,
    "the last rows": Y < 100,
    "a rectangle": (abs(Y - 90) < 50) & (abs(X - 170) < 80),
    "a circle": np.hypot(Y - 100, X - 200) < 90,
    "a slanted edge": Y < 60 + X / 9,
    "unscanned planes": np.arange(3)[:, None, None] == 0,
}


@pytest.mark.parametrize("thumbnails", ["before", "after", None])
@pytest.mark.parametrize("shape", BLACK)
def test_black_that_belongs_to_an_lsm_picture(tmp_path, shape, thumbnails):
    data = noise((1, 2, 3, 300, 300), "uint8") * BLACK[shape]
    assert is_ok(Lsm(data, thumbnails=thumbnails).write(tmp_path / "a.lsm"))


def test_a_blank_end_longer_than_the_quick_check_reads(tmp_path):
    data = noise((1, 2, 1, 2000, 2000), "uint8") * BLACK["a blank channel"]
    path = Lsm(data, thumbnails=None).write(tmp_path / "a.lsm")
    assert is_ok(path)
    zero_from(path, 0.3)
    expect(path, "suspect", "zero_filled", "are zeros")


CHUNKS = [(64, 64, 64), (40, 64, 64), (1, 130, 150), (8, 8, 8), None]


@pytest.mark.parametrize("chunks", CHUNKS)
def test_a_zero_frame_and_a_lost_block_in_any_chunk_shape(tmp_path, chunks):
    data = noise((70, 130, 150))
    path = image(tmp_path, data, chunks=chunks)
    assert is_ok(path)
    with h5py.File(path) as file:
        first = file["Data"].id.get_chunk_info(0).byte_offset if chunks else file["Data"].id.get_offset()
    patch(path, first + -first % BLOCK + 2 * BLOCK, bytes(BLOCK))
    assert inspect(path, deep=True).state != "ok"
    data[33] = 0
    expect(image(tmp_path, data, chunks=chunks), "broken", "zero_filled", "at z = 33,", deep=True)


def test_a_hole_that_straddles_two_reads(tmp_path):
    path = image(tmp_path, noise((64, 128, 128)), "uni_0.lux.h5")
    patch(path, sweep.PIECE - BLOCK, bytes(2 * BLOCK))
    expect(path, "suspect", "zero_filled", "bytes of pixels are zeros", deep=True)


@pytest.mark.parametrize(
    "codec", [hdf5plugin.LZ4(), hdf5plugin.Blosc(), hdf5plugin.Zstd(), {"compression": "gzip"}]
)
def test_the_usual_filters_are_read_and_their_damage_is_seen(tmp_path, codec):
    data = noise((8, 128, 128))
    path = image(tmp_path, data, **codec)
    assert is_ok(path)
    np.testing.assert_array_equal(pixels(path)[0][0, 0], data)
    assert inspect(punch(path, 0.4, 2), deep=True).state != "ok"
    data[3] = 0
    expect(image(tmp_path, data, **codec), "broken", "zero_filled", "at z = 3,", deep=True)


def test_zeros_are_seen_without_the_codec(tmp_path):
    path = image(tmp_path, data := noise((16, 128, 128)))
    with h5py.File(path, "a") as file:
        del file["Data"]
        options = {"chunks": (16, 64, 64), "compression": 65000, "allow_unknown_filter": True}
        stored = file.create_dataset("Data", data.shape, "u2", **options)
        for y, x in np.ndindex(2, 2):
            stored.id.write_direct_chunk((0, 64 * y, 64 * x), data[:, :64, :64].tobytes())
    expect(path, "ok", "codec_unavailable", "65000", deep=True)
    expect(punch(path, 0.4), "suspect", "zero_filled", deep=True)
    zero_from(path, 0.5)
    expect(path, "broken", "zero_filled", "a chunk's header")


@pytest.mark.parametrize("aligned", [False, True])
def test_a_fused_corner_a_mask_and_padded_levels(tmp_path, aligned):
    run, fused = Run(tmp_path / "run").write([0]), np.zeros((128, 256, 256), "u2")
    fused[8:56, 64:192, 64:192] = noise((48, 128, 128))
    for place, data in (("processed/a/uni_0.lux.h5", fused), ("analysis/mask.lux.h5", fused.clip(0, 1))):
        (run.folder / place).parent.mkdir(parents=True)
        with h5py.File(run.folder / place, "w", alignment_interval=BLOCK if aligned else 1) as file:
            file["metadata"] = '{"processingInformation": {"channel": "0"}}'
            file.create_dataset("Data", data=data, chunks=(64, 64, 64))
    with h5py.File(run.path(0), "a") as file:
        file.create_dataset("Data_2_2_2", data=np.pad(noise((2, 16, 24)), [(0, 62), (0, 48), (0, 40)]))
    assert is_ok(run.folder)


def test_the_floor_is_taken_from_the_image(tmp_path):
    counted = np.random.default_rng(0).poisson(0.5, (8, 128, 128)).astype("u2")
    counted[5:] = 0
    assert is_ok(image(tmp_path, counted))
    dead_column = noise((8, 512, 128))
    dead_column[..., 7] = 0
    assert is_ok(image(tmp_path, dead_column))
    expect(image(tmp_path, 0 * counted), "broken", "zero_filled", "which no camera gives")


@pytest.mark.parametrize(
    "options", [{}, {"compressors": None}, {"shards": None, "chunks": (1, 1, 40, 64, 64)}]
)
def test_visor_frames(tmp_path, options):
    data = noise((1, 1, 40, 64, 64))
    data[:, :, 37:] = 0  # a stack that is shorter than its array
    assert is_ok(visor.write_sample(tmp_path / "a.vsr", [data], **options))
    assert inspect(punch(tmp_path / "a.vsr" / SHARD).parents[8], deep=True).state == "broken"
    data[:, :, 20] = 0
    sample = visor.write_sample(tmp_path / "b.vsr", [data], **options)
    assert expect(sample, "broken", "zero_filled", "at z = 20,", deep=True).path == SHARD


def test_visor_frames_that_lack_some_chunks(tmp_path):
    data = noise((1, 1, 40, 64, 64))
    data[:, :, :16, 32:] = 0
    expect(visor.write_sample(tmp_path / "a.vsr", [data]), "suspect", "shard_sparse", "only in part")


def test_an_empty_file_beside_the_images_is_read_too(tmp_path):
    run = Run(tmp_path / "run").write([0])
    os.mknod(run.folder / "done")
    assert is_ok(run.folder)


def test_a_lone_mask_is_no_blank_stack(tmp_path):
    mask = np.zeros((20, 128, 128), "u2")
    mask[3:9, 20:50, 20:50] = 1
    assert is_ok(image(tmp_path, mask, "mask.lux.h5"))
    expect(image(tmp_path, 0 * mask, "a.lux.h5"), "broken", "zero_filled", "its last pixels")


def test_a_zero_frame_among_saturated_ones(tmp_path):
    data = np.full((8, 64, 64), 4095, "u2")
    data[3] = 0
    expect(image(tmp_path, data), "broken", "zero_filled", "at z = 3,", deep=True)


@pytest.mark.parametrize("shards", [None, (1, 1, 16, 64, 64)])
def test_a_visor_stack_cannot_end_in_a_file_that_another_follows(tmp_path, shards):
    data = noise((1, 1, 32, 64, 64))
    data[:, :, 30:] = 0
    assert is_ok(visor.write_sample(tmp_path / "a.vsr", [data], shards=shards))
    data[:, :, 15] = 0
    sample = visor.write_sample(tmp_path / "b.vsr", [data], shards=shards)
    expect(sample, "broken", "zero_filled", "at z = 15,", deep=True)


@pytest.mark.parametrize(
    ("shards", "lost"), [((1, 1, 32, 64, 64), np.s_[16:32]), ((1, 1, 64, 32, 64), np.s_[48:, 32:])]
)
def test_a_shard_that_ends_before_its_stack_does(tmp_path, shards, lost):
    short, holed = noise((2, 1, 1, 64, 64, 64))
    short[:, :, 48:] = holed[0, 0][lost] = 0
    expect(visor.write_sample(tmp_path / "a.vsr", [short], shards=shards), "ok", "shard_sparse")
    expect(
        visor.write_sample(tmp_path / "b.vsr", [holed], shards=shards), "suspect", "shard_sparse", "goes on"
    )


def test_lost_rows_in_a_single_plane(tmp_path):
    data = noise((1, 256, 256))
    data[..., 7] = 0
    assert is_ok(image(tmp_path, data))
    data[:, 100:120] = 0
    expect(image(tmp_path, data), "broken", "zero_filled", "at z = 0,", deep=True)


@pytest.mark.parametrize("name", ["line-scan", "lsm710-16bit"])
def test_a_thumbnail_shows_a_hole_that_fits_no_block(samples, tmp_path, name):
    path = Path(shutil.copy(samples / f"lsm/{name}.lsm", tmp_path))
    patch(path, path.stat().st_size // 2 // 4096 * 4096 + 1536, bytes(128 << 10))
    expect(path, "suspect", "zero_filled", deep=True)


def test_stamps_end_where_a_hole_begins(samples, tmp_path):
    path = Path(shutil.copy(samples / "lsm/line-scan.lsm", tmp_path))
    patch(path, 32768, bytes(8192))
    expect(path, "suspect", "lsm_stamps_missing")
    (stamps,) = (recording.time_stamps for recording in inspect(path).recordings)
    assert 0 == min(stamps) < max(stamps) < 6
