"""Zeiss LSM 5/7 files."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ingestd.formats.base import Format
from ingestd.formats.values import label, positive, table
from ingestd.model import digest


class Lsm(Format):
    name = "lsm"
    suffixes = (".lsm",)
    claims_first = True

    @staticmethod
    def mark(metadata: Mapping[str, Any], began: datetime | None) -> int | None:
        # Only the scan information, so that a copy that is cut anywhere else keeps its mark.
        scan = table(metadata, "scan_information")
        started = scan.get("sample_0_time") or table(metadata, "characteristics").get(
            "AcquisitionDateAndTime"
        )
        days = positive(started)
        return digest(("lsm", days, label(scan.get("objective")), label(scan.get("user")))) if days else None
