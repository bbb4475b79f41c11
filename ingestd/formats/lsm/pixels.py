"""Decoding LSM strips."""

from __future__ import annotations

import threading
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import numpy as np
from imagecodecs import LzwError
from numpy.typing import NDArray

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.binary import MAX_CHUNK_BYTES
from ingestd.formats.image import Region
from ingestd.formats.lsm.lzw import Restart, pieces
from ingestd.formats.lsm.planes import PixelLayout

_MARK_BYTES = 1 << 20
_LARGE_BYTES = 8 << 20  # such a strip is read in parts, so its marks are worth keeping


class Compressed:
    """An LZW strip. It remembers where it has been, so that reading it in bands decodes it only once."""

    def __init__(self, layout: PixelLayout, plane: int, channel: int) -> None:
        self._file, self._name = layout.file, layout.name(plane, channel)
        self._offset, self._size = layout.planes[plane].offsets[channel], layout.strip_sizes[channel]
        if self._size > MAX_CHUNK_BYTES:
            raise Damage("limit_exceeded", f"a compressed plane has {self._size:,} bytes; the limit is 1 GiB")
        # Zeros are valid LZW codes, so a zero-filled tail would decode. The last real code can end in a few.
        length = layout.stored_size(plane, channel)
        self._length = length - max(0, self._file.zeros_before(self._offset + length, length) - 3)
        self._marks, self._lock = [Restart()], threading.Lock()

    def check(self) -> None:
        for _ in self._pieces(0, self._size):
            pass

    def read(self, start: int, stop: int) -> bytearray:
        out = bytearray(stop - start)
        with self._lock:  # a second thread would only decode again what the first is about to mark
            for at, data in self._pieces(start, stop):
                part = data[max(0, start - at) : stop - at]
                out[max(0, at - start) : max(0, at - start) + len(part)] = part
        return out

    def _pieces(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        first = self._marks[bisect_right(self._marks, start, key=lambda mark: mark.decoded) - 1]
        end = first.decoded
        try:
            for mark, data in pieces(self._stored, self._length, first, self._size):
                if mark.decoded >= self._marks[-1].decoded + _MARK_BYTES:
                    self._marks.append(mark)
                yield mark.decoded, data
                if (end := mark.decoded + len(data)) >= stop:
                    return
        except LzwError:
            raise Damage("pixels_undecodable", f"{self._name} is not valid LZW data") from None
        raise Damage(
            "pixels_undecodable",
            f"{self._name} decodes to {end:,} of {self._size:,} bytes: {self._size - end:,} are lost",
        )

    def _stored(self, at: int, count: int) -> bytes:
        return self._file.pread(self._offset + at, count)


class Pixels:
    """Those of one recording."""

    def __init__(self, layout: PixelLayout, dtype: str) -> None:
        self._layout, self._dtype = layout, dtype
        self._large: dict[tuple[int, int], Compressed] = {}

    def read(self, image: int, region: Region) -> NDArray[Any]:
        t, c, z, y, x = region
        shape = self._layout.geometry
        first = image * shape.planes_per_image
        out = np.empty([part.stop - part.start for part in region], self._dtype)
        for slot, channel in enumerate(range(c.start, c.stop)):
            if shape.rows == "points":
                values = self._rows(first, channel, slice(0, self._layout.planes[first].height))
                out[:, slot, 0, 0, 0] = values.reshape(-1)[t]
            elif shape.rows == "t":
                out[:, slot, 0, 0] = self._rows(first, channel, t)[:, x]
            elif shape.rows == "z":
                for step, time in enumerate(range(t.start, t.stop)):
                    out[step, slot, :, 0] = self._rows(first + time, channel, z)[:, x]
            else:
                for step, depth in np.ndindex(out.shape[0], out.shape[2]):
                    index = first + (t.start + step) * shape.size_z + z.start + depth
                    self._fill(out[step, slot, depth], index, channel, y, x)
        return out

    def _fill(self, out: NDArray[Any], index: int, channel: int, y: slice, x: slice) -> None:
        """In bands, so that a wide plane's rows are not in memory twice."""
        band = max(1, _LARGE_BYTES // (self._layout.planes[index].width * out.itemsize))
        for top in range(y.start, y.stop, band):
            rows = self._rows(index, channel, slice(top, min(top + band, y.stop)))
            out[top - y.start :][:band] = rows[:, x]

    def _rows(self, index: int, channel: int, rows: slice) -> NDArray[Any]:
        layout = self._layout
        plane, dtype = layout.planes[index], np.dtype(layout.dtypes[channel]).newbyteorder("<")
        start, stop = (row * plane.width * dtype.itemsize for row in (rows.start, rows.stop))
        if plane.compression == tiff.UNCOMPRESSED:
            data = layout.file.pread(plane.offsets[channel] + start, stop - start)
            return np.frombuffer(data, dtype).reshape(-1, plane.width)
        strip = self._large.get((index, channel)) or Compressed(layout, index, channel)
        if layout.strip_sizes[channel] > _LARGE_BYTES:
            strip = self._large.setdefault((index, channel), strip)
        words = np.frombuffer(strip.read(start, stop), f"<u{dtype.itemsize}").reshape(-1, plane.width)
        if plane.predictor == 2:
            np.cumsum(words, axis=1, dtype=words.dtype, out=words)
        return words.view(dtype)
