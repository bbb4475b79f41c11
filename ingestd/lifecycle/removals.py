"""What is left can look whole to a reader. Only the catalogue knows that there was more."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from ingestd.findings import MAX_FINDINGS_PER_CODE, Finding
from ingestd.lifecycle import evidence
from ingestd.lifecycle.facts import Copy, File
from ingestd.model import Role
from ingestd.text import folders_holding, storable


def found(before: Copy, after: Copy) -> list[Finding]:
    earlier = evidence.paths_with(before, evidence.REMOVED)
    gone = (_gone_from_folder if before.experiment.is_folder else _gone_from_beside)(before, after, earlier)
    message = "was part of the experiment at its last verdict, and is gone"
    paths = sorted(gone, key=lambda path: (path in earlier, path))[:MAX_FINDINGS_PER_CODE]
    return [Finding.of(evidence.REMOVED, path, message) for path in paths]


def _gone_from_beside(before: Copy, after: Copy, earlier: set[str]) -> set[str]:
    """A lone image's sidecar, which is the same under any name."""
    if not before.root.storage or any(file.role is Role.METADATA for file in after.files):
        return set()
    return earlier | {storable(file.path) for file in before.files if file.role is Role.METADATA}


def _with_folders(files: Iterable[File]) -> set[str]:
    paths = {file.path for file in files}
    return paths | folders_holding(paths)


def _gone_from_folder(before: Copy, after: Copy, earlier: set[str]) -> set[str]:
    there, marks = _with_folders(after.files), after.marks
    stats = {(file.size_bytes, file.mtime_ns) for file in after.files}
    renamed = {file.path for file in before.files if (file.size_bytes, file.mtime_ns) in stats}
    lost = [file for file in before.content if file.path not in there and file.path not in renamed]
    emptied = {*(file.path for file in lost), *evidence.holders(before, (f.path for f in lost)).values()}
    # With no raw image, the others cannot be made again.
    all_count = before.root.storage and all(image.kind != "raw" for image in before.images)
    gone = {
        image.path
        for image in before.images
        if (all_count or image.kind == "raw") and image.path not in there
        if image.path in emptied or not (image.mark is None or image.mark in marks)
    }
    if lost and before.root.storage:
        gone |= {*_lost_shards(after, lost, there), *_lost_metadata(before, after, lost, there)}
    gone = set(map(storable, gone))
    if earlier:
        # A shard is no longer missed once all of an image that may go has gone.
        spare = () if all_count else (image.path for image in before.images if image.kind != "raw")
        cleared = tuple(f"{storable(path)}/" for path in spare if path not in there)
        gone |= {path for path in earlier - set(map(storable, there)) if not path.startswith(cleared)}
    return gone


def _lost_shards(after: Copy, lost: Sequence[File], there: Collection[str]) -> list[str]:
    """Of the processed images that stay. A reader must take such a gap for blank space."""
    processed = {image.path for image in after.images if image.kind != "raw" and image.path in there}
    holders = evidence.holders(after, (file.path for file in lost if file.role is Role.IMAGE))
    return [path for path, image in holders.items() if image in processed]


def _lost_metadata(before: Copy, after: Copy, lost: Sequence[File], there: Collection[str]) -> list[str]:
    """Raw images' sidecars, and the run's own documents unless they may have gone with processed images."""
    metadata = {file.path for file in before.files if file.role is Role.METADATA}
    successors = {f.size_bytes for f in after.files if f.role is Role.METADATA and f.path not in metadata}
    raw = {evidence.stem(image.path) for image in after.images if image.kind == "raw"}
    content = {item.path for item in before.checksums if item.extent} | {file.path for file in lost}
    nothing_else_went = all(path in there or path in metadata for path in content)
    return [
        file.path
        for file in lost
        if file.role is Role.METADATA
        if evidence.stem(file.path) in raw
        or (nothing_else_went and "/" not in file.path and file.size_bytes not in successors)
    ]
