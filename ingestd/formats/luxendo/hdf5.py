"""One HDF5 file, opened so that it takes no lock and follows no link of its own accord."""

from __future__ import annotations

import io
import os
import posixpath
from collections import deque
from collections.abc import Container, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from functools import lru_cache
from math import prod
from typing import Any, NamedTuple

import numpy as np
from h5py import h5, h5d, h5f, h5fd, h5g, h5l, h5o, h5p, h5s

from ingestd.findings import Damage
from ingestd.formats.base import Source
from ingestd.formats.binary import ByteReader
from ingestd.formats.values import MAX_JSON_BYTES

MAX_OBJECTS = 100_000  # groups and datasets
MAX_LINKS = 400_000  # those to objects too
MAX_DEPTH = 32
_SMALL_LINKS, _SMALL_DEPTH = 4096, 8

Member = tuple[bytes, int, int]  # a link's name, its kind, and a hard one's address

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# h5py maps the library's errors onto these, by no rule that a caller could use.
_HDF5_ERRORS = (
    OSError,
    RuntimeError,
    KeyError,
    ValueError,
    TypeError,
    OverflowError,
    MemoryError,
    SystemError,
)


class Pointer(NamedTuple):
    file: str | None  # None for a soft link
    path: str


@dataclass
class Hdf5Contents:
    """What a file holds, by absolute HDF5 path."""

    groups: list[str] = field(default_factory=list)
    datasets: dict[str, Any] = field(default_factory=dict)
    links: dict[str, Pointer] = field(default_factory=dict)


class Mark(StrEnum):
    """Whether the superblock says that the file is open for writing."""

    CLOSED = "closed"
    OPEN = "open"
    PERHAPS_OPEN = "perhaps open"  # in the older superblocks, which old writers leave marked for good


class Hdf5File(NamedTuple):
    id: Any
    bytes: ByteReader
    mark: Mark


class _Stream(io.RawIOBase):
    """Lets HDF5 decode the chunk that a sweep has just taken, with no second read."""

    def __init__(self, file: ByteReader) -> None:
        self._file, self._at = file, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        length = max(0, min(len(buffer), self._file.size - self._at))
        memoryview(buffer).cast("B")[:length] = self._file.pread(self._at, length) if length else b""
        self._at += length
        return length


@contextmanager
def opened(source: Source, path: str) -> Iterator[Hdf5File]:
    """HDF5 reads through our own descriptor. Its default lock would make the microscope's open fail."""
    with (
        open(source.open(path), "rb", buffering=0) as stream,
        _through(stream, ByteReader(stream.fileno())) as file,
    ):
        yield file


def swept(file: ByteReader) -> AbstractContextManager[Hdf5File]:
    return _through(_Stream(file), file)


@contextmanager
def _through(stream: io.RawIOBase, raw: ByteReader) -> Iterator[Hdf5File]:
    mark = _check_superblock(raw)
    access = h5p.create(h5p.FILE_ACCESS)
    access.set_fileobj_driver(h5fd.fileobj_driver, stream)
    access.set_fclose_degree(h5f.CLOSE_STRONG)
    try:
        file = h5f.open(b"%d" % raw.descriptor, h5f.ACC_RDONLY, access)
        try:
            yield Hdf5File(file, raw, mark)
        finally:
            file.close()
    except _HDF5_ERRORS as error:
        if isinstance(error, OSError) and error.errno not in (None, 22, 75):  # not a wild seek
            raise
        raise Damage("hdf5_invalid", f"HDF5 cannot read it: {str(error)[:200]}") from None
    finally:
        access.close()


def has_signature(file: ByteReader) -> bool:
    return file.size > len(SIGNATURE) and file.pread(0, len(SIGNATURE)) == SIGNATURE


def _check_superblock(file: ByteReader) -> Mark:
    """HDF5 refuses a cut too, but does not say what is lost."""
    at = 0
    while not (head := file.read(at, min(96, file.size - at), "the superblock")).startswith(SIGNATURE):
        if at == 0 and SIGNATURE.startswith(head):
            raise Damage("file_truncated", f"has only {file.size} bytes")
        at = max(512, 2 * at)  # after a user block
        if at >= file.size:
            start = file.read(0, min(8, file.size), "the signature")
            raise Damage(
                "file_not_recognised", f"starts with {repr(start) if any(start) else 'zeros'}, not as HDF5"
            )
    if len(head) < 96:
        raise Damage("file_truncated", f"has only {file.size} bytes")
    width, addresses = (head[13], 24 + 4 * head[8]) if head[8] < 2 else (head[9], 12)
    end = int.from_bytes(head[addresses + 2 * width : addresses + 3 * width], "little")
    if width in (4, 8) and file.size < end < 1 << 62:
        raise Damage(
            "file_truncated", f"has {file.size:,} of {end:,} bytes: {end - file.size:,} bytes are lost"
        )
    if not head[20 if head[8] < 2 else 11]:
        return Mark.CLOSED
    return Mark.OPEN if head[8] >= 3 else Mark.PERHAPS_OPEN


def walk(file: Hdf5File, source: Source, is_index: bool = False) -> Hdf5Contents:
    """Every link, with none followed: that can land in another experiment.

    `is_index` promises many small trees that end in links, as a main file has, and only makes it quicker.
    """
    contents = Hdf5Contents()
    seen: dict[int, str] = {}
    # Level by level, so that a file with too much in it shows that before much of it is opened.
    pending: deque[tuple[str, Any, bytes, int]] = deque([("", file.id, b"/", -1)])
    objects = links = 0
    while pending:
        source.tick()
        prefix, parent, name, address = pending.popleft()
        if address in seen:
            contents.links[prefix] = Pointer(None, seen[address])
            continue
        group = h5o.open(parent, name)
        if isinstance(group, h5d.DatasetID):
            contents.datasets[prefix] = group
        if not isinstance(group, h5g.GroupID):
            continue
        if (depth := prefix.count("/")) > MAX_DEPTH:
            raise Damage("limit_exceeded", f"groups nest deeper than the limit of {MAX_DEPTH}")
        seen[address] = prefix
        contents.groups += [prefix] * bool(prefix)
        _limit(links + len(group), MAX_LINKS, "links")  # before HDF5 loads them all
        members = (_small_tree(group, seen) if is_index and depth == 1 else None) or _members(group)
        _limit(links := links + len(members), MAX_LINKS, "links")
        objects += sum(kind == h5l.TYPE_HARD for _, kind, _ in members)
        _limit(objects, MAX_OBJECTS, "objects")
        entered = {name.rpartition(b"/")[0] for name, _, _ in members}
        for name, kind, address in members:
            path = f"{prefix}/{os.fsdecode(name)}"
            if name and name in entered:  # a damaged name can be empty
                seen[address] = path
                contents.groups.append(path)
            elif kind == h5l.TYPE_HARD:
                pending.append((path, group, name, address))
            elif kind == h5l.TYPE_EXTERNAL:
                target, inner = group.links.get_val(name)
                contents.links[path] = Pointer(os.fsdecode(target), _absolute("", inner))
            elif kind == h5l.TYPE_SOFT:
                inner = group.links.get_val(name)
                contents.links[path] = Pointer(None, _absolute(path.rpartition("/")[0], inner))
    return contents


def _limit(count: int, most: int, what: str) -> None:
    if count > most:
        raise Damage("limit_exceeded", f"holds more than the limit of {most:,} {what}")


def _members(group: Any) -> list[Member]:
    found: list[Member] = []
    group.links.iterate(
        lambda name, info: found.append((name, info.type, info.u)), info=True, order=h5.ITER_NATIVE
    )
    return found


def _small_tree(group: Any, seen: Container[int]) -> list[Member] | None:
    """All below a group, in one call. None if that is much, or if anything in it has two names."""
    found: list[Member] = []
    addresses: set[int] = set()

    def note(name: bytes, info: Any) -> bool | None:
        found.append(member := (name, info.type, info.u))
        if member[1] == h5l.TYPE_HARD:
            if member[2] in seen or member[2] in addresses or name.count(b"/") >= _SMALL_DEPTH:
                return True
            addresses.add(member[2])
        return len(found) > _SMALL_LINKS or None

    return None if group.links.visit(note, info=True, order=h5.ITER_NATIVE) else found


@lru_cache(256)  # a main file's links name the same few
def _absolute(group: str, path: bytes) -> str:
    return "/" + posixpath.normpath(posixpath.join(group or "/", os.fsdecode(path))).strip("/")


def text_of(dataset: Any) -> bytes:
    """A string dataset of fixed or variable length, scalar or of one element; or plain bytes."""
    dtype, shape = dataset.dtype, dataset.shape
    count = 0 if shape is None else prod(shape)
    if count * dtype.itemsize > MAX_JSON_BYTES:
        raise Damage("limit_exceeded", f"the metadata is larger than the limit of {MAX_JSON_BYTES:,} bytes")
    is_text = dtype.kind == "S" or (dtype.metadata or {}).get("vlen") in (str, bytes)
    if (
        not ((is_text and count == 1) or (dtype.itemsize == 1 and count))
        or dataset.get_create_plist().get_external_count()
    ):
        raise Damage("metadata_invalid", f"the metadata is {dtype} of shape {shape}, not a string")
    value = np.zeros(shape, dtype)
    dataset.read(h5s.ALL, h5s.ALL, value)
    return bytes(value.item() or b"") if dtype.kind == "O" else value.tobytes()
