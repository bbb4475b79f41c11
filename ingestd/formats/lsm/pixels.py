"""Decoding LSM strips."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.base import Region
from ingestd.formats.binary import MAX_CHUNK_BYTES
from ingestd.formats.lsm.lzw import sound_length
from ingestd.formats.lsm.planes import Layout


def read_rows(layout: Layout, index: int, channel: int, rows: slice) -> NDArray[Any]:
    plane, dtype = layout.planes[index], np.dtype(layout.dtypes[channel]).newbyteorder("<")
    if plane.compression == tiff.UNCOMPRESSED:
        row = plane.width * dtype.itemsize
        data = layout.file.pread(plane.offsets[channel] + rows.start * row, (rows.stop - rows.start) * row)
        return np.frombuffer(data, dtype).reshape(-1, plane.width)
    pixels = np.frombuffer(decompress(layout, index, channel), dtype).reshape(-1, plane.width)[rows]
    if plane.predictor != 2:
        return pixels
    words = pixels.view(f"<u{dtype.itemsize}")
    return np.cumsum(words, axis=1, dtype=words.dtype).view(dtype)


def decompress(layout: Layout, index: int, channel: int) -> bytes:
    from imagecodecs import LzwError, lzw_decode

    size = layout.strip_sizes[channel]
    if size > MAX_CHUNK_BYTES:
        raise Damage("limit_exceeded", f"a compressed plane has {size:,} bytes; the limit is 1 GiB")
    stored = layout.file.pread(layout.planes[index].offsets[channel], layout.stored_size(index, channel))
    # Zeros are valid LZW codes, so a zero-filled tail would decode. The last real code can end in a few.
    stored = stored[: len(stored.rstrip(b"\0")) + 3]
    try:
        data = bytes(lzw_decode(stored[: sound_length(stored)], out=size))
    except LzwError:
        raise Damage("pixels_undecodable", f"{layout.name(index, channel)} is not valid LZW data") from None
    if len(data) < size:
        raise Damage(
            "pixels_undecodable",
            f"{layout.name(index, channel)} decodes to {len(data):,} of {size:,} bytes: "
            f"{size - len(data):,} are lost",
        )
    return data


def read_region(layout: Layout, image: int, dtype: str, region: Region) -> NDArray[Any]:
    t, c, z, y, x = region
    shape = layout.geometry
    first = image * shape.planes_per_image
    out = np.empty([part.stop - part.start for part in region], dtype)
    for slot, channel in enumerate(range(c.start, c.stop)):
        if shape.rows == "points":
            values = read_rows(layout, first, channel, slice(0, layout.planes[first].height))
            out[:, slot, 0, 0, 0] = values.reshape(-1)[t]
        elif shape.rows == "t":
            out[:, slot, 0, 0] = read_rows(layout, first, channel, t)[:, x]
        elif shape.rows == "z":
            for step, time in enumerate(range(t.start, t.stop)):
                out[step, slot, :, 0] = read_rows(layout, first + time, channel, z)[:, x]
        else:
            for step, depth in np.ndindex(out.shape[0], out.shape[2]):
                index = first + (t.start + step) * shape.size_z + z.start + depth
                out[step, slot, depth] = read_rows(layout, index, channel, y)[:, x]
    return out
