"""Files that now lie in other experiments: filed into a run, merged, split, or left to stand alone.

Their checksums follow them, or rot from just before the move would be taken for their first bytes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from ingestd.lifecycle.content import checksums, evidence, looks
from ingestd.lifecycle.facts import WHOLE, Checksum, Copy, File


def _keyed(copy: Copy, files: Iterable[File]) -> Iterator[tuple[object, File]]:
    """A move keeps size and mtime. Those are often equal, so its mark, or else its path, must be too."""
    marks = evidence.marks_by_stem(copy.images)
    return (((f.size_bytes, f.mtime_ns, marks.get(evidence.stem(f.path)) or f.path), f) for f in files)


def keeper(copy: Copy, holders: Sequence[Copy]) -> Copy | None:
    """One of the whole ones that, together, have all its content: by checksum, or until then by its looks."""
    whole = [holder for holder in holders if holder.can_keep]
    checksummed = {file.sha256 for holder in whole for file in holder.files if file.sha256}
    # A file answers for one other at most, and its mirror does not answer for a second.
    alike, unread = Counter[object](), Counter[object]()
    for holder in whole:
        theirs = list(_keyed(holder, holder.files))
        alike |= Counter(key for key, _ in theirs)
        unread |= Counter(key for key, file in theirs if not file.sha256)
    unproven = [(key, file) for key, file in _keyed(copy, copy.content) if file.sha256 not in checksummed]
    is_kept = (
        Counter(key for key, _ in unproven) <= alike
        and Counter(key for key, file in unproven if file.sha256) <= unread
    )
    return whole[0] if whole and copy.content and is_kept else None


def inherited(holder: Copy, gone: Sequence[Copy]) -> Copy:
    """With the checksums of those of its unread files that were theirs."""
    known, files = holder.experiment, {file.path: file for file in holder.files}
    if known.verdict not in WHOLE:
        return holder
    kind, histories = (known.is_folder, known.acquisition_id), {c.id: evidence.histories(c) for c in gone}
    lost = {
        (copy.id, file.path): key
        for copy in gone
        for key, file in _keyed(copy, copy.content)
        # A plain twin is compared with it instead.
        if file.path not in files or (copy.experiment.is_folder, copy.experiment.acquisition_id) != kind
    }
    pairs = evidence.paired({file.path: key for key, file in _keyed(holder, holder.files)}, lost)
    heirs = {path: histories[id][source] for path, (id, source) in pairs.items() if not files[path].sha256}
    theirs = [item._replace(id=None, path=path) for path, history in heirs.items() for item in history]
    return _with_checksums(holder, [files[path] for path in heirs], theirs)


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
