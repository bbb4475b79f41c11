"""Files that now lie in other experiments: filed into a run, merged, split, or left to stand alone.

Their checksums follow them, or rot from just before the move would be taken for their first bytes.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from ingestd.lifecycle import checksums, evidence, looks
from ingestd.lifecycle.facts import WHOLE, Checksum, Copy, File


def _keyed(copy: Copy, files: Iterable[File]) -> Iterator[tuple[object, File]]:
    """A move keeps size and mtime. Those are often equal, so its mark, or else its path, must be too."""
    marks = evidence.marks_by_stem(copy.images)
    return (((f.size_bytes, f.mtime_ns, marks.get(evidence.stem(f.path)) or f.path), f) for f in files)


def keeper(copy: Copy, holders: Sequence[Copy]) -> Copy | None:
    """One of the whole ones that, together, have all its content: by checksum, or until then by its looks."""
    whole = [holder for holder in holders if holder.experiment.verdict in WHOLE]
    theirs = [pair for holder in whole for pair in _keyed(holder, holder.files)]
    checksummed, alike = {file.sha256 for _, file in theirs}, {key for key, _ in theirs}
    unread = {key for key, file in theirs if not file.sha256}
    is_kept = all(
        file.sha256 in checksummed or key in unread if file.sha256 else key in alike
        for key, file in _keyed(copy, copy.content)
    )
    return whole[0] if whole and copy.content and is_kept else None


def inherited(holder: Copy, gone: Sequence[Copy]) -> Copy:
    """With the checksums of those of its unread files that were theirs."""
    known, paths = holder.experiment, {file.path for file in holder.files}
    sources: dict[object, list[list[Checksum]]] = defaultdict(list)
    for copy in gone:
        old, histories = copy.experiment, evidence.histories(copy)
        # A plain twin is compared with it instead.
        is_twin = (old.is_folder, old.acquisition_id) == (known.is_folder, known.acquisition_id)
        for key, file in _keyed(copy, copy.content):
            if not (is_twin and file.path in paths):
                sources[key].append(histories[file.path])
    keyed = list(_keyed(holder, holder.files))
    alike = Counter(key for key, _ in keyed)
    heirs = [
        (f, sources[key][0]) for key, f in keyed if not f.sha256 and alike[key] == len(sources[key]) == 1
    ]
    theirs = [item._replace(id=None, path=file.path) for file, history in heirs for item in history]
    return _with_checksums(holder, [file for file, _ in heirs], theirs) if known.verdict in WHOLE else holder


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
