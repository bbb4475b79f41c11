"""Where the pixels lie in a file, as (offset, size). Found without ingestd's readers, which are on trial."""

import json
from itertools import pairwise
from math import prod
from struct import unpack_from

import h5py
import numpy as np

_SUBFILE_TYPE, _STRIP_OFFSETS, _STRIP_SIZES = 254, 273, 279


def _tiff_directories(data):
    (at,) = unpack_from("<I", data, 4)
    while at:
        (count,) = unpack_from("<H", data, at)
        tags = {}
        for entry in range(at + 2, at + 2 + 12 * count, 12):
            tag, _, length, value = unpack_from("<HHII", data, entry)
            if tag in (_SUBFILE_TYPE, _STRIP_OFFSETS, _STRIP_SIZES):
                tags[tag] = unpack_from(f"<{length}I", data, value) if length > 1 else (value,)
        yield tags
        (at,) = unpack_from("<I", data, at + 2 + 12 * count)


def strips(path, of_thumbnails=False):
    data = path.read_bytes()
    directories = list(_tiff_directories(data))
    # LSM states a compressed strip's decoded size, so only the next strip shows where it ends.
    ends = dict(pairwise(sorted({len(data), *(at for tags in directories for at in tags[_STRIP_OFFSETS])})))
    return [
        (at, min(size, ends[at] - at))
        for tags in directories
        if bool(tags[_SUBFILE_TYPE][0]) == of_thumbnails
        for at, size in zip(tags[_STRIP_OFFSETS], tags[_STRIP_SIZES], strict=True)
        if size
    ]


def hdf5_chunks(path):
    with h5py.File(path) as file:
        data, found = file["Data"], []
        if data.chunks is None:
            return [(data.id.get_offset(), data.nbytes)]
        data.id.chunk_iter(lambda chunk: found.append((chunk.byte_offset, chunk.size)))
        return found


def shard_chunks(path, array):
    described = json.loads((array / "zarr.json").read_text())
    shard = described["chunk_grid"]["configuration"]["chunk_shape"]
    count = prod(shard) // prod(described["codecs"][0]["configuration"]["chunk_shape"])
    index = np.frombuffer(path.read_bytes()[-4 - 16 * count : -4], "<u8").reshape(count, 2)
    return [(at, size) for at, size in index.tolist() if at != 2**64 - 1]
