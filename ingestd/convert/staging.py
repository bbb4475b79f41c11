"""Where a store is built, and how it gets its name: whole, at once, and over nothing."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from hashlib import sha256
from itertools import count
from pathlib import Path

from ingestd.convert import ConvertError, provenance
from ingestd.convert.request import Request
from ingestd.model import OutputFormat


def destination(output: Path, root: str, path: str, format: OutputFormat) -> Path:
    folder, _, name = (root if path == "." else path).rpartition("/")
    if len(os.fsencode(name)) > 220:  # leave room for the suffixes
        name = f"{name[:50]}-{sha256(os.fsencode(name)).hexdigest()[:12]}"
    return output / root / folder / f"{name}{format.suffix}"


def _suffix(store: Path) -> str:
    return OutputFormat.of(store.name).suffix


def names(wanted: Path, first: int = 1) -> Iterator[Path]:
    stem, suffix = wanted.name.removesuffix(_suffix(wanted)), _suffix(wanted)
    return (wanted.with_name(f"{stem}.v{n}{suffix}") if n > 1 else wanted for n in count(first))


def _later_versions(wanted: Path) -> dict[int, Path]:
    """By their numbers. Somebody may have deleted any."""
    stem, suffix = wanted.name.removesuffix(_suffix(wanted)), _suffix(wanted)
    pattern = re.compile(rf"{re.escape(stem)}\.v([2-9]|[1-9][0-9]+){re.escape(suffix)}")
    try:
        matches = map(pattern.fullmatch, os.listdir(wanted.parent))
    except (FileNotFoundError, NotADirectoryError):
        return {}
    return {int(match[1]): wanted.with_name(match[0]) for match in matches if match}


def versions(wanted: Path) -> list[Path]:
    """The latest first."""
    return [*(store for _, store in sorted(_later_versions(wanted).items(), reverse=True)), wanted]


def _latest_number(wanted: Path) -> int:
    def is_a_version(store: Path) -> bool:
        """And not the store of an experiment that is itself called `run.v2`."""
        source = provenance.read(store).get("source", {}).get("path")
        return bool(source) and Path(source).name + _suffix(store) != store.name

    later = sorted(_later_versions(wanted).items(), reverse=True)
    return next((number for number, store in later if is_a_version(store)), 1)


def find(wanted: Path, request: Request) -> Path | None:
    stores = versions(wanted) if request.numbered else [wanted]
    return next((store for store in stores if provenance.holds(store, request)), None)


def is_free(name: Path) -> bool:
    """A link to a store that has been deleted is in nobody's way."""
    if name.is_symlink():
        return (
            os.readlink(name).endswith(_suffix(name))
            and not os.path.isabs(os.readlink(name))
            and not name.exists()
        )
    return not name.exists() or (name.is_dir() and not any(name.iterdir()))


def clear(name: Path) -> None:
    """Of a name that `is_free`."""
    if name.is_symlink():
        name.unlink()
    elif name.is_dir():
        name.rmdir()


def choose(request: Request, promised: Callable[[Path], bool]) -> Path:
    """The name to write to. A finished store is never replaced: it may be all that is left of a version.

    Later data gets a higher number, since people delete by that. A name that is `promised` to other content
    is passed over.
    """
    for store in names(request.destination, _latest_number(request.destination) if request.numbered else 1):
        if is_free(store):
            if promised(store) or store in request.taken:
                continue
            break
        found = provenance.read(store) or store.resolve() in request.unfit
        if not (found and request.numbered):
            whose = (
                "holds another experiment or version, or is damaged"
                if found
                else "was not written by ingestd"
            )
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
def held(folder: Path, wanted: Path) -> Iterator[Path]:
    """Keep a staging folder from being swept, and give the path of the store in it."""
    with (folder / "lock").open("a+") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_SH)
        yield folder / f"store{_suffix(wanted)}"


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


def set_aside(store: Path) -> Path | None:
    """Make way for a damaged store's successor."""
    if is_free(store):
        return None
    name = os.fsencode(store.name)[:230].decode(errors="ignore")  # the whole may have 255 bytes
    return store.rename(store.with_name(f"{name}.damaged-{datetime.now(UTC):%Y%m%d-%H%M%S}"))


def publish(built: Path, store: Path, request: Request) -> None:
    if is_free(store):
        clear(store)
    # A folder cannot be renamed over anything but an empty folder, so only a file needs the check.
    try:
        if built.is_file() and os.path.lexists(store):
            raise FileExistsError(errno.EEXIST, "File exists")
        built.rename(store)
    except OSError:
        if not os.path.lexists(store):
            raise
        if not provenance.holds(store, request):
            raise ConvertError(f"{store} appeared during the conversion, and was left alone") from None
    _sync_one(str(store.parent))
