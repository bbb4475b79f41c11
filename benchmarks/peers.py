"""What one would write without ingestd. Each runs as a process of its own: peers.py NAME ARGUMENT…"""

import json
import os
import sys

SHARD, CHUNK = (64, 512, 512), (64, 64, 64)


def files(folder):
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from files(entry.path)
            else:
                yield entry


def bare_walk(folder):
    for entry in files(folder):
        entry.stat()


def tifffile_loop(folder):
    import logging

    import tifffile

    logging.disable()
    for entry in files(folder):
        with tifffile.TiffFile(entry.path) as tiff:
            assert tiff.lsm_metadata and tiff.series[0].shape


def h5py_loop(folder):
    import h5py

    for entry in files(f"{folder}/raw"):
        with h5py.File(entry.path, locking=False) as file:
            assert json.loads(file["metadata"][()])


def serial_inspection(folder):
    """Our own readers, one call after the other."""
    from pathlib import Path

    from ingestd import formats
    from ingestd.model import FileStat, Listing

    for entry in files(folder):
        stat = FileStat(entry.name, entry.stat().st_size, 0, 0)
        listing = Listing(os.path.relpath(entry.path, folder), "lsm", False, (stat,))
        assert formats.inspect(formats.Source(Path(folder), listing)).state == "ok"


def serial_run(folder):
    """The same, of the Luxendo run in the folder."""
    from pathlib import Path

    from ingestd import formats
    from ingestd.model import FileStat, Listing

    run = f"{folder}/run"
    stats = (FileStat(os.path.relpath(entry.path, run), entry.stat().st_size, 0, 0) for entry in files(run))
    source = formats.Source(Path(folder), Listing("run", "luxendo", True, tuple(stats)), signal=True)
    source.expect = lambda paths: None  # nothing is opened ahead
    assert formats.inspect(source).state == "ok"


def sha256_loop(folder):
    import hashlib

    buffer = memoryview(bytearray(1 << 20))
    for entry in files(folder):
        with open(entry.path, "rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            digest = hashlib.sha256()
            while count := file.readinto(buffer):
                digest.update(buffer[:count])
            assert digest.digest()


def slabs(source):
    import h5py

    with h5py.File(source, locking=False) as file:
        data = file["Data"]
        yield data.shape
        for start in range(0, len(data), CHUNK[0]):
            yield slice(start, start + CHUNK[0]), data[start : start + CHUNK[0]]


def acquire_zarr(source, store):
    import acquire_zarr as az

    pieces = slabs(source)
    dimensions = [
        az.Dimension(
            name=name,
            kind=az.DimensionType.SPACE,
            array_size_px=size,
            chunk_size_px=chunk,
            shard_size_chunks=shard // chunk,
        )
        for name, size, chunk, shard in zip("zyx", next(pieces), CHUNK, SHARD, strict=True)
    ]
    compression = az.CompressionSettings(
        compressor=az.Compressor.BLOSC1, codec=az.CompressionCodec.BLOSC_ZSTD, level=1, shuffle=1
    )
    array = az.ArraySettings(
        dimensions=dimensions,
        data_type=az.DataType.UINT16,
        compression=compression,
        downsampling_method=az.DownsamplingMethod.MEAN,
    )
    stream = az.ZarrStream(az.StreamSettings(store_path=store, arrays=[array]))
    for _, slab in pieces:
        stream.append(slab)
    stream.close()


def _empty_array(store, shape):
    import zarr

    blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")
    return zarr.create_array(
        store, shape=shape, dtype="uint16", chunks=CHUNK, shards=SHARD, compressors=blosc
    )


def zarr_python(source, store):
    pieces = slabs(source)
    array = _empty_array(store, next(pieces))
    for place, slab in pieces:
        array[place] = slab


def tensorstore(source, store):
    import tensorstore

    pieces = slabs(source)
    _empty_array(store, next(pieces))
    array = tensorstore.open({"driver": "zarr3", "kvstore": {"driver": "file", "path": store}}).result()
    for write in [array[place].write(slab) for place, slab in pieces]:
        write.result()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
