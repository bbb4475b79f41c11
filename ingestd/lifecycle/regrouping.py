"""Files that now lie in other experiments: filed into a run, merged, split, or left to stand alone.

Their checksums follow them, or rot from just before the move would be taken for their first bytes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ingestd.lifecycle import checksums, evidence, looks
from ingestd.lifecycle.facts import WHOLE, Checksum, Copy, File


class Heir(NamedTuple):
    holder: Copy
    file: File


def _keyed(copy: Copy, files: Sequence[File]) -> Iterator[tuple[File, object]]:
    """A move keeps size and mtime. Those are often equal, so its mark, or else its path, must be too."""
    marks = evidence.marks_by_stem(copy.images)
    return ((f, (f.size_bytes, f.mtime_ns, marks.get(evidence.stem(f.path)) or f.path)) for f in files)


def heirs(copy: Copy, holders: Sequence[Copy]) -> dict[str, Heir]:
    """By the paths of its content, as far as the whole ones among these have it."""
    found: dict[object, Heir] = {}
    for holder in (one for one in holders if one.experiment.verdict in WHOLE):
        for file, key in _keyed(holder, holder.files):
            found[key] = found[file.sha256 or key] = Heir(holder, file)
    pairs = ((file, found.get(file.sha256) or found.get(key)) for file, key in _keyed(copy, copy.content))
    return {
        file.path: heir
        for file, heir in pairs
        if heir and (heir.file.sha256 == file.sha256 or None in (heir.file.sha256, file.sha256))
    }


def keeper(copy: Copy, holders: Sequence[Copy]) -> Copy | None:
    """One of those that, together, have all its content."""
    found = heirs(copy, holders)
    return next(iter(found.values())).holder if found and len(found) == len(copy.content) else None


def bequeathed(copy: Copy, holders: Sequence[Copy]) -> list[Copy]:
    """Those that gain checksums by its going. A plain twin is compared with it instead."""
    histories, gains = evidence.histories(copy), dict[int, tuple[Copy, list[File], list[Checksum]]]()
    for path, (holder, file) in heirs(copy, holders).items():
        is_plain = holder.experiment.is_folder == copy.experiment.is_folder and file.path == path
        if not (
            file.sha256 or (is_plain and holder.experiment.acquisition_id == copy.experiment.acquisition_id)
        ):
            _, files, theirs = gains.setdefault(holder.id, (holder, [], []))
            files.append(file)
            theirs += (item._replace(id=None, path=file.path) for item in histories[path])
    return [_with_checksums(*gain) for gain in gains.values()]


def absorbed(lone: Copy, folder: Copy) -> Copy:
    """A lone file becomes part of a run when the main file comes."""
    inside = lone.experiment.path.rpartition("/")[0] + "/"
    inside = inside.removeprefix(f"{folder.experiment.path}/").lstrip("/")
    files = [file._replace(path=inside + file.path) for file in lone.files]
    theirs = [item._replace(id=None, path=inside + item.path) for item in lone.checksums]
    return _with_checksums(folder, files, theirs)


def _with_checksums(holder: Copy, files: Sequence[File], theirs: Sequence[Checksum]) -> Copy:
    if not (taken := checksums.joined(holder, files, theirs)):
        return holder
    holder = holder._replace(checksums=(*holder.checksums, *taken))
    histories, paths = evidence.histories(holder), {item.path for item in taken}
    in_doubt = (
        evidence.with_history(file._replace(verified_at=None, rewritten=True), histories[file.path])
        if file.path in paths
        else file
        for file in holder.files
    )
    return holder._replace(files=tuple(in_doubt)).with_(rehash=True, **looks.UNREAD)
