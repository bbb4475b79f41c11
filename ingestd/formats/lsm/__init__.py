"""Zeiss LSM 5/7 files."""

from ingestd.formats.base import Format


class Lsm(Format):
    name = "lsm"
    suffixes = (".lsm",)
    claims_first = True
