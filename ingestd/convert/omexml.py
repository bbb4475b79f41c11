"""OME-XML, schema 2016-06, for a store and for `ingestd export`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from ingestd import __version__
from ingestd.model import Channel, Recording, StagePosition

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_TYPES = {"float32": "float", "float64": "double", "int64": "double", "uint64": "double"}


class Described(NamedTuple):
    name: str
    shape: Sequence[int]  # t, c, z, y, x
    recording: Recording
    place: StagePosition
    interval_s: float | None = None


def described(recording: Recording) -> list[Described]:
    """A recording's images: one for each position and tile."""
    sizes = (
        recording.size_t,
        recording.size_c,
        recording.size_z,
        recording.size_y or 1,
        recording.size_x or 1,
    )
    count = min(recording.size_p * recording.size_m, 100_000)
    places = [*recording.stage_positions, *[StagePosition()] * count][:count]
    return [
        Described(
            f"{recording.name} {place.name or index}" if count > 1 else recording.name,
            sizes,
            recording,
            place,
        )
        for index, place in enumerate(places)
    ]


def _add(parent: Element, tag: str, text: str | None = None, /, **attributes: Any) -> Element:
    values = {
        key: _NOT_XML.sub("\ufffd", str(value)) for key, value in attributes.items() if value is not None
    }
    element = SubElement(parent, tag, values)
    element.text = text
    return element


def _positive(value: float | None) -> float | None:
    """The schema's floats have 32 bits, and most must be above zero."""
    return value if value and 1e-30 < value < 1e30 else None


def ome_xml(images: Sequence[Described]) -> bytes:
    root = Element("OME", xmlns=NAMESPACE, Creator=f"ingestd {__version__}")
    operators = list(dict.fromkeys(filter(None, (image.recording.operator for image in images))))
    setups = list(dict.fromkeys((image.recording.instrument, image.recording.objective) for image in images))
    for number, operator in enumerate(operators):
        _add(root, "Experimenter", ID=f"Experimenter:{number}", UserName=operator)
    for number, (microscope, objective) in enumerate(setups):
        instrument = _add(root, "Instrument", ID=f"Instrument:{number}")
        if microscope:
            _add(instrument, "Microscope", Model=microscope)
        if objective:
            _add(instrument, "Objective", ID=f"Objective:{number}", Model=objective)
    for number, image in enumerate(images):
        recording = image.recording
        element = _add(root, "Image", ID=f"Image:{number}", Name=image.name)
        if recording.acquired_at:
            _add(element, "AcquisitionDate", recording.acquired_at.isoformat())
        if recording.operator:
            _add(element, "ExperimenterRef", ID=f"Experimenter:{operators.index(recording.operator)}")
        setup = setups.index((recording.instrument, recording.objective))
        _add(element, "InstrumentRef", ID=f"Instrument:{setup}")
        if recording.objective:
            _add(element, "ObjectiveSettings", ID=f"Objective:{setup}")
        position = {"X": image.place.x_um, "Y": image.place.y_um, "Z": image.place.z_um}
        if known := {axis: value for axis, value in position.items() if value is not None}:
            _add(
                element,
                "StageLabel",
                Name=image.place.name or "stage",
                **known,
                **{f"{axis}Unit": "µm" for axis in known},
            )
        _pixels(element, number, image)
    indent(root)
    document: bytes = tostring(root, "utf-8", xml_declaration=True)
    return document + b"\n"


def _pixels(parent: Element, number: int, image: Described) -> None:
    recording, dtype = image.recording, image.recording.dtype or "uint16"
    voxel = (recording.voxel_z_um, recording.voxel_y_um, recording.voxel_x_um)
    values: dict[str, Any] = {f"Size{axis}": size for axis, size in zip("TCZYX", image.shape, strict=True)}
    values |= {f"PhysicalSize{axis}": _positive(step) for axis, step in zip("ZYX", voxel, strict=True)}
    values |= {
        "DimensionOrder": "XYZCT",
        "Type": _TYPES.get(dtype, dtype),
        "TimeIncrement": _positive(image.interval_s),
    }
    pixels = _add(parent, "Pixels", ID=f"Pixels:{number}", **values)
    count = min(image.shape[1], 4096)
    for index, channel in enumerate([*recording.channels, *[Channel(None, None)] * count][:count]):
        lit = {
            line.wavelength_nm
            for line in recording.illuminations
            if line.in_use and line.track == channel.track
        }
        band = (channel.emission_min_nm, channel.emission_max_nm)
        _add(
            pixels,
            "Channel",
            ID=f"Channel:{number}:{index}",
            Name=channel.name,
            SamplesPerPixel=1,
            Fluor=channel.dye,
            PinholeSize=_positive(channel.pinhole_um),
            ExcitationWavelength=_positive(lit.pop()) if len(lit) == 1 else None,
            EmissionWavelength=_positive((band[0] + band[1]) / 2) if band[0] and band[1] else None,
            Color=int.from_bytes(bytes.fromhex(f"{channel.colour[1:]}ff"), signed=True)
            if channel.colour
            else None,
        )
    _add(pixels, "MetadataOnly")
