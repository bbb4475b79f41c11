"""The little of TIFF that both generations of LSM files use."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from struct import Struct
from struct import error as StructError
from typing import NamedTuple

from ingestd.findings import Damage
from ingestd.formats.binary import U16, U32, ByteReader

MAX_DIRECTORIES = 1_000_000
MAX_TAGS = 512
MAX_VALUES = 65_536

SUBFILE_TYPE, WIDTH, HEIGHT, BITS, COMPRESSION, PHOTOMETRIC = 254, 256, 257, 258, 259, 262
MAKE, MODEL, STRIP_OFFSETS, SAMPLES, STRIP_BYTES, PLANAR, SOFTWARE = 271, 272, 273, 277, 279, 284, 305
PREDICTOR, COLOUR_MAP, LSM_INFO = 317, 320, 34412
UNCOMPRESSED, LZW = 1, 5

MAGIC = b"II*\0"
CZ_MAGICS = (b"LI\x00\x03", b"LI\x00\x04")
_COUNTED_AFTER = 16_384
_AHEAD = 256 << 10
_INTEGER_CODES = {1: "B", 3: "H", 4: "I"}
_INLINE_MASKS = {1: 0xFF, 3: 0xFFFF}


@lru_cache(maxsize=256)
def _layout(text: str, count: int, end: str = "") -> Struct:
    return Struct("<" + text * count + end)


class Directory(NamedTuple):
    offset: int
    tags: dict[int, tuple[int, int, int]]  # tag: (type, count, value or offset)

    @property
    def end(self) -> int:
        return self.offset + 6 + 12 * len(self.tags)

    def scalar(self, tag: int, default: int = 0) -> int:
        if tag not in self.tags:
            return default
        kind, _, value = self.tags[tag]
        return value & _INLINE_MASKS.get(kind, 0xFFFFFFFF)

    def integers(self, file: ByteReader, tag: int) -> tuple[int, ...]:
        if tag not in self.tags:
            return ()
        kind, count, value = self.tags[tag]
        if kind not in _INTEGER_CODES or count > MAX_VALUES:
            raise Damage(
                "lsm_directory_invalid",
                f"tag {tag} of the directory at byte {self.offset:,} has type {kind} and {count:,} values",
            )
        layout = _layout(_INTEGER_CODES[kind], count)
        if layout.size <= 4:
            return layout.unpack_from(U32.pack(value))
        return file.unpack(layout, value, f"the table of tag {tag}")

    def data(self, file: ByteReader, tag: int, what: str) -> bytes:
        if tag not in self.tags:
            return b""
        _, count, value = self.tags[tag]
        return U32.pack(value)[:count] if count <= 4 else file.read(value, count, what)


def _first_directory(file: ByteReader) -> int:
    head = file.read(0, min(8, max(file.size, 0)), "the TIFF header")
    if not MAGIC.startswith(head[:4]):
        found = "zeros" if not any(head) else repr(head[:4])
        raise Damage("file_not_recognised", f"starts with {found}, not with a little-endian TIFF header")
    (offset,) = file.unpack(U32, 4, "the TIFF header")
    if not offset:
        raise Damage("lsm_directory_invalid", "the header points to no image directory")
    return int(offset)


def directories(file: ByteReader, offset: int = 0) -> Iterator[Directory]:
    """Follow the chain. Tags may come in any order, as the first LSM writers left them."""
    offset = offset or _first_directory(file)
    seen: set[int] = set()
    while offset:
        if offset in seen:
            raise Damage("lsm_directory_invalid", f"the directory chain loops back to byte {offset:,}")
        if len(seen) == _COUNTED_AFTER and has_more(file, offset, MAX_DIRECTORIES - len(seen)):
            raise Damage("limit_exceeded", f"there are more than {MAX_DIRECTORIES:,} directories")
        seen.add(offset)
        (count,) = file.unpack(U16, offset, "an image directory")
        if not 0 < count <= MAX_TAGS:
            state = "is zeroed" if count == 0 else f"claims {count:,} tags"
            raise Damage("lsm_directory_invalid", f"the directory at byte {offset:,} {state}")
        words = file.unpack(_layout("HHII", count, "I"), offset + 2, "an image directory")
        values = zip(words[1::4], words[2::4], words[3::4], strict=True)
        yield Directory(offset, dict(zip(words[:-1:4], values, strict=True)))
        offset = words[-1]


def has_more(file: ByteReader, offset: int, most: int) -> bool:
    """Counting takes a twentieth of the time of parsing, and no memory. Damage is left to the parser."""
    window, at, landmark = b"", 0, 0
    for number in range(most):
        if not 0 <= offset - at <= len(window) - 6 - 12 * MAX_TAGS:
            ahead = _AHEAD if 0 <= offset - at <= len(window) else 6 + 12 * MAX_TAGS
            window, at = file.pread(offset, max(0, min(ahead, file.size - offset))), offset
        try:
            (count,) = U16.unpack_from(window, offset - at)
            (offset,) = U32.unpack_from(window, offset - at + 2 + 12 * count)
        except StructError:
            return False
        if offset in (0, landmark) or not 0 < count <= MAX_TAGS:
            return False
        if number & (number + 1) == 0:  # a loop of any length comes back to one of these
            landmark = offset
    return True


def has_cz_block(file: ByteReader, first: Directory) -> bool:
    """Whether this is LSM 5/7. The 1994 format uses the same tag, and the same first two bytes."""
    if LSM_INFO not in first.tags:
        return False
    offset = first.tags[LSM_INFO][2]
    return offset + 4 <= file.size and file.read(offset, 4, "the CZ block") in CZ_MAGICS


def palette_top(file: ByteReader, directory: Directory) -> str | None:
    """The colour of the brightest value. Old writers use each entry's low byte, later ones the high."""
    palette = directory.integers(file, COLOUR_MAP)
    if len(palette) != 768:
        return None
    shift = 8 if max(palette) > 255 else 0
    return "#" + "".join(f"{palette[index] >> shift & 255:02x}" for index in (255, 511, 767))
