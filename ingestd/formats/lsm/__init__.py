"""Zeiss LSM 5/7 files."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ingestd.formats.base import Format
from ingestd.formats.values import label, positive, table, tables
from ingestd.model import Recording, digest


class Lsm(Format):
    name = "lsm"
    suffixes = (".lsm",)
    claims_first = True

    @staticmethod
    def particulars(recording: Recording, metadata: Mapping[str, Any]) -> Recording:
        """Of either generation, since either turns up under either suffix."""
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
