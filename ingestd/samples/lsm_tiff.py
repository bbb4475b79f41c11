"""Writing the LSM-TIFF of 1994."""

from __future__ import annotations

from pathlib import Path
from struct import pack, pack_into

from ingestd.samples.lsm import Tags, directories
from ingestd.samples.pictures import Pixels


def info_block(channels: int, height: int, width: int, unix_time: int = 790_000_000) -> bytes:
    block = bytearray(0x1A0)
    pack_into("<2sH4xHH", block, 0, b"LI", 2, width, height)
    pack_into("<BB3x3f", block, 0x1B, channels, 2, 0.5, 0.5, 2.0)
    pack_into("<2H", block, 0x30, 488, 543)
    for channel in range(channels):
        at = 0x40 * (channel + 1)
        pack_into("<BB5xB", block, at, 5 + channel, 20, 1)
        pack_into("<3i", block, at + 0x14, 100, -200, 300)
        pack_into("<2f", block, at + 0x30, 40.0, 1.3)
        pack_into("16s", block, 0x150 + 0x10 * channel, b"LP 515")
    pack_into("<iHhh", block, 0x140, unix_time, 250, -60, 0)
    return bytes(block)


def write(
    path: Path,
    pixels: Pixels,
    info: bytes | None = None,
    tag: int = 34412,
    palette: bool = False,
    planar: bool = True,
) -> Path:
    """`pixels` has the axes c, y, x, with one channel or three."""
    channels, height, width = pixels.shape
    strips = [plane.tobytes() for plane in pixels] if planar else [pixels.transpose(1, 2, 0).tobytes()]
    tags: Tags = {
        254: (4, [0]),
        256: (3, [width]),
        257: (3, [height]),
        258: (3, [8] * channels),
        259: (3, [1]),
    }
    tags |= {
        262: (3, [2 if channels == 3 else 3 if palette else 1]),
        277: (3, [channels]),
        284: (3, [1 + planar]),
    }
    tags |= {271: (2, b"Carl Zeiss\0"), 272: (2, b"LSM 410\0"), 279: (4, [len(strip) for strip in strips])}
    tags |= {
        tag: (1, info_block(channels, height, width) if info is None else info),
        tag + 1: (2, b"a comment\0"),
    }
    if palette:
        tags[320] = (3, [0] * 256 + [value << 8 for value in range(256)] + [0] * 256)
    start = 8 + len(directories(8, [tags | {273: (4, [0] * len(strips))}], {}))
    tags[273] = (4, [start + index * len(strips[0]) for index in range(len(strips))])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(pack("<4sI", b"II*\0", 8) + directories(8, [tags], {}) + b"".join(strips))
    return path
