"""The metadata blocks that the CZ block points to. One that is damaged does not cost the others."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from struct import Struct, iter_unpack, unpack_from
from struct import error as StructError
from typing import Any, TypeVar

from ingestd.findings import ERROR, NOTE, Damage, Finding, Severity
from ingestd.formats.binary import F64, I32, U32, ByteReader, PastEnd, c_string
from ingestd.formats.lsm import display
from ingestd.formats.lsm.header import Header
from ingestd.formats.lsm.scan_information import read_scan_information

MAX_ITEMS = 200_000  # events, tags, positions

_COUNTED = Struct("<II")  # bytes in the block, items
_COLOURS = Struct("<5I")  # bytes, colours, names, offset of the colours, offset of the names
_EVENT = Struct("<IdI")  # bytes, controller seconds, kind
_FACTOR = Struct("<ddI12x")  # factor, offset, unit
_ZEROED = 1e-100  # a double that has lost its last bytes is less
_EVENT_KINDS = dict(enumerate(("marker", "timer_change", "bleach_start", "bleach_stop", "trigger")))
_TAG_TEXT, _TAG_BOOL = 2, 7

T = TypeVar("T")


class Blocks:
    def __init__(self, file: ByteReader, header: Header, path: str) -> None:
        self._file, self._path = file, path
        self._what = ""
        self.findings: list[Finding] = []
        self.past_end: list[PastEnd] = []
        self.extents: list[tuple[int, int, str]] = []

        self.scan: dict[str, Any] = {}
        self._take(header.scan_information_at, "the scan information", self._scan_information)
        self.sample_types: Sequence[int] = (
            self._take(
                header.sample_types_at,
                "the channel data types",
                lambda at: unpack_from(f"<{header.size_c}I", self._bytes(at, 4 * header.size_c)),
            )
            or ()
        )
        self.names, self.colours = self._take(header.colours_at, "the channel names", self._names) or ([], [])
        self.stamps = self._take(header.time_stamps_at, "the time stamps", self._stamps) or array("d")
        self.events = self._take(header.events_at, "the event list", self._events) or []
        self.wavelengths_m = self._take(header.wavelengths_at, "the wavelengths", self._pairs) or []
        self.tiles_m = self._take(header.tiles_at, "the tile positions", self._triples) or []
        self.positions_m = self._take(header.positions_at, "the positions", self._triples) or []
        self.characteristics = (
            self._take(header.characteristics_at, "the characteristics", self._characteristics, NOTE) or {}
        )
        optional: dict[str, tuple[int, Callable[[int], Any]]] = {
            "application_tags": (header.application_tags_at, self._application_tags),
            "channel_factors": (header.factors_at, self._factors),
            "rois": (header.rois_at, self._drawings),
            "bleach_rois": (header.bleach_rois_at, self._drawings),
            "overlay": (header.overlay_at, self._drawings),
            "mean_of_rois_overlay": (header.mean_of_rois_overlay_at, self._drawings),
            "isoline_overlay": (header.isoline_overlay_at, self._drawings),
            "profile_overlay": (header.profile_overlay_at, self._drawings),
            "line_scan_overlay": (header.line_scan_overlay_at, self._drawings),
            "input_lut": (header.input_lut_at, self._lookup_table),
            "output_lut": (header.output_lut_at, self._lookup_table),
            "unmixing_parameters": (header.unmixing_at, self._undocumented),
            "acquisition_parameters": (header.acquisition_parameters_at, self._undocumented),
            "palette": (header.palette_at, self._undocumented),
        }
        self.others = {
            name: value
            for name, (offset, parse) in optional.items()
            if offset and (value := self._take(offset, f"the {name.replace('_', ' ')}", parse, NOTE))
        }

    def _take(self, offset: int, what: str, parse: Callable[[int], T], weight: Severity = ERROR) -> T | None:
        if not offset:
            return None
        self._what = what
        try:
            return parse(offset)
        except PastEnd as past_end:
            self.past_end.append(PastEnd(what, past_end.end, self._file.size))
        except Damage as damage:
            self.findings.append(damage.at(self._path))
        except (ValueError, StructError) as error:
            cause = error if isinstance(error, ValueError) else "an entry overruns the block"
            message = f"{what} at byte {offset:,}: {cause}"
            self.findings.append(Finding.of("lsm_block_invalid", self._path, message, weight))
        return None

    def _claim(self, offset: int, size: int) -> None:
        self._file.require(offset, size, self._what)
        self.extents.append((offset, offset + size, self._what))

    def _bytes(self, offset: int, size: int) -> bytes:
        data = self._file.read(offset, size, self._what)
        self.extents.append((offset, offset + size, self._what))
        return data

    def _word(self, offset: int) -> int:
        return int(self._file.unpack(U32, offset, self._what)[0])

    def _size(self, offset: int, skip: int = 0) -> int:
        """The size of a block that counts its own header, and so is never 0."""
        size = self._word(offset + skip)
        if size == 0:
            raise Damage("lsm_block_invalid", f"{self._what} at byte {offset:,}: the block is zeroed")
        return size

    def _limited(self, count: int) -> int:
        if count > MAX_ITEMS:
            raise Damage("limit_exceeded", f"{self._what}: {count:,} entries; the limit is {MAX_ITEMS:,}")
        return count

    def _scan_information(self, offset: int) -> None:
        self._claim(offset, read_scan_information(self._file, offset, self.scan) - offset)

    def _names(self, offset: int) -> tuple[list[str], list[str]]:
        block = self._bytes(offset, self._size(offset))
        _, colour_count, name_count, colours_at, at = _COLOURS.unpack_from(block)
        colours = unpack_from(f"<{self._limited(colour_count)}I", block, colours_at)
        names: list[str] = []
        for _ in range(self._limited(name_count)):
            if at >= len(block):
                raise ValueError(f"it holds {len(names)} of {name_count:,} names")
            length = int.from_bytes(block[at : at + 4], "little")
            if 0 < length <= len(block) - at - 4 and not _is_bare(block, at, length):
                name, at = block[at + 4 : at + 4 + length], at + 4 + length
            else:
                end = block.find(b"\0", at)
                name = block[at:] if end < 0 else block[at:end]
                at += len(name) + 1
            names.append(c_string(name))
        return names, [display.colour(word) for word in colours]

    def _stamps(self, offset: int) -> array[float]:
        size, count = self._size(offset), self._word(offset + 4)
        if 8 * count > size:
            raise ValueError(f"{count:,} stamps do not fit its {size:,} bytes")
        self._file.require(offset, size, self._what)
        stamps = array("d", self._bytes(offset + 8, 8 * count))
        # A controller's clock does not go back to its start. Those were never written, or lie in a hole.
        if stamps and min(stamps) < _ZEROED <= stamps[0]:
            del stamps[next(index for index, stamp in enumerate(stamps) if stamp < _ZEROED) :]
        return stamps

    def _events(self, offset: int) -> list[tuple[float, str, str]]:
        self._file.require(offset, self._size(offset), self._what)
        events, at = [], offset + _COUNTED.size
        # Some writers leave the block's size at its header's, so the entries' own sizes lead.
        for _ in range(self._limited(self._word(offset + 4))):
            size, seconds, kind = self._file.unpack(_EVENT, at, self._what)
            if size < _EVENT.size:
                raise ValueError(f"an event claims {size} bytes")
            text = self._file.read(at + _EVENT.size, size - _EVENT.size, self._what)
            if len(text) > 4 and 0 < U32.unpack_from(text)[0] <= len(text) - 4:
                text = text[4:]  # a length in front, as channel names have
            events.append((seconds, _EVENT_KINDS.get(kind, str(kind)), c_string(text)))
            at += size
        self._claim(offset, at - offset)
        return events

    def _pairs(self, offset: int, width: int = 2) -> list[tuple[float, ...]]:
        count = self._limited(self._word(offset))
        return list(iter_unpack(f"<{width}d", self._bytes(offset + 4, 8 * width * count)))

    def _triples(self, offset: int) -> list[tuple[float, ...]]:
        return self._pairs(offset, 3)

    def _characteristics(self, offset: int) -> dict[str, str]:
        size = self._word(offset)
        self._file.require(offset, size, self._what)
        lines = c_string(self._file.read(offset + 4, min(size, self._file.size - offset - 4), self._what))
        pairs = (line.partition("=") for line in lines.splitlines())
        return {key.strip(): value.strip() for key, equals, value in pairs if equals}

    def _factors(self, offset: int) -> list[dict[str, Any]]:
        block = self._bytes(offset + 4, self._word(offset))
        self._limited(len(block) // _FACTOR.size)
        if len(block) % _FACTOR.size:
            raise ValueError(f"{len(block):,} bytes are not {_FACTOR.size} a channel")
        return [{"factor": f, "offset": o, "unit": unit} for f, o, unit in _FACTOR.iter_unpack(block)]

    def _application_tags(self, offset: int) -> dict[str, Any]:
        block = self._bytes(offset, self._size(offset))
        tags: dict[str, Any] = {}
        at = _COUNTED.size
        for _ in range(self._limited(_COUNTED.unpack_from(block)[1])):
            size, name_size = _COUNTED.unpack_from(block, at)
            if not 16 + name_size <= size <= len(block) - at:
                raise ValueError(f"a tag claims {size:,} bytes")
            name, value = _application_tag(block[at : at + size], name_size)
            tags.setdefault(name, []).append(value)
            at += size
        return {name: values[0] if len(values) == 1 else values for name, values in tags.items()}

    def _drawings(self, offset: int) -> list[dict[str, Any]]:
        return display.drawings(self._bytes(offset, self._size(offset, skip=4)))

    def _lookup_table(self, offset: int) -> dict[str, Any]:
        size = self._size(offset)
        self._claim(offset, size)
        return display.lookup_table(self._file, offset, size)

    def _undocumented(self, offset: int) -> None:
        """Nothing is known of these but that they start with their size."""
        self._file.require(offset, self._word(offset), self._what)


def _is_bare(block: bytes, at: int, length: int) -> bool:
    """A last, one-letter name followed by padding reads as a length too, but no name follows it."""
    return length >= 0x20 and block[at + 4] == 0


def _application_tag(entry: bytes, name_size: int) -> tuple[str, Any]:
    kind, size = _COUNTED.unpack_from(entry, 8 + name_size)
    data, rest = entry[16 + name_size : 16 + name_size + size], entry[16 + name_size + size :]
    value: Any
    if kind == _TAG_TEXT:
        value = c_string(data)
    elif size == 4:
        value = bool(I32.unpack(data)[0]) if kind == _TAG_BOOL else I32.unpack(data)[0]
    else:
        value = F64.unpack(data)[0] if size == 8 else data[:256].hex()
    coordinates = unpack_from(f"<{min(len(rest) // 4, 17)}i", rest)[1:]
    if any(coordinate >= 0 for coordinate in coordinates):
        value = {"value": value, "coordinates": coordinates}
    return c_string(entry[8 : 8 + name_size]), value
