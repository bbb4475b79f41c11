"""OME-XML, schema 2016-06: the same for a store, a TIFF and `ingestd export`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import Any
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

from ingestd import __version__
from ingestd.convert import channels
from ingestd.formats.image import Image
from ingestd.model import Channel, Illumination

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_TYPES = {"float16": "float", "float32": "float", "float64": "double", "int64": "double", "uint64": "double"}
_MOST_CHANNELS = 4096
# Readers hold the whole document. Past the first limit only each stack's first plane is listed, and past
# the second only the first channel's.
_MOST_PLANES, _MOST_STACKS = 50_000, 200_000
_PLANES = "planes"


def _element(tag: str, /, **attributes: Any) -> Element:
    return Element(tag, {key: _text(value) for key, value in attributes.items() if value is not None})


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else _NOT_XML.sub("\ufffd", str(value))


def _add(parent: Element, tag: str, /, **attributes: Any) -> Element:
    parent.append(element := _element(tag, **attributes))
    return element


def _positive(value: float | None) -> float | None:
    """The schema's floats have 32 bits, and most must be above zero."""
    return value if value and 1e-30 < value < 1e30 else None


class _Instrument:
    """A microscope's parts, each listed once however many images use it."""

    _ORDER = ("Microscope", "Laser", "GenericExcitationSource", "Detector", "Objective", "Filter")

    def __init__(self, number: int, model: str | None) -> None:
        self.id, self._number = f"Instrument:{number}", number
        self._parts = {b"": _element("Microscope", Model=model)} if model else {}

    def _listed(self, kind: str, part: Element) -> str:
        part = self._parts.setdefault(tostring(part), part)
        return part.attrib.setdefault("ID", f"{kind}:{self._number}:{len(self._parts)}")

    def objective(self, image: Image) -> str:
        lens = image.lens
        values = {"NominalMagnification": lens.magnification, "LensNA": lens.numerical_aperture}
        part = _element("Objective", Model=image.recording.objective, Immersion=lens.immersion, **values)
        return self._listed("Objective", part)

    def light(self, image: Image, line: Illumination) -> str:
        """A laser is known by the line's name, or else by its wavelength in its own name."""
        wavelength = _positive(line.wavelength_nm)
        lasers = (
            laser
            for laser in image.recording.lasers
            if laser.name and (laser.name == line.name or (wavelength and f"{wavelength:.0f}" in laser.name))
        )
        laser = next(lasers, None)
        part = _element(
            "Laser" if wavelength else "GenericExcitationSource",
            Model=laser.name if laser else line.name,
            Power=_positive(line.power_mw or (laser.power_mw if laser else None)),
            Wavelength=wavelength,
        )
        return self._listed("LightSource", part)

    def detector(self, channel: Channel) -> str:
        return self._listed("Detector", _element("Detector", Model=channel.detector))

    def filter(self, channel: Channel) -> str:
        part = _element("Filter", Model=channel.filter)
        band = {"CutIn": _positive(channel.emission_min_nm), "CutOut": _positive(channel.emission_max_nm)}
        if any(band.values()):
            _add(part, "TransmittanceRange", **band)
        return self._listed("Filter", part)

    def element(self) -> Element:
        element = Element("Instrument", ID=self.id)
        element.extend(sorted(self._parts.values(), key=lambda part: self._ORDER.index(part.tag)))
        return element


class _Document:
    def __init__(self, in_tiff: bool, source: Mapping[str, str]) -> None:
        self._in_tiff, self._source, self._pages = in_tiff, source, 0
        self._operators: dict[str, str] = {}
        self._instruments: dict[str | None, _Instrument] = {}
        self._notes: dict[tuple[tuple[str, str], ...], str] = {}
        self._images: list[Element] = []

    def add(self, image: Image) -> None:
        recording, number = image.recording, len(self._images)
        instrument = self._instruments.setdefault(
            recording.instrument, _Instrument(len(self._instruments), recording.instrument)
        )
        self._images.append(element := _element("Image", ID=f"Image:{number}", Name=image.name))
        if recording.acquired_at:
            _add(element, "AcquisitionDate").text = recording.acquired_at.isoformat()
        if recording.operator:
            operator = self._operators.setdefault(recording.operator, f"Experimenter:{len(self._operators)}")
            _add(element, "ExperimenterRef", ID=operator)
        _add(element, "InstrumentRef", ID=instrument.id)
        if recording.objective or any(image.lens):
            _add(element, "ObjectiveSettings", ID=instrument.objective(image))
        if stage := image.stage:
            known = {axis: at for axis, at in zip("XYZ", stage[1:], strict=False) if at is not None}
            _add(
                element,
                "StageLabel",
                Name=stage.name or "stage",
                **known,
                **{f"{a}Unit": "µm" for a in known},
            )
        self._pixels(element, image, number, instrument)
        if notes := (*self._source.items(), *_notes(image)):
            _add(element, "AnnotationRef", ID=self._notes.setdefault(notes, f"Annotation:{len(self._notes)}"))

    def _pixels(self, parent: Element, image: Image, number: int, instrument: _Instrument) -> None:
        recording = image.recording
        pixels = _add(
            parent,
            "Pixels",
            ID=f"Pixels:{number}",
            DimensionOrder="XYZCT",
            Type=_TYPES.get(image.dtype, image.dtype),
            **{f"Size{axis}": size for axis, size in zip("TCZYX", image.shape, strict=True)},
            **{
                f"PhysicalSize{axis}": _positive(step)
                for axis, step in zip("ZYX", recording.voxel_um, strict=True)
            },
            TimeIncrement=_positive(image.interval_s),
        )
        for line in filter(lambda line: line.in_use, recording.illuminations):
            instrument.light(image, line)
        for index, channel in enumerate(channels.channels_of(recording, min(image.shape[1], _MOST_CHANNELS))):
            _channel(_add(pixels, "Channel", ID=f"Channel:{number}:{index}"), image, channel, instrument)
        if self._in_tiff:
            _add(pixels, "TiffData", IFD=self._pages, PlaneCount=prod(image.shape[:3]))
            self._pages += prod(image.shape[:3])
        else:
            _add(pixels, "MetadataOnly")
        pixels.append(Comment(_PLANES))

    def text(self) -> bytes:
        root = Element("OME", xmlns=NAMESPACE, Creator=f"ingestd {__version__}")
        root.extend(_element("Experimenter", ID=id, UserName=name) for name, id in self._operators.items())
        root.extend(instrument.element() for instrument in self._instruments.values())
        root.extend(self._images)
        annotations = SubElement(root, "StructuredAnnotations")
        for notes, id in self._notes.items():
            value = SubElement(_add(annotations, "MapAnnotation", ID=id, Namespace="ingestd"), "Value")
            for key, text in notes:
                _add(value, "M", K=key).text = _text(text)
        indent(root)
        document: bytes = tostring(root, "utf-8", xml_declaration=True)
        return document + b"\n"


def _channel(element: Element, image: Image, channel: Channel, instrument: _Instrument) -> None:
    line, transmitted = (
        channels.exciting(image.recording, channel),
        channels.is_transmitted(image.recording, channel),
    )
    element.attrib |= _element(
        "Channel",
        Name=channel.name,
        SamplesPerPixel=1,
        IlluminationType="Transmitted" if transmitted else None,
        Fluor=channel.dye,
        PinholeSize=_positive(channel.pinhole_um),
        ExcitationWavelength=_positive(line.wavelength_nm) if line and not transmitted else None,
        EmissionWavelength=_positive(channels.middle(channel)),
        Color=int.from_bytes(bytes.fromhex(f"{str(channel.colour)[1:]}ff"), signed=True),
    ).attrib
    if line:
        percent = line.power_percent
        held_back = 1 - percent / 100 if percent is not None and 0 <= percent <= 100 else None
        light = instrument.light(image, line)
        _add(
            element,
            "LightSourceSettings",
            ID=light,
            Attenuation=held_back,
            Wavelength=_positive(line.wavelength_nm),
        )
    if channel.detector or channel.gain:
        _add(element, "DetectorSettings", ID=instrument.detector(channel), Gain=_positive(channel.gain))
    if channel.filter or channel.emission_min_nm:
        _add(_add(element, "LightPath"), "EmissionFilterRef", ID=instrument.filter(channel))


def _notes(image: Image) -> Iterator[tuple[str, str]]:
    """What the schema has no place for. A channel, for one, can name only one of its lines."""
    if image.place:
        yield "Plane positions", f"of the first voxel, along {image.place.axes}"
    for line in image.recording.illuminations:
        if line.in_use and line.power_percent is not None:
            name = f"{line.wavelength_nm:.6g} nm" if line.wavelength_nm else line.name
            yield f"Power of {name} in track {(line.track or 0) + 1}", f"{line.power_percent:.4g} %"


def _planes(image: Image, most_c: int | None, most_z: int | None) -> Iterator[str]:
    """As text, since there can be very many, and they hold only numbers."""
    recording, (times, count, depth) = image.recording, image.shape[:3]
    if not (image.place or image.times_s):
        return
    exposures = dict(enumerate(_positive(channel.exposure_ms) for channel in recording.channels))
    for t, c in product(range(min(times, _MOST_STACKS)), range(count)[:most_c]):
        place = image.places.get((t, c), image.place)
        across = _quantity("PositionX", place.x_um) + _quantity("PositionY", place.y_um) if place else ""
        own = image.plane_times_s.get((t, c)) or image.times_s[t : t + 1]
        for z in range(depth)[:most_z]:
            yield (
                f'<Plane TheZ="{z}" TheT="{t}" TheC="{c}"'
                + _quantity("DeltaT", own[min(z, len(own) - 1)] if own else None, "s")
                + _quantity("ExposureTime", exposures.get(c), "ms")
                + across
                + _quantity("PositionZ", place.z_um + z * (recording.voxel_z_um or 0) if place else None)
                + "/>"
            )


def _quantity(name: str, value: float | None, unit: str = "µm") -> str:
    return f' {name}="{value:.12g}" {name}Unit="{unit}"' if value is not None and abs(value) < 1e30 else ""


def ome_xml(images: Sequence[Image], in_tiff: bool = False, source: Mapping[str, str] = {}) -> bytes:
    """`source` says what the images were made from."""
    document = _Document(in_tiff, source)
    for image in images:
        document.add(image)
    most_z = None if sum(prod(image.shape[:3]) for image in images) <= _MOST_PLANES else 1
    most_c = None if sum(prod(image.shape[:2]) for image in images) <= _MOST_STACKS else 1
    *parts, end = document.text().split(f"<!--{_PLANES}-->".encode())
    filled = (
        part + "\n      ".join(_planes(image, most_c, most_z)).encode()
        for part, image in zip(parts, images, strict=True)
    )
    return b"".join([*filled, end])
