"""Where a store is built, and how it gets its name: whole, at once, and over nothing."""

from __future__ import annotations

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from hashlib import sha256
from itertools import count, islice, takewhile
from pathlib import Path
from typing import Any

from ingestd.convert import ConvertError
from ingestd.convert.request import Request
from ingestd.formats.values import table

SUFFIX = ".ome.zarr"


def marker(store: Path) -> Path:
    """Another converter's output has no place for our provenance, so that lies beside it."""
    return store.with_name(f"{store.name}.ingestd.json")


def _provenance(store: Path) -> dict[str, Any]:
    for document, keys in ((store / "zarr.json", ("attributes", "ingestd")), (marker(store.resolve()), ())):
        with suppress(OSError, ValueError):
            if (found := table(json.loads(document.read_bytes()), *keys)).get("identity"):
                return found
    return {}


def holds(store: Path, request: Request, vouched_for: bool = False) -> bool:
    """Whether it was made of this content, in this way. `vouched_for`: the catalogue says so."""
    if not store.exists() or not (found := _provenance(store)):
        return False
    if found.get("content") and request.content_key:
        return (found["content"], found.get("command", [])) == (request.content_key, list(request.command))
    if marker(store.resolve()).exists() != bool(request.command):
        return False
    # A store that was made with no checksum names its source's sizes and mtimes, and its version.
    # A rebuilt catalogue counts the versions afresh.
    signature, _, version = str(found["identity"]).partition("-")
    same = request.identity.startswith(f"{signature}-") and str(request.version) in ("1", version)
    return vouched_for or same


def names(wanted: Path) -> Iterator[Path]:
    yield wanted
    yield from (
        wanted.with_name(f"{wanted.name.removesuffix(SUFFIX)}.v{number}{SUFFIX}") for number in count(2)
    )


def find(wanted: Path, request: Request) -> Path | None:
    """The latest of the stores under this name that holds the content."""
    taken = list(takewhile(os.path.lexists, islice(names(wanted), 1, None))) if request.numbered else []
    return next((store for store in reversed([wanted, *taken]) if holds(store, request)), None)


def is_free(name: Path) -> bool:
    """A link to a store that has been deleted is in nobody's way."""
    if name.is_symlink():
        return (
            os.readlink(name).endswith(SUFFIX) and not os.path.isabs(os.readlink(name)) and not name.exists()
        )
    return not name.exists() or (name.is_dir() and not any(name.iterdir()))


def clear(name: Path) -> None:
    """Of a name that `is_free`."""
    if name.is_symlink():
        name.unlink()
    elif name.is_dir():
        name.rmdir()


def choose(request: Request) -> Path:
    """The name to write to. A finished store is never replaced: it may be all that is left of a version."""
    for store in names(request.destination):
        if is_free(store):
            break
        if not (found := _provenance(store)) or not request.numbered:
            whose = "holds another experiment or version" if found else "was not written by ingestd"
            raise ConvertError(
                f"{store} exists and {whose}; move it away, or choose another name", permanent=True
            )
    return store


def _prefix(wanted: Path) -> str:
    return f".ingestd-{sha256(os.fsencode(wanted.name)).hexdigest()[:16]}-"


def sweep(wanted: Path) -> None:
    """Remove what dead attempts at this store have left. A live one holds its lock."""
    for folder in wanted.parent.glob(f"{_prefix(wanted)}*"):
        try:
            with (folder / "lock").open("r+") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            continue
        except OSError:
            pass  # it died before it had a lock, or the file system has none
        shutil.rmtree(folder, ignore_errors=True)


def folder_for(wanted: Path, token: str) -> Path:
    return wanted.with_name(_prefix(wanted) + token)


@contextmanager
def held(folder: Path) -> Iterator[Path]:
    """Keep a staging folder from being swept, and give the path of the store in it."""
    with (folder / "lock").open("a+") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_SH)
        yield folder / f"store{SUFFIX}"


def sync(top: Path) -> None:
    """Put it on disk and out of the cache, so that reading it back tests the disk."""
    below = (
        os.path.join(folder, name) for folder, folders, files in os.walk(top) for name in files + folders
    )
    with ThreadPoolExecutor(8) as pool:
        for _ in pool.map(_sync_one, [*below, str(top)]):
            pass


def _sync_one(path: str) -> None:
    if os.path.islink(path):
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some shares cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def publish(built: Path, store: Path, request: Request) -> None:
    if store.is_symlink() and is_free(store):
        clear(store)
    # A folder cannot be renamed over anything but an empty folder, so only a file needs the check.
    try:
        if built.is_file() and os.path.lexists(store):
            raise FileExistsError(errno.EEXIST, "File exists")
        built.rename(store)
    except OSError:
        if not os.path.lexists(store):
            raise
        if not holds(store, request):
            raise ConvertError(f"{store} appeared during the conversion, and was left alone") from None
    _sync_one(str(store.parent))
