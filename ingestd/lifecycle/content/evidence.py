"""Reading the facts: what an experiment's findings and checksums say about each of its files."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from ingestd.findings import CODES_ABOUT_OTHERS, ERROR, TRANSIENT_CODES, Finding
from ingestd.lifecycle.content import flaws
from ingestd.lifecycle.facts import Checksum, Copy, File, Reason
from ingestd.model import Role, digest
from ingestd.text import composed

MISMATCH, EDITED, DIFFER = "checksum_mismatch", "content_edited", "copies_differ"
REMOVED, INCOMPLETE = "image_removed", "copy_incomplete"
OF_CHECKSUMS = frozenset({MISMATCH, EDITED, DIFFER})
FROM_MEMORY = OF_CHECKSUMS | {REMOVED, INCOMPLETE}  # no reader can see these, or clear them
_NOT_DAMAGE = FROM_MEMORY | TRANSIENT_CODES | CODES_ABOUT_OTHERS


def damage(copy: Copy) -> list[Finding]:
    """What a reader has found wrong in the bytes of some file."""
    return [problem for problem in copy.problems if problem.code not in _NOT_DAMAGE]


def faulted(copy: Copy) -> set[str]:
    """The files that look damaged or unfinished to a reader, spelt as findings spell them."""
    growing = copy.run.troubles if copy.run and not copy.is_judged else ()
    flawed = (flaw for file in copy.files if file.flaws for flaw in flaws.faults(file))
    return {item.path for item in (*damage(copy), *flawed)} | {trouble.path for trouble in growing}


def is_unsound(copy: Copy) -> bool:
    """Whether a quick check calls it broken. Then new bytes may be damage in any file, whichever is named."""
    return any(item.severity is ERROR and item.code not in FROM_MEMORY for item in flaws.others(copy))


def paths_with(copy: Copy, code: str) -> set[str]:
    return {finding.path for finding in copy.findings if finding.code == code}


def histories(copy: Copy) -> dict[str, list[Checksum]]:
    by_path: dict[str, list[Checksum]] = defaultdict(list)
    for checksum in copy.checksums:
        by_path[checksum.path].append(checksum)
    return by_path


def reference(history: Sequence[Checksum]) -> Checksum | None:
    """The bytes that a file ought to have."""
    return next((item for item in reversed(history) if item.reason is not Reason.MISMATCH), None)


def before_overwriting(history: Sequence[Checksum]) -> Checksum | None:
    """The same, if no edit on storage counts."""
    return reference([item for item in history if item.reason is not Reason.OVERWRITTEN])


def with_history(file: File, history: Sequence[Checksum]) -> File:
    """The file, with the checksums that its history gives it."""
    right = reference(history)
    found = history[-1].sha256 if right and history[-1].reason is Reason.MISMATCH else None
    if right is None or right.size_bytes != file.size_bytes:
        return file._replace(sha256=None, hashed_at=None, found_sha256=found)
    since = next(item.hashed_at for item in history if item.sha256 == right.sha256)
    return file._replace(sha256=right.sha256, hashed_at=since, found_sha256=found)


def name_in(file: File, is_folder: bool) -> str:
    """What a file is to its experiment: a lone file is the same under any name, and so is its sidecar."""
    return composed(file.path) if is_folder else file.role.value


def holders(copy: Copy, paths: Iterable[str]) -> dict[str, str]:
    """For each of these paths that lies inside an image, as a shard does, that image's."""
    if not (folders := {image.path for image in copy.images}.difference(file.path for file in copy.files)):
        return {}
    depths = {folder.count("/") + 1 for folder in folders}
    above = ((path, "/".join(path.split("/")[:depth])) for path in paths for depth in depths)
    return {path: folder for path, folder in above if folder in folders and folder != path}


def stem(path: str) -> str:
    """What an image and its sidecar have in common."""
    folder, slash, name = path.rpartition("/")
    return folder + slash + name.partition(".")[0]


def image_bytes(copy: Copy) -> dict[str, int]:
    """For each metadata file, the size of the images that it describes.

    A sidecar describes one image. A main file describes them all, so its figure rises as the run grows.
    """
    inside = holders(copy, (file.path for file in copy.files))
    subjects = {file.path: inside.get(file.path) or stem(file.path) for file in copy.files}
    sizes = Counter[str]()
    for file in copy.files:
        if file.role is Role.IMAGE:
            sizes[subjects[file.path]] += file.size_bytes
    total = sizes.total()
    return {f.path: sizes.get(subjects[f.path], total) for f in copy.files if f.role is Role.METADATA}


def shape_of(files: Iterable[File], is_folder: bool) -> int:
    content = (file for file in files if file.role is not Role.OTHER)
    return digest(sorted((name_in(file, is_folder), file.size_bytes) for file in content))
