"""The LSM-TIFF of 1994. It shares tag 34412 with LSM 5/7, and its suffix with every other TIFF."""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import datetime
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, cast

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.base import Format, Reader
from ingestd.formats.binary import ByteReader
from ingestd.formats.lsm import Lsm
from ingestd.model import digest

INFO_TAGS, COMMENT_TAGS = (tiff.LSM_INFO, 0x9BC4), (34413, 0x9BC5)
CODE = b"LI"


class LsmTiff(Format):
    name = "lsm-tiff"
    suffixes = (".tif", ".tiff")
    sniffed = True

    def recognises(self, file: Path) -> bool:
        descriptor = os.open(file, os.O_RDONLY)
        try:
            first = next(tiff.directories(ByteReader(descriptor)))
        except Damage:
            return False
        finally:
            os.close(descriptor)
        return any(tag in first.tags for tag in INFO_TAGS)

    particulars = staticmethod(Lsm.particulars)

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        return digest(("lsm-tiff", began.timestamp())) if began else None

    @cached_property
    def reader(self) -> Reader:
        # Either generation turns up under either suffix, so one reader decides by content.
        return cast("Reader", import_module("ingestd.formats.lsm.reader"))


def is_1994(file: ByteReader) -> bool:
    first = next(tiff.directories(file))
    if tiff.LSM_INFO not in first.tags:
        return INFO_TAGS[1] in first.tags
    if tiff.has_cz_block(file, first):
        return False
    # An LSM 5/7 file with a damaged magic number must not pass as an old one with a short block.
    _, size, offset = first.tags[tiff.LSM_INFO]
    start = file.read(offset, 4, "the LSM block") if offset + 4 <= file.size else b""
    if start in (CODE + b"\x02\0", CODE + b"\x01\0", CODE + b"\0\x01"):
        return True
    return tiff.MAKE in first.tags or 1 < size < 464
