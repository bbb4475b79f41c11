"""The table of limits in the docs has the readers' own figures, and each stops a reader."""

import json
import struct
from pathlib import Path

import h5py
import pytest

from ingestd.findings import MAX_FINDINGS_PER_CODE, Damage
from ingestd.formats import binary, tiff, values
from ingestd.formats.lsm import header, planes, reader, scan_information
from ingestd.formats.luxendo import hdf5, links, storage
from ingestd.formats.visor import arrays
from ingestd.samples import visor
from ingestd.samples.lsm import Lsm
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from tests.support.reading import expect, inspect

pytestmark = pytest.mark.real_workers

PIXELS = noise((1, 1, 1, 8, 8), "uint8")


def test_the_docs_give_the_readers_figures():
    text = (Path(__file__).parents[2] / "docs/formats.md").read_text().partition("## Limits")[2]
    chunk = f"{binary.MAX_CHUNK_BYTES / 2**30:g} GiB"
    assert [line for line in text.splitlines() if line.startswith("| ")][1:] == [
        f"| JSON | {values.MAX_JSON_BYTES / 2**20:g} MiB, nested {values.MAX_JSON_DEPTH} deep |",
        f"| LSM | {tiff.MAX_DIRECTORIES:,} directories, {planes.MAX_STRIPS:,} strips, "
        f"{header.MAX_CHANNELS:,} channels, {reader.MAX_RECORDINGS} recordings; "
        f"{binary.MAX_BLOCK_BYTES / 2**20:g} MiB and {scan_information.MAX_ENTRIES:,} entries a block, "
        f"nested {scan_information.MAX_DEPTH} deep; {chunk} a compressed plane |",
        f"| HDF5 | {hdf5.MAX_OBJECTS:,} groups and datasets and {hdf5.MAX_LINKS:,} links a file, "
        f"nested {hdf5.MAX_DEPTH} deep; {storage.MAX_CHUNKS:,} chunks a dataset; "
        f"{chunk} a compressed chunk |",
        f"| Zarr | {arrays.MAX_FILES:,} files an array, {arrays.MAX_CHUNKS_PER_SHARD:,} chunks a shard, "
        f"{chunk} a chunk |",
    ]
    assert f"More than {MAX_FINDINGS_PER_CODE} findings" in text
    assert f"more than {links.MAX_HOPS} links" in text


def test_an_lsm_file_may_hold_16_recordings(tmp_path):
    path, inner = tmp_path / "a.lsm", b""
    for _ in range(16):
        inner = Lsm(PIXELS, second=inner).write(path).read_bytes()
    assert len(inspect(path).recordings) == 16
    expect(Lsm(PIXELS, second=inner).write(path), "broken", "limit_exceeded", "16 recordings")


def test_too_many_entries_in_a_block(tmp_path):
    block = struct.pack("<III", 0x10000000, 0, 0) + struct.pack("<IIII", 0x10000FFF, 4, 4, 1) * 200_001
    path = Lsm(PIXELS, blocks={"scan": block}).write(tmp_path / "a.lsm")
    expect(path, "broken", "limit_exceeded", "200,000 entries")


def test_a_block_that_is_too_large_is_not_read(tmp_path):
    with (tmp_path / "sparse").open("w+b") as file:
        file.truncate(65 << 20)
        with pytest.raises(Damage) as raised:
            binary.ByteReader(file.fileno()).read(0, (64 << 20) + 1, "a block")
    assert raised.value.code == "limit_exceeded"


def test_hdf5_groups_may_nest_32_deep(tmp_path):
    path = Run(tmp_path / "run").write([0]).path(0)
    with h5py.File(path, "r+") as file:
        file.create_group("g/" * 32)
    assert inspect(tmp_path / "run").state == "ok"
    with h5py.File(path, "r+") as file:
        file.create_group("g/" * 33 + "g")
    expect(tmp_path / "run", "broken", "limit_exceeded", "nest deeper")


def test_too_many_hdf5_links(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.lux.h5", "w") as file:
        for number in range(51):
            file[f"{number % 2}/{number}"] = h5py.SoftLink("/Data")
    monkeypatch.setattr(hdf5, "MAX_LINKS", 50)
    expect(tmp_path / "a.lux.h5", "broken", "limit_exceeded", "50 links")


@pytest.mark.parametrize(("length", "codes"), [(16, set()), (17, {"link_loop"})])
def test_a_chain_of_more_than_16_links_is_a_loop(tmp_path, length, codes):
    with h5py.File(Run(tmp_path / "run").write([0]).path(0), "r+") as file:
        for number in range(length):
            file[f"link{number}"] = h5py.SoftLink(f"/link{number - 1}" if number else "/Data")
    assert {finding.code for finding in inspect(tmp_path / "run").findings} == codes


def test_too_many_chunks_in_a_shard(tmp_path):
    sample = visor.write_sample(tmp_path / "a.vsr", [noise((1, 1, 4, 8, 8))])
    document = json.loads((path := sample / "visor_raw_images/slice_1_10x.zarr/0/zarr.json").read_text())
    document["chunk_grid"]["configuration"]["chunk_shape"] = [1, 1, 4_000_001, 1, 1]
    document["codecs"][0]["configuration"]["chunk_shape"] = [1] * 5
    visor.write_json(path, document)
    expect(sample, "broken", "limit_exceeded", "4,000,000 chunks")
