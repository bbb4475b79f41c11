"""What an experiment of schema 0002 would be, had today's rules always held."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ingestd.lifecycle.content import checksums, evidence, looks
from ingestd.lifecycle.content.checksums import Description
from ingestd.lifecycle.facts import TROUBLED, Checksum, Copy, Reason
from ingestd.lifecycle.telling import verdicts
from ingestd.model import Listing, Role, State, signature_of
from ingestd.text import storable

_UNKNOWN = 0  # equal to no shape and no stamp


def completed(
    copy: Copy, roles: Mapping[str, Role], described: Mapping[str, Description], last_alert: str | None
) -> Copy:
    known = copy.experiment
    files = [file._replace(role=roles.get(file.path, Role.IMAGE)) for file in copy.files]
    files.sort(key=lambda file: (not known.is_folder and file.role is not Role.IMAGE, file.path))
    copy = copy._replace(files=tuple(files))
    copy = copy._replace(checksums=tuple(_checksums(copy, checksums.describe(copy, described))))
    stats = tuple(file.stat for file in files)
    as_judged = signature_of(stats, known.is_folder) == known.signature
    heard = known.verdict in TROUBLED and (known.verdict is not State.MISSING or last_alert == State.MISSING)
    return copy.with_(
        file_name=looks.file_name(known.path, known.is_folder),
        stamp=_stamp(copy, Listing(known.path, known.format, known.is_folder, stats)),
        shape=(evidence.shape_of(files, known.is_folder) if as_judged else _UNKNOWN)
        if known.verdict and files
        else None,
        content_key=checksums.content_key(copy) if as_judged else None,
        rehash=any(file.sha256 and not file.verified_at for file in files),
        holds_more=bool(known.is_folder and known.scrubbed_at and known.inodes is None),
        trouble=known.verdict and verdicts.trouble_of(copy, known.verdict),
        told=known.verdict if heard else None,
        told_at=(known.checked_at or known.changed_at) if heard else None,
    )


def _stamp(copy: Copy, listing: Listing) -> int:
    """Stamps were Python's hashes. A run that is short of its plan is looked at again, for its pace."""
    return _UNKNOWN if evidence.paths_with(copy, "run_stopped_early") or not listing.files else listing.stamp


def _checksums(copy: Copy, described: Mapping[str, Description]) -> Iterator[Checksum]:
    faulted = {item.path for item in evidence.damage(copy)}
    for file in copy.files:
        if file.sha256 and file.hashed_at:
            reason = (
                Reason.DOUBTED if storable(file.path) in faulted and not file.found_sha256 else Reason.FIRST
            )
            description = described[file.path]
            yield (
                first := Checksum(
                    None, file.path, file.sha256, file.size_bytes, reason, file.hashed_at, *description
                )
            )
            if file.found_sha256:
                at = file.verified_at or file.hashed_at
                yield first._replace(sha256=file.found_sha256, reason=Reason.MISMATCH, hashed_at=at)


def marks_of(copy: Copy) -> set[int]:
    return copy.marks or checksums.marks_by_content(copy)
