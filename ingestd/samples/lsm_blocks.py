"""The private blocks of an LSM file, as bytes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from struct import pack

Values = Mapping[int, str | int | float | bytes]


def _text(text: str) -> bytes:
    return text.encode("cp1252") + b"\0"


def entry(key: int, value: str | int | float | bytes) -> bytes:
    if isinstance(value, str | bytes):
        data = _text(value) if isinstance(value, str) else value
        return pack("<III", key, 2, len(data)) + data
    return pack("<IIIi", key, 4, 4, value) if isinstance(value, int) else pack("<IIId", key, 5, 8, value)


def block(key: int, *children: bytes) -> bytes:
    return pack("<III", key, 0, 0) + b"".join(children) + pack("<III", 0xFFFFFFFF, 0, 0)


def fields(key: int, values: Values, *children: bytes) -> bytes:
    """A block whose entries' ids are its own plus the keys of `values`."""
    return block(key, *(entry(key + step, value) for step, value in values.items()), *children)


def track(number: int, nanometres: int, power_percent: float = 2.0, *more: bytes, dye: str = "") -> bytes:
    name, band = f"Ch{number}", f"BP {nanometres + 12}-{nanometres + 62}"
    detection: Values = {
        0x03: 600.0 + 10 * number,
        0x09: 32.5,
        0x0B: 1,
        0x0C: f"Pmt{number}",
        0x10: band,
        0x14: name,
        **({0x26: dye} if dye else {}),
    }
    return fields(
        0x40000000,
        {0x02: number, 0x06: 1, 0x0C: f"Track {number}", 0x19: 1.58},
        *more,
        block(0x60000000, fields(0x70000000, detection)),
        block(
            0x80000000,
            fields(0x90000000, {1: str(nanometres), 2: float(power_percent), 3: float(nanometres), 4: 1}),
        ),
        block(0xA0000000, fields(0xB0000000, {2: f"MBS {nanometres}", 3: "MBS"})),
        block(0xC0000000, fields(0xD0000000, {0x01: name, 0x17: 1})),
    )


def scan_information(
    name: str,
    operator: str,
    objective: str,
    days: float,
    lines_nm: Sequence[int],
    power_percent: float,
    dyes: Sequence[str] = (),
    notes: str = "",
) -> bytes:
    lasers = (
        fields(0x50000000, {1: f"Diode {nanometres}", 2: 1, 3: 30.0})
        for nanometres in dict.fromkeys(lines_nm)
    )
    return fields(
        0x10000000,
        {
            0x01: name,
            0x04: objective,
            0x09: 10,
            0x36: days,
            0x47: operator,
            **({0x03: notes} if notes else {}),
        },
        block(0x30000000, *lasers),
        block(
            0x20000000,
            *(
                track(number, line, power_percent, dye="".join(dyes[number - 1 : number]))
                for number, line in enumerate(lines_nm, start=1)
            ),
        ),
    )


def names_and_colours(names: Sequence[str], colours: Sequence[int], counted: bool = True) -> bytes:
    """`counted` puts a length before each name, as real files do."""
    texts = b"".join(pack("<I", len(_text(name))) * counted + _text(name) for name in names)
    names_at = 40 + 4 * len(colours)
    head = pack("<5I20x", names_at + len(texts), len(colours), len(names), 40, names_at)
    return head + pack(f"<{len(colours)}I", *colours) + texts


def stamps(seconds: Sequence[float]) -> bytes:
    return pack(f"<II{len(seconds)}d", 8 + 8 * len(seconds), len(seconds), *seconds)


def events(items: Sequence[tuple[float, int, str]]) -> bytes:
    body = b"".join(
        pack("<IdI", 16 + len(_text(text)), seconds, kind) + _text(text) for seconds, kind, text in items
    )
    return pack("<II", 8 + len(body), len(items)) + body


def doubles(rows: Sequence[Sequence[float]]) -> bytes:
    return pack("<I", len(rows)) + b"".join(pack(f"<{len(row)}d", *row) for row in rows)


def characteristics(values: Mapping[str, str]) -> bytes:
    lines = [
        "ANSI",
        "BEGIN Characteristics 30",
        *(f"\t{key} = {value}" for key, value in values.items()),
        "END",
    ]
    text = _text("\r\n".join(lines))
    return pack("<I", len(text)) + text
