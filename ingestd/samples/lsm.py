"""Writing LSM 5/7 files. It shares no layout with the reader, so that they cannot share a mistake."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from struct import pack, pack_into
from typing import Any

import numpy as np

from ingestd.samples import lsm_blocks as blocks
from ingestd.samples.pictures import Pixels

# Where the CZ block keeps the offset of each other block.
BLOCK_FIELDS = {
    "overlay": 96,
    "input_lut": 100,
    "output_lut": 104,
    "colours": 108,
    "types": 120,
    "scan": 124,
    "tags": 128,
    "stamps": 132,
    "events": 136,
    "rois": 140,
    "bleach_rois": 144,
    "wavelengths": 204,
    "factors": 208,
    "characteristics": 228,
    "tiles": 336,
    "positions": 376,
}
_NEXT_RECORDING = 148
_TYPE_CODES = {"uint8": 1, "uint16": 2, "float32": 5}
_THUMBNAIL = 32

Tags = dict[int, tuple[int, Sequence[int]]]  # tag: (type, values)


@dataclass
class Lsm:
    pixels: Pixels  # [[m,] p,] t, c, z, y, x
    scan_type: int | None = None
    dtypes: Sequence[str] = ()  # by channel, where they differ
    lzw: bool = False
    thumbnails: str | None = "after"  # or "before" the pixels, or None
    by_time: bool = False  # pixels run by time point, and directories by position
    gap: int = 0  # a hole before each plane, which takes a small file past 4 GB
    name: str = "sample"
    device: str = "LSM 880, AxioObserver"
    operator: str = "operator-a"
    objective: str = "Plan-Apochromat 20x/0.8"
    started: datetime = datetime(2024, 5, 17, 9, 30)  # noqa: DTZ001 - a PC's wall clock
    interval_s: float = 2.0
    lines_nm: Sequence[int] = (405, 488, 561, 633)
    power_percent: float = 2.0
    dyes: Sequence[str] = ()
    notes: str = ""
    positions_um: Sequence[tuple[float, float, float]] = ()
    tiles_um: Sequence[tuple[float, float, float]] = ()
    blocks: Mapping[str, bytes | None] = field(default_factory=dict)  # replace the usual; None omits one
    header: Mapping[int, bytes] = field(default_factory=dict)  # by offset in the CZ block
    second: bytes = b""  # another whole file, as the second recording

    def __post_init__(self) -> None:
        self.pixels = self.pixels.reshape((1,) * (7 - self.pixels.ndim) + self.pixels.shape)
        self.m, self.p, self.t, self.c, self.z, self.y, self.x = self.pixels.shape
        self.dtypes = self.dtypes or [self.pixels.dtype.name] * self.c
        if self.scan_type is None:
            self.scan_type = 0 if self.t == 1 else 3 if self.z == 1 else 6

    def _planes(self) -> list[tuple[int, Pixels]]:
        """(time point, c × rows × columns) for each directory."""
        planes = []
        for image in self.pixels.reshape(-1, *self.pixels.shape[2:]):
            if self.scan_type in (2, 5, 10):
                planes.append((0, image[:, :, 0, 0].transpose(1, 0, 2)))
            elif self.scan_type in (1, 4, 8, 9):
                planes += [(t, image[t, :, :, 0]) for t in range(self.t)]
            else:
                planes += [(t, image[t, :, z]) for t in range(self.t) for z in range(self.z)]
        return planes

    def _blocks(self) -> dict[str, bytes]:
        lines = [self.lines_nm[channel % len(self.lines_nm)] for channel in range(self.c)]
        days = (self.started - datetime(1899, 12, 30)).total_seconds() / 86_400  # noqa: DTZ001
        usual = {
            "scan": blocks.scan_information(
                self.name,
                self.operator,
                self.objective,
                days,
                lines,
                self.power_percent,
                self.dyes,
                self.notes,
            ),
            "colours": blocks.names_and_colours(
                [f"Ch{n}-T{n}" for n in range(1, self.c + 1)], self._colours()
            ),
            "stamps": blocks.stamps([1000 + self.interval_s * (t + 0.02 * (t % 3)) for t in range(self.t)]),
            "characteristics": blocks.characteristics({"Device": self.device}),
            "wavelengths": blocks.doubles([(nm * 1e-9 + 12e-9, nm * 1e-9 + 62e-9) for nm in lines]),
            "types": pack(f"<{self.c}I", *map(_TYPE_CODES.get, self.dtypes))
            if len(set(self.dtypes)) > 1
            else None,
            "positions": blocks.doubles(np.multiply(self.positions_um, 1e-6).tolist())
            if self.positions_um
            else None,
            "tiles": blocks.doubles(np.multiply(self.tiles_um, 1e-6).tolist()) if self.tiles_um else None,
        }
        return {name: data for name, data in {**usual, **self.blocks}.items() if data}

    def _colours(self) -> list[int]:
        return [(0xFF6000, 0x00FF00, 0xFF00FF, 0x0000FF)[channel % 4] for channel in range(self.c)]

    def _cz(self, offsets: Mapping[str, int], end: int) -> bytes:
        cz = bytearray(500)
        kind = _TYPE_CODES[self.dtypes[0]] if len(set(self.dtypes)) == 1 else 0
        pack_into(
            "<I9i",
            cz,
            0,
            0x0400494C,
            500,
            self.x,
            self.y,
            self.z,
            self.c,
            self.t,
            kind,
            _THUMBNAIL,
            _THUMBNAIL,
        )
        pack_into("<3d", cz, 40, 0.4e-6, 0.4e-6, 1.5e-6 if self.z > 1 else 1e-19)
        pack_into("<H", cz, 88, self.scan_type)
        pack_into("<d", cz, 112, self.interval_s * (self.t > 1))
        pack_into("<2i", cz, 264, self.p * (self.p > 1), self.m * (self.m > 1))
        pack_into("<I", cz, _NEXT_RECORDING, end if self.second else 0)
        for name, offset in offsets.items():
            pack_into("<I", cz, BLOCK_FIELDS[name], offset)
        for offset, data in self.header.items():
            cz[offset : offset + len(data)] = data
        return bytes(cz)

    def _strip(self, rows: Pixels) -> bytes:
        if not self.lzw:
            return rows.tobytes()
        from imagecodecs import lzw_encode

        words = rows.view(f"u{rows.itemsize}")
        return bytes(lzw_encode(np.diff(words, axis=1, prepend=words.dtype.type(0)).tobytes()))

    def _thumbnail(self, plane: Pixels) -> list[bytes]:
        rows, columns = (np.linspace(0, size - 1, _THUMBNAIL).astype(int) for size in plane.shape[1:])
        small = plane[:, rows][:, :, columns] / max(float(plane.max()), 1e-9)
        weights = np.array([[colour >> shift & 255 for colour in self._colours()] for shift in (0, 8, 16)])
        return [part.tobytes() for part in np.tensordot(weights, small, 1).clip(0, 255).astype("uint8")]

    def write(self, path: Path) -> Path:
        planes, others = self._planes(), self._blocks()
        strips = [
            [self._strip(np.ascontiguousarray(rows, d)) for rows, d in zip(plane, self.dtypes, strict=True)]
            for _, plane in planes
        ]
        at, block_offsets = 8 + 500, {}
        for name, data in others.items():
            block_offsets[name], at = at, at + len(data)
        directories_at = at
        blank = [([0] * self.c, [0] * 3)] * len(planes)
        at += len(self._directories(directories_at, planes[0][1].shape, blank))
        places: list[Any] = [None] * len(planes)
        pieces = []
        for index in sorted(range(len(planes)), key=lambda index: planes[index][0] * self.by_time):
            small = self._thumbnail(planes[index][1]) if self.thumbnails else []
            before = self.thumbnails == "before"
            at, offsets = at + self.gap, []
            for data in small + strips[index] if before else strips[index] + small:
                pieces.append((at, data))
                offsets.append(at % 2**32)
                at += len(data)
            places[index] = (offsets[3:], offsets[:3]) if before else (offsets[: self.c], offsets[self.c :])
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(
                pack("<4sI", b"II*\0", directories_at)
                + self._cz(block_offsets, at)
                + b"".join(others.values())
            )
            file.write(self._directories(directories_at, planes[0][1].shape, places))
            for offset, data in pieces:
                file.seek(offset)
                file.write(data)
            file.write(self.second)
        return path

    def _directories(
        self, at: int, shape: Sequence[int], places: Sequence[tuple[list[int], list[int]]]
    ) -> bytes:
        sizes = [np.dtype(dtype).itemsize for dtype in self.dtypes]
        chain: list[Tags] = []
        for strips, small in places:
            counts = [
                shape[1] * shape[2] * size for size in sizes
            ]  # of the decoded strips, even if compressed
            chain.append(_image_tags(0, shape[2], shape[1], [8 * size for size in sizes], strips, counts))
            chain[-1] |= {259: (3, [5]), 317: (3, [2])} if self.lzw else {}
            if self.thumbnails:
                chain.append(_image_tags(1, _THUMBNAIL, _THUMBNAIL, [8] * 3, small, [_THUMBNAIL**2] * 3))
        return directories(at, chain, first_only={34412: (1, 500, 8)})


def _image_tags(
    kind: int, width: int, height: int, bits: list[int], offsets: list[int], counts: list[int]
) -> Tags:
    tags: Tags = {254: (4, [kind]), 256: (4, [width]), 257: (4, [height]), 258: (3, bits), 259: (3, [1])}
    samples = len(bits)
    return tags | {
        262: (3, [2 if samples > 1 else 1]),
        273: (4, offsets),
        277: (3, [samples]),
        279: (4, counts),
        284: (3, [2]),
    }


def directories(at: int, chain: Sequence[Tags], first_only: Mapping[int, tuple[int, int, int]]) -> bytes:
    """A chain of TIFF directories for the offset `at`, and then their tables."""
    tables_at = at + sum(6 + 12 * len(tags) for tags in chain) + 12 * len(first_only)
    out, tables = bytearray(), bytearray()
    for number, tags in enumerate(chain):
        entries = {} if number else dict(first_only)
        for tag, (kind, values) in tags.items():
            data = pack(f"<{len(values)}{'BBHI'[kind - 1]}", *values)
            # Zeiss puts two bit depths in a table, although they would fit the entry.
            if len(data) > 4 or (tag == 258 and len(values) == 2):
                entries[tag] = kind, len(values), tables_at + len(tables)
                tables += data
            else:
                entries[tag] = kind, len(values), int.from_bytes(data, "little")
        out += pack("<H", len(entries)) + b"".join(
            pack("<HHII", tag, *entries[tag]) for tag in sorted(entries)
        )
        out += pack("<I", at + len(out) + 4 if number + 1 < len(chain) else 0)
    return bytes(out + tables)
