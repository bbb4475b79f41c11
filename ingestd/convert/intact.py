"""The checksums of an output's files, and whether it still has them. This runs in a worker process."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from ingestd.convert import provenance
from ingestd.findings import some
from ingestd.formats.binary import sha256_of
from ingestd.model import OutputContents, OutputFile, OutputFormat
from ingestd.watch.ignore import is_system_litter

_OF_THE_DISK = (errno.EIO, errno.EBADMSG, errno.EUCLEAN, errno.EISDIR)


def _fail(error: OSError) -> None:
    raise error


def _below(store: Path) -> list[Path]:
    found = (Path(folder, name) for folder, _, names in os.walk(store, onerror=_fail) for name in names)
    return sorted(found) if store.is_dir() else [store]


def files_of(store: Path, consumed: Callable[[int], None]) -> list[OutputFile]:
    return [
        OutputFile(os.path.relpath(file, store), file.stat().st_size, sha256_of(file, consumed))
        for file in _below(store)
        if file.is_file()
    ]


def damage(store: Path, files: Sequence[OutputFile], consumed: Callable[[int], None]) -> str | None:
    """What people have added to it, such as labels, is none."""

    def is_intact(file: OutputFile) -> bool:
        try:
            return sha256_of(store / file.path, consumed) == file.sha256
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            if error.errno not in _OF_THE_DISK:
                raise
            return False

    wrong = [store.name if file.path == "." else file.path for file in files if not is_intact(file)]
    return (
        f"{len(wrong):,} of {len(files):,} files are gone or have other bytes: {some(wrong, shown=3)}"
        if wrong
        else None
    )


def holds_only(store: Path, files: Sequence[OutputFile]) -> bool:
    """Whether nobody has added to it."""
    own = {file.path for file in files}
    found = (file.relative_to(store) for file in _below(store))
    return all(str(file) in own or any(map(is_system_litter, file.parts)) for file in found)


def first_reading(store: Path, consumed: Callable[[int], None]) -> OutputContents | str:
    """Of an output whose checksums nobody took when it was made. A text says that it is damaged already."""
    from ingestd.convert import store as zarr_store
    from ingestd.convert import tiff

    files = files_of(store, consumed)  # first, so that what cannot be read is not taken for damage
    found = provenance.contents(store)
    if found.revision and not (provenance.read(store) and found.images):
        return "its description is gone or damaged"
    try:
        if found.revision and OutputFormat.of(store.name) is OutputFormat.ZARR:
            zarr_store.decode_all(store, provenance.groups_of(store), consumed)
        elif found.revision:
            tiff.decode_all(store, consumed)
    except (*zarr_store.UNREADABLE, KeyError, TypeError) as error:
        return f"it does not read back: {error}"
    return found._replace(files=files)
