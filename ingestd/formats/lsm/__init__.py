"""Zeiss LSM 5/7 files, and the LSM-TIFF of 1994.

Either turns up under the other's suffix, so their one reader decides by content.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.base import Format
from ingestd.formats.binary import ByteReader
from ingestd.formats.values import label, positive, table, tables
from ingestd.model import Recording, digest

INFO_TAGS = tiff.LSM_INFO, 0x9BC4


class LsmFormat(Format):
    name = "lsm"
    suffixes = (".lsm",)
    claims_first = True

    @staticmethod
    def particulars(recording: Recording, metadata: Mapping[str, Any]) -> Recording:
        """Of either generation."""
        if "block" in metadata:
            first = next(iter(tables(table(metadata, "block").get("channels"))), {})
            zoom = table(metadata, "block").get("zoom_thousandths") or first.get("zoom_thousandths")
            return recording._replace(zoom=positive(zoom, 1e-3), description=label(metadata.get("comment")))
        scan, traits = table(metadata, "scan_information"), table(metadata, "characteristics")
        return recording._replace(
            zoom=positive(scan.get("zoom_x")),
            description=label(scan.get("description")) or label(traits.get("Description")),
            notes=label(scan.get("notes")) or label(traits.get("Notes")),
        )

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        # Only the scan information, so that a copy that is cut anywhere else keeps its mark.
        scan = table(metadata, "scan_information")
        started = scan.get("sample_0_time") or table(metadata, "characteristics").get(
            "AcquisitionDateAndTime"
        )
        days = positive(started)
        return digest(("lsm", days, label(scan.get("objective")), label(scan.get("user")))) if days else None


class LsmTiff(Format):
    """It shares tag 34412 with LSM 5/7, and its suffix with every other TIFF."""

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

    particulars = staticmethod(LsmFormat.particulars)

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        return digest(("lsm-tiff", began.timestamp())) if began else None
