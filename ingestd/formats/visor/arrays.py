"""A Zarr array's metadata, version 2 or 3: which files it must consist of."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any, NamedTuple

from ingestd.findings import Damage
from ingestd.formats.binary import MAX_CHUNK_BYTES
from ingestd.formats.values import integer, items, table, tables

MAX_FILES = 20_000_000
MAX_CHUNKS_PER_SHARD = 4_000_000

_KINDS = {"u": "uint", "i": "int", "f": "float"}
_TYPES = {f"{kind}{bits}": bits // 8 for kind in _KINDS.values() for bits in (8, 16, 32, 64)}

Place = tuple[int, ...]


class Array(NamedTuple):
    folder: str
    metadata: dict[str, Any]  # with its sizes made integers
    shape: Place
    dtype: str
    file_shape: Place  # of a shard, or of a chunk where there are no shards
    chunk_shape: Place
    codecs: list[str]
    key_prefix: str
    separator: str
    sharding: dict[str, Any] | None

    @property
    def chunk_bytes(self) -> int:
        return prod(self.chunk_shape) * _TYPES[self.dtype]

    @property
    def documents(self) -> list[str]:
        return [f"{self.folder}/zarr.json", f"{self.folder}/.zarray"]

    @property
    def grid(self) -> Place:
        return tuple(-(-size // step) for size, step in zip(self.shape, self.file_shape, strict=True))

    def place_of(self, path: str) -> Place | None:
        key = path.removeprefix(f"{self.folder}/{self.key_prefix}").split(self.separator)
        place = tuple(int(part) for part in key if part.isascii() and part.isdecimal())
        fits = len(place) == len(key) == len(self.shape) and all(map(int.__lt__, place, self.grid))
        return place if fits else None

    def extent(self, place: Place) -> Place:
        """Of the part of this file that is no padding."""
        bounds = zip(place, self.file_shape, self.shape, strict=True)
        return tuple(min(step, size - at * step) for at, step, size in bounds)

    def files(self) -> Iterator[tuple[Place, str]]:
        for place in product(*map(range, self.grid)) if all(self.grid) else ():
            yield place, self.path(place)

    def path(self, place: Place) -> str:
        return f"{self.folder}/{self.key_prefix}{self.separator.join(map(str, place))}"

    def sequel(self, place: Place) -> list[str]:
        """The file with the next frames of this one's stack, unless a file holds several stacks."""
        if len(place) < 3 or prod(self.file_shape[:-3]) > 1:
            return []
        return [self.path((*place[:-3], place[-3] + 1, *place[-2:]))]


def _sizes(value: Any, what: str, rank: int | None = None, least: int = 1) -> Place:
    sizes = [size for item in items(value) if (size := integer(item)) is not None and size >= least]
    if len(sizes) != len(items(value)) or len(sizes) not in ((rank,) if rank else (2, 3, 4, 5)):
        raise Damage("metadata_invalid", f"has the impossible {what} {value!r:.80}")
    return tuple(sizes)


def parse_array(document: str, metadata: dict[str, Any]) -> Array:
    folder = document.rpartition("/")[0]
    shape = _sizes(metadata.get("shape"), "shape", least=0)
    metadata = metadata | {"shape": list(shape)}
    if isinstance(fill := metadata.get("fill_value"), str) and fill.isdecimal():
        metadata["fill_value"] = integer(fill)
    array = (_version_3 if document.endswith("json") else _version_2)(folder, metadata, shape)
    if array.dtype not in _TYPES:
        raise Damage("metadata_invalid", f"has the unknown data type {array.dtype:.40}")
    if prod(array.grid) > MAX_FILES:
        raise Damage("limit_exceeded", f"calls for {prod(array.grid):,} files; the limit is {MAX_FILES:,}")
    if array.chunk_bytes > MAX_CHUNK_BYTES:
        raise Damage("limit_exceeded", f"a chunk has {array.chunk_bytes:,} bytes; the limit is 1 GiB")
    return array


def _version_2(folder: str, metadata: dict[str, Any], shape: Place) -> Array:
    chunk = _sizes(metadata.get("chunks"), "chunk shape", len(shape))
    dtype = str(metadata.get("dtype"))
    if match := re.fullmatch(r"[<>|]([uif])([1248])", dtype):
        dtype = f"{_KINDS[match[1]]}{8 * int(match[2])}"
    codecs = [
        str(codec.get("id")) for key in ("filters", "compressor") for codec in tables(metadata.get(key))
    ]
    separator = "/" if metadata.get("dimension_separator") == "/" else "."
    metadata |= {"chunks": list(chunk), "zarr_format": 2}
    return Array(folder, metadata, shape, dtype, chunk, chunk, codecs, "", separator, None)


def _version_3(folder: str, metadata: dict[str, Any], shape: Place) -> Array:
    outer = _sizes(
        table(metadata, "chunk_grid", "configuration").get("chunk_shape"), "chunk shape", len(shape)
    )
    metadata |= {
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(outer)}},
        "zarr_format": 3,
    }
    codecs, inner, sharding = tables(metadata.get("codecs")), outer, None
    if len(codecs) == 1 and codecs[0].get("name") == "sharding_indexed":
        inner = _sizes(table(codecs[0], "configuration").get("chunk_shape"), "inner chunk shape", len(shape))
        if any(size % step for size, step in zip(outer, inner, strict=True)):
            raise Damage("metadata_invalid", f"its chunks of {inner} do not divide its shards of {outer}")
        if prod(outer) // prod(inner) > MAX_CHUNKS_PER_SHARD:
            raise Damage(
                "limit_exceeded", f"a shard has more than the limit of {MAX_CHUNKS_PER_SHARD:,} chunks"
            )
        sharding = table(codecs[0], "configuration") | {"chunk_shape": list(inner)}
        metadata["codecs"] = [{"name": "sharding_indexed", "configuration": sharding}]
        codecs = tables(sharding.get("codecs"))
    old_keys = table(metadata, "chunk_key_encoding").get("name") == "v2"
    separator = table(metadata, "chunk_key_encoding", "configuration").get("separator")
    separator = separator if separator in ("/", ".") else "." if old_keys else "/"
    names = [str(codec.get("name")) for codec in codecs if codec.get("name") != "bytes"]
    prefix = "" if old_keys else f"c{separator}"
    return Array(
        folder,
        metadata,
        shape,
        str(metadata.get("data_type")),
        outer,
        inner,
        names,
        prefix,
        separator,
        sharding,
    )
