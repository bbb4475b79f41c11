"""A limit refuses before the work that it is there to spare. `make bench` has the times."""

import json

import h5py
import numpy as np
import pytest

from ingestd.formats import tiff
from ingestd.formats.binary import ByteReader
from ingestd.formats.lsm import planes
from ingestd.formats.luxendo import hdf5
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.lsm_kinds import with_directories
from tests.support.reading import expect, inspect

pytestmark = pytest.mark.real_workers


def test_too_many_directories_are_counted_and_not_parsed(tmp_path, monkeypatch):
    parsed, directory = [], tiff.Directory
    monkeypatch.setattr(tiff, "MAX_DIRECTORIES", 50_000)
    monkeypatch.setattr(tiff, "Directory", lambda *fields: parsed.append(1) or directory(*fields))
    expect(with_directories(tmp_path / "a.lsm", 50_000), "broken", "limit_exceeded", "50,000 directories")
    assert len(parsed) < 17_000
    monkeypatch.undo()
    expect(
        with_directories(tmp_path / "a.lsm", 20_000, loop=True), "broken", "lsm_directory_invalid", "loops"
    )


@pytest.mark.parametrize("nested", [False, True])
def test_too_many_hdf5_objects_show_before_they_are_opened(tmp_path, monkeypatch, nested):
    with h5py.File(tmp_path / "a.lux.h5", "w") as file:
        for number in range(2000):
            file.create_group(f"{number % 40}/{number}" if nested else str(number))
    opened, open_one = [], hdf5.h5o.open
    monkeypatch.setattr(hdf5, "MAX_OBJECTS", 1000)
    monkeypatch.setattr(hdf5.h5o, "open", lambda *place: opened.append(1) or open_one(*place))
    expect(tmp_path / "a.lux.h5", "broken", "limit_exceeded", "1,000 objects")
    assert len(opened) < 30


def test_a_chunk_too_large_to_decode_fails_the_quick_check(tmp_path):
    sample = visor.write_sample(tmp_path / "a.vsr", [noise((1, 1, 4, 8, 8))], shards=None)
    document = json.loads((path := sample / "visor_raw_images/slice_1_10x.zarr/0/zarr.json").read_text())
    document["chunk_grid"]["configuration"]["chunk_shape"] = [1, 1, 1024, 1024, 1024]
    visor.write_json(path, document)
    expect(sample, "broken", "limit_exceeded", "2,147,483,648 bytes")
    with h5py.File(tmp_path / "a.lux.h5", "w") as file:
        file.create_dataset("Data", (1024,) * 3, "u2", chunks=(1024,) * 3, compression="gzip")
    expect(tmp_path / "a.lux.h5", "broken", "limit_exceeded", "2,147,483,648 bytes")


def test_a_compressed_plane_too_large_to_decode(tmp_path, monkeypatch):
    monkeypatch.setattr("ingestd.formats.lsm.pixels.MAX_CHUNK_BYTES", 63)
    path = Lsm(noise((1, 1, 1, 8, 8), "uint8"), lzw=True).write(tmp_path / "a.lsm")
    expect(path, "broken", "limit_exceeded", "a compressed plane has 64 bytes")


@pytest.mark.parametrize("thumbnails", ["after", None])
def test_too_many_strips_show_before_their_planes_are_parsed(tmp_path, monkeypatch, thumbnails):
    path = Lsm(noise((1, 6, 600, 2, 2), "uint8"), thumbnails=thumbnails).write(tmp_path / "a.lsm")
    monkeypatch.setattr(planes, "_FORECAST_AFTER", 64)
    monkeypatch.setattr(planes, "MAX_STRIPS", 3600)
    assert inspect(path).findings == ()
    parsed, strips_in = [], planes._strips_in
    monkeypatch.setattr(planes, "_strips_in", lambda directory: parsed.append(1) or strips_in(directory))
    monkeypatch.setattr(planes, "MAX_STRIPS", 3500)
    expect(path, "broken", "limit_exceeded", "3,500 strips")
    assert len(parsed) < 100


def test_the_quick_check_reads_under_1_percent_of_each_format(tmp_path, monkeypatch):
    stack = np.tile(noise((1, 512, 512)), (32, 1, 1))
    made = Run(tmp_path / "run", ("0",), shape=stack.shape, picture=lambda *_: stack).write([0])
    options = {"compressors": None, "chunks": (1, 1, 16, 256, 256)}
    sample = visor.write_sample(tmp_path / "a.vsr", [stack[None, None]], **options)
    sizes, pread = [], ByteReader.pread
    monkeypatch.setattr(ByteReader, "pread", lambda file, at, n: sizes.append(n) or pread(file, at, n))
    for path in (Lsm(stack).write(tmp_path / "a.lsm"), made.folder, sample):
        sizes.clear()
        assert inspect(path).state == "ok"
        assert 0 < sum(sizes) < stack.nbytes / 100, path
