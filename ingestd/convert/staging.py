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
from itertools import count
from pathlib import Path

from ingestd.convert import ConvertError
from ingestd.formats.values import table

SUFFIX = ".ome.zarr"


def marker(store: Path) -> Path:
    """Another converter's output has no place for our provenance, so that lies beside it."""
    return store.with_name(f"{store.name}.ingestd.json")


def _identity(store: Path) -> str | None:
    for document, keys in ((store / "zarr.json", ("attributes", "ingestd")), (marker(store), ())):
        with suppress(OSError, ValueError):
            if identity := table(json.loads(document.read_bytes()), *keys).get("identity"):
                return str(identity)
    return None


def choose(wanted: Path, identity: str, numbered: bool) -> tuple[Path, bool]:
    """The name to write to, and whether this very version is there already.

    A finished store is never replaced: it may be all that is left of an earlier version.
    """
    for number in count(1):
        store = (
            wanted
            if number == 1
            else wanted.with_name(f"{wanted.name.removesuffix(SUFFIX)}.v{number}{SUFFIX}")
        )
        if not os.path.lexists(store) or (
            store.is_dir() and not store.is_symlink() and not any(store.iterdir())
        ):
            break
        if (found := _identity(store)) == identity:
            return store, True
        if found is None or not numbered:
            whose = "was not written by ingestd" if found is None else "holds another experiment or version"
            raise ConvertError(
                f"{store} exists and {whose}; move it away, or choose another name", permanent=True
            )
    return store, False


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


def publish(built: Path, store: Path, identity: str) -> None:
    # A folder cannot be renamed over anything but an empty folder, so only a file needs the check.
    try:
        if built.is_file() and os.path.lexists(store):
            raise FileExistsError(errno.EEXIST, "File exists")
        built.rename(store)
    except OSError:
        if not os.path.lexists(store):
            raise
        if _identity(store) != identity:
            raise ConvertError(f"{store} appeared during the conversion, and was left alone") from None
    _sync_one(str(store.parent))
