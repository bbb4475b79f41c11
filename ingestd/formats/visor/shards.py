"""Whether an array's files are there and whole, judged by their indexes and their ends."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from math import prod
from struct import Struct
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from ingestd.findings import ERROR, NOTE, WARNING, Damage, Finding, some
from ingestd.formats.base import Facts, Source, recalled_findings, unreadable
from ingestd.formats.binary import ZERO_RUN_BYTES, ByteReader
from ingestd.formats.holes import Span
from ingestd.formats.values import table, tables
from ingestd.formats.visor.arrays import Array, Place

_EMPTY = 2**64 - 1
BLOSC_HEADER = Struct("<B3xI4xI")  # version, decoded bytes, stored bytes
_MOST_LISTED = 100_000


def check_files(source: Source, array: Array, raw: bool, owed: bool, sole: bool = False) -> Iterator[Finding]:
    """A processed image is `owed` pixels if its source has some, and `sole` if the raw one is gone."""
    absent, present = [], {}
    for place, path in array.files():
        if path in source.files:
            facts = source.recall(path, array.documents)
            present[path] = place, facts if facts and facts["sole"] == sole else None
        else:
            absent.append(path.removeprefix(f"{array.folder}/"))
            if len(absent) > _MOST_LISTED + len(source.files):
                break
    source.expect(path for path, (_, facts) in present.items() if facts is None)
    depths = {}
    for path, (place, facts) in present.items():
        if facts is None:
            try:
                facts = {"depth": None, "sole": sole}
                facts["findings"] = list(_check_file(source, array, place, path, raw, facts))
            except OSError as error:
                yield unreadable(path, error)
                continue
            source.remember(path, facts, array.documents)
        if facts["depth"] is not None:
            depths[place] = facts["depth"]
        yield from recalled_findings(facts)
    yield from _check_ends(source, array, depths)
    total = prod(array.grid)
    if absent:
        word = "shards" if array.sharding else "chunks"
        lost = total - len(present)
        message = f"{lost:,} of {total:,} {word} are absent: {some(absent[:3], lost)}"
        severity = ERROR if raw or (owed and not present) else WARNING if sole else NOTE
        yield Finding.of("shard_missing", array.folder, message, severity)
    elif not total:
        yield Finding.of("no_image", array.folder, f"has the shape {array.shape}")


def goes_on(source: Source, array: Array, place: Place) -> bool:
    return any(path in source.files for path in array.sequel(place))


def _check_ends(source: Source, array: Array, depths: Mapping[Place, int]) -> Iterator[Finding]:
    """A stack ends once: in its last shard, and in all parts of its frames alike. `depths` count chunks."""
    deepest: dict[Place, int] = {}
    for place, depth in depths.items():
        deepest[place[:-2]] = max(depth, deepest.get(place[:-2], 0))
    for place, depth in depths.items():
        full = array.file_shape[-3] // array.chunk_shape[-3]
        if depth < (full if goes_on(source, array, place) else deepest[place[:-2]]):
            message = "lacks its last frames, though the stack goes on in another shard"
            yield Finding.of("shard_sparse", array.path(place), message, WARNING)


def _check_file(
    source: Source, array: Array, place: Place, path: str, raw: bool, facts: Facts
) -> Iterator[Finding]:
    descriptor = source.open(path)
    try:
        file = ByteReader(descriptor)
        if file.size == 0:
            raise Damage("shard_invalid", "is empty, and reads as zeros")
        if array.sharding:
            yield from _check_shard(file, array, place, path, raw, facts)
        else:
            yield from _check_chunk(
                file, array, 0, file.size, path, raw and array.extent(place) == array.file_shape
            )
    except Damage as damage:
        yield damage.at(path)
    finally:
        os.close(descriptor)


def read_index(file: ByteReader, array: Array) -> NDArray[Any]:
    """Offset and length of each chunk of a shard, on the shard's own axes."""
    assert array.sharding
    grid = [outer // inner for outer, inner in zip(array.file_shape, array.chunk_shape, strict=True)]
    codecs = {str(codec.get("name")): codec for codec in tables(array.sharding.get("index_codecs"))}
    checked = "crc32c" in codecs or not codecs
    size = 16 * prod(grid) + 4 * checked
    if file.size < size:
        raise Damage("shard_invalid", f"has {file.size:,} bytes, fewer than the {size:,} of its index")
    at_start = array.sharding.get("index_location") == "start"
    data = file.pread(0 if at_start else file.size - size, size)
    if checked and google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little"):
        cause = "the index is zeroed" if not any(data[-20:]) else "the file is cut or damaged"
        raise Damage("shard_invalid", f"the checksum of its index is wrong: {cause}")
    order = ">" if table(codecs, "bytes", "configuration").get("endian") == "big" else "<"
    index = np.frombuffer(data, f"{order}u8", 2 * prod(grid)).reshape(*grid, 2)
    offsets, lengths = index[written(index)].T
    first, end = (size, file.size) if at_start else (0, file.size - size)
    if outside := np.count_nonzero(
        (offsets < first) | (offsets > end) | (lengths > end - np.minimum(offsets, end))
    ):
        raise Damage(
            "shard_invalid",
            f"{outside:,} of {len(offsets):,} chunks lie outside the file's {end:,} bytes of data",
        )
    return index


def chunks(file: ByteReader, array: Array) -> list[tuple[Span, Place]]:
    """Each with its first voxel in the shard, in file order."""
    pixel = np.dtype(array.dtype).itemsize * (not array.codecs)
    geometry = pixel, pixel * array.chunk_shape[-1], pixel * prod(array.chunk_shape[-2:])
    if not array.sharding:
        return [(Span(0, file.size, *geometry), (0,) * len(array.shape))]
    index = read_index(file, array)
    there = written(index)
    entries = zip(index[there].tolist(), (np.argwhere(there) * array.chunk_shape).tolist(), strict=True)
    return sorted((Span(offset, offset + size, *geometry), tuple(at)) for (offset, size), at in entries)


def written(index: NDArray[Any]) -> NDArray[Any]:
    return np.asarray((index != _EMPTY).any(axis=-1))


def _check_shard(
    file: ByteReader, array: Array, place: Place, path: str, raw: bool, facts: Facts
) -> Iterator[Finding]:
    index = read_index(file, array)
    if raw or facts["sole"]:
        inside = (
            slice(-(-size // step)) for size, step in zip(array.extent(place), array.chunk_shape, strict=True)
        )
        there = written(index)[tuple(inside)]
        yield from (finding.at_most(ERROR if raw else WARNING) for finding in _check_frames(there, path))
        if there.ndim > 2 and there.any():
            facts["depth"] = int(np.nonzero(there)[-3].max()) + 1
    offsets, lengths = index[written(index)].T
    if len(offsets) and array.codecs:
        last = int(offsets.argmax())
        yield from _check_chunk(file, array, int(offsets[last]), int(lengths[last]), path, proof=False)


def _check_frames(there: NDArray[Any], path: str) -> Iterator[Finding]:
    """A stack may be shorter than its array. Up to its end, each frame has all its chunks."""
    if not there.any():
        yield Finding.of("shard_missing", path, "holds no chunk at all")
    elif not there.all():
        stacks = there.reshape(-1, *(1, *there.shape)[-3:])
        some_of, all_of = np.asarray(stacks.any(axis=(2, 3))), stacks.all(axis=(2, 3))
        gap, partial = (some_of[:, 1:] > some_of[:, :-1]).any(), (some_of != all_of).any()
        cause = ", with a gap among its frames" if gap else ", and some frames only in part" * bool(partial)
        cause = cause or ", and none of one stack or channel" * (not some_of.any(axis=1).all())
        message = f"holds {np.count_nonzero(there):,} of {there.size:,} chunks{cause}"
        yield Finding.of("shard_sparse", path, message, WARNING if cause else None)


def _check_chunk(
    file: ByteReader, array: Array, offset: int, size: int, path: str, proof: bool
) -> Iterator[Finding]:
    if not array.codecs:
        if size != array.chunk_bytes:
            raise Damage("shard_invalid", f"has {size:,} bytes, not the {array.chunk_bytes:,} of a chunk")
        if proof and file.zeros_before(size, ZERO_RUN_BYTES) == ZERO_RUN_BYTES:
            yield Finding.of(
                "zero_filled", path, "ends in 64 KiB or more of zeros, which no camera gives", ERROR
            )
        return
    compressed = True
    if array.codecs[-1] == "blosc":
        head = file.pread(offset, min(size, BLOSC_HEADER.size)).ljust(BLOSC_HEADER.size, b"\0")
        version, decoded, stored = BLOSC_HEADER.unpack(head)
        if version == 0:
            raise Damage("shard_invalid", f"the chunk at byte {offset:,} is zeroed")
        if stored > size:
            raise Damage(
                "shard_invalid", f"a chunk has {size:,} of {stored:,} bytes: {stored - size:,} are lost"
            )
        compressed = stored < decoded
    # No compressor leaves such a run, so it is proof in any image.
    if (
        compressed
        and size > ZERO_RUN_BYTES
        and file.zeros_before(offset + size, ZERO_RUN_BYTES) == ZERO_RUN_BYTES
    ):
        yield Finding.of("zero_filled", path, "its compressed pixels end in 64 KiB or more of zeros", ERROR)
