"""What is left can look whole to a reader. Only the catalogue knows that there was more."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Collection, Iterable, Sequence

from ingestd.findings import ERROR, Finding
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.facts import Checksum, Copy, File
from ingestd.model import Role
from ingestd.text import folders_holding, storable

_SAME_RUN_SECONDS = 600


def found(before: Copy, after: Copy, holders: Sequence[Copy]) -> list[Finding]:
    """`holders` are there, and have some of its images. They matter only before a verdict."""
    known, earlier = before.experiment, evidence.paths_with(before, evidence.REMOVED)
    if known.verdict:
        gone = (_gone_from_folder if known.is_folder else _gone_from_beside)(before, after, earlier)
    else:
        gone = _gone_early(before, after, holders) if known.is_folder else set()
    # The newest first, for the alert. None is folded into a count, since a restore must bring each back.
    paths = sorted(gone, key=lambda path: (path in earlier, path))
    return [Finding.of(evidence.REMOVED, path, "was part of the experiment, and is gone") for path in paths]


def _gone_from_beside(before: Copy, after: Copy, earlier: set[str]) -> set[str]:
    """A lone image's sidecar, which is the same under any name."""
    if not before.root.storage or any(file.role is Role.METADATA for file in after.files):
        return set()
    return earlier | {storable(file.path) for file in before.files if file.role is Role.METADATA}


def _with_folders(files: Iterable[File]) -> set[str]:
    paths = {file.path for file in files}
    return paths | folders_holding(paths)


def _lost(before: Copy, after: Copy, there: Collection[str]) -> list[File]:
    """Its content that has gone, and not just to another name."""
    if not (absent := [file for file in before.content if file.path not in there]):
        return []
    # One that has long been there is no heir, unless it has the same bytes: shards are often alike.
    old = {file.path for file in before.files}.intersection(item.path for item in before.checksums)
    heirs = {(f.size_bytes, f.mtime_ns, f.sha256 if f.path in old else None) for f in after.files}
    return [
        f for f in absent if heirs.isdisjoint((f.size_bytes, f.mtime_ns, own) for own in (None, f.sha256))
    ]


def _strangers(copy: Copy) -> set[str]:
    """Files that lie where processed images do, and were taken at another time than all the raw ones."""
    starts = sorted(i.acquired_at.timestamp() for i in copy.images if i.kind == "raw" and i.acquired_at)

    def is_apart(at: float) -> bool:
        return bisect(starts, at - _SAME_RUN_SECONDS) == bisect(starts, at + _SAME_RUN_SECONDS)

    files = {file.path for file in copy.files} if starts else ()
    return {
        i.path
        for i in copy.images
        if i.path in files and i.acquired_at and is_apart(i.acquired_at.timestamp())
    }


def _lost_images(
    before: Copy, after: Copy, lost: Sequence[File], there: Collection[str], all_count: bool
) -> set[str]:
    """The raw ones, unless `all_count`. Deleting one that was too damaged to be read is no repair."""
    holders, marks = evidence.holders(before, (file.path for file in lost)), after.marks
    emptied = {*(file.path for file in lost), *holders.values()}
    strangers = _strangers(before) if before.root.storage else ()
    ruined = {item.path for item in evidence.damage(before) if item.severity is ERROR}
    return {
        image.path
        for image in before.images
        if (all_count or image.kind == "raw" or image.path in strangers) and image.path not in there
        if image.path in emptied or not (image.mark is None or image.mark in marks)
    } | {
        file.path
        for file in lost
        if file.role is Role.IMAGE and storable(file.path) in ruined and file.path not in holders
    }


def _gone_early(before: Copy, after: Copy, holders: Sequence[Copy]) -> set[str]:
    """Before its first verdict. A PC can be emptied into a mirror while the run goes on."""
    there, marks = _with_folders(after.files), {mark for holder in holders for mark in holder.marks}
    kept = {image.path for image in before.images if image.mark in marks}
    kept |= {file.path for holder in holders for file in holder.files}
    return set(map(storable, _lost_images(before, after, _lost(before, after, there), there, False) - kept))


def _gone_from_folder(before: Copy, after: Copy, earlier: set[str]) -> set[str]:
    lost = _lost(before, after, there := _with_folders(after.files))
    # With no raw image, the others cannot be made again.
    all_count = before.root.storage and all(image.kind != "raw" for image in before.images)
    gone = _lost_images(before, after, lost, there, all_count)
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


def _under_any_name(file: File | Checksum) -> tuple[str, str | None]:
    return file.path.partition("/")[0], file.sha256


def _lost_metadata(before: Copy, after: Copy, lost: Sequence[File], there: Collection[str]) -> list[str]:
    """Raw images' sidecars, and the run's own documents unless they may have gone with processed images."""
    metadata = {file.path for file in before.files if file.role is Role.METADATA}
    successors = {f.size_bytes for f in after.files if f.role is Role.METADATA and f.path not in metadata}
    raw = {evidence.stem(image.path) for image in after.images if image.kind == "raw"}
    staying = set(map(_under_any_name, after.files))
    ever = (item for item in before.checksums if item.extent and _under_any_name(item) not in staying)
    content = {item.path for item in ever} | {file.path for file in lost}
    nothing_else_went = all(path in there or path in metadata for path in content)

    def is_missed(file: File) -> bool:
        stem = evidence.stem(file.path)
        is_the_runs = "/" not in stem and file.size_bytes not in successors
        is_named_for_raw_images = stem.lower().endswith("_raw")
        return stem in raw or (is_the_runs and (nothing_else_went or is_named_for_raw_images))

    return [file.path for file in lost if file.role is Role.METADATA and is_missed(file)]
