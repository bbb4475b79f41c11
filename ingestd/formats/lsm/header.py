"""The CZ block: an LSM recording's dimensions, and where its other blocks lie."""

from __future__ import annotations

from struct import Struct
from typing import NamedTuple

from ingestd.findings import Damage
from ingestd.formats import tiff
from ingestd.formats.binary import ByteReader

MAX_CHANNELS = 4096

SCAN_TYPES = (
    "xyz",
    "xz",
    "line",
    "xy time series",
    "xz time series",
    "mean of ROIs",
    "xyz time series",
    "spline",
    "spline xz",
    "spline xz time series",
    "point",
)
MEAN_OF_ROIS, POINT = 5, 10
SAMPLE_TYPES = {1: ("uint8", 8), 2: ("uint16", 12), 3: ("uint16", 16), 5: ("float32", 32)}


class Header(NamedTuple):
    """The fields in file order. Those that end in `_at` are offsets, and 0 means absent."""

    magic: int
    size: int
    size_x: int
    size_y: int
    size_z: int
    size_c: int
    size_t: int
    sample_type: int  # a key of SAMPLE_TYPES, or 0 for "see `sample_types_at`"
    thumbnail_x: int
    thumbnail_y: int
    voxel_x_m: float
    voxel_y_m: float
    voxel_z_m: float
    origin_x_m: float
    origin_y_m: float
    origin_z_m: float
    scan_type: int
    spectral: int
    derivation: int  # 0 for what was scanned; otherwise calculated, 3D or topography
    overlay_at: int
    input_lut_at: int
    output_lut_at: int
    colours_at: int
    interval_s: float
    sample_types_at: int
    scan_information_at: int
    application_tags_at: int
    time_stamps_at: int
    events_at: int
    rois_at: int
    bleach_rois_at: int
    next_recording_at: int
    aspect_x: float
    aspect_y: float
    aspect_z: float
    aspect_t: float
    mean_of_rois_overlay_at: int
    isoline_overlay_at: int
    profile_overlay_at: int
    line_scan_overlay_at: int
    toolbar_flags: int
    wavelengths_at: int
    factors_at: int
    sphere_correction: float
    unmixing_at: int
    acquisition_parameters_at: int
    characteristics_at: int
    palette_at: int
    time_step_x_s: float
    time_step_y_s: float
    time_step_z_s: float
    internal_at: int
    size_p: int
    size_m: int
    rotations: int
    phases: int
    illuminations: int
    tiles_at: int
    positions_at: int


LAYOUT = Struct("<I9i6dHH5Id8I4d7Id4I3dI5i52xI36xI")
_SMALLEST = 92  # up to the scan type


def read_header(file: ByteReader, first: tiff.Directory) -> Header:
    if tiff.LSM_INFO not in first.tags:
        raise Damage("lsm_header_invalid", "is a TIFF file without the block that makes it an LSM file")
    offset = first.tags[tiff.LSM_INFO][2]
    start = file.read(offset, 8, "the CZ block")
    if start[:4] not in tiff.CZ_MAGICS:
        raise Damage(
            "lsm_header_invalid", f"the CZ block starts with {start[:4].hex()}, not its magic number"
        )
    size = int.from_bytes(start[4:], "little")
    if size < _SMALLEST:
        raise Damage("lsm_header_invalid", f"the CZ block claims to have only {size} bytes")
    file.require(offset, size, "the CZ block")
    # A field past the stated size belongs to a later release; the bytes there are something else.
    raw = file.read(offset, min(size, LAYOUT.size), "the CZ block").ljust(LAYOUT.size, b"\0")
    header = Header._make(LAYOUT.unpack(raw))
    sizes = (header.size_y, header.size_z, header.size_t, header.size_p, header.size_m)
    if min(header.size_x, header.size_c) < 1 or min(sizes) < 0:
        raise Damage(
            "lsm_header_invalid",
            f"the dimensions are impossible: x={header.size_x}, c={header.size_c}, y, z, t, p, m={sizes}",
        )
    if header.size_c > MAX_CHANNELS:
        raise Damage("limit_exceeded", f"claims {header.size_c:,} channels; the limit is {MAX_CHANNELS:,}")
    y, z, t, p, m = (max(size, 1) for size in sizes)
    return header._replace(size_y=y, size_z=z, size_t=t, size_p=p, size_m=m)
