"""What an experiment of an earlier schema would be, had today's rules always held."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime

from ingestd.lifecycle.content import checksums, evidence, looks
from ingestd.lifecycle.content.checksums import Description
from ingestd.lifecycle.custody import fates
from ingestd.lifecycle.custody.departures import excuse_for
from ingestd.lifecycle.facts import Checksum, Copy, Departed, Fate, File, Reason
from ingestd.lifecycle.telling import harms
from ingestd.model import Listing, Role, State, signature_of
from ingestd.text import storable

ALL_DAMAGE = "*"  # the key under which the migration notes what people were told of an experiment
_UNKNOWN = 0  # equal to no shape and no stamp


def completed(
    copy: Copy, roles: Mapping[str, Role], described: Mapping[str, Description], last_alert: str | None
) -> Copy:
    """From schema 0002. `last_alert` is the kind of the latest alert about it."""
    known = copy.experiment
    files = [file._replace(role=roles.get(file.path, Role.IMAGE)) for file in copy.files]
    files.sort(key=lambda file: (not known.is_folder and file.role is not Role.IMAGE, file.path))
    copy = copy._replace(files=tuple(files))
    copy = copy._replace(checksums=tuple(_checksums(copy, copy.files, checksums.describe(copy, described))))
    stats = tuple(file.stat for file in files)
    as_judged = signature_of(stats, known.is_folder) == known.signature
    was_excused = known.verdict is State.MISSING and last_alert != State.MISSING
    return copy.with_(
        file_name=looks.file_name(known.path, known.is_folder),
        stamp=_stamp(copy, Listing(known.path, known.format, known.is_folder, stats)),
        shape=(evidence.shape_of(files, known.is_folder) if as_judged else _UNKNOWN)
        if known.verdict and files
        else None,
        content_key=checksums.content_key(copy) if as_judged else None,
        rehash=any(file.sha256 and not file.verified_at for file in files),
        holds_more=bool(known.is_folder and known.scrubbed_at and known.inodes is None),
        excuse=known.excuse or (excuse_for(copy) if was_excused else None),
    )


def _stamp(copy: Copy, listing: Listing) -> int:
    """Stamps were Python's hashes. A run that is short of its plan is looked at again, for its pace."""
    return _UNKNOWN if evidence.paths_with(copy, "run_stopped_early") or not listing.files else listing.stamp


def _checksums(copy: Copy, files: Sequence[File], described: Mapping[str, Description]) -> Iterator[Checksum]:
    faulted = {item.path for item in evidence.damage(copy)}
    for file in files:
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


def read_early(copy: Copy) -> list[File]:
    """The files that schema 0010 read while their run grew, and kept out of the table `checksums`."""
    known = {checksum.path for checksum in copy.checksums}
    return [file for file in copy.files if file.sha256 and file.path not in known]


def with_custody(
    copy: Copy, parts_of: looks.PartsOf, described: Mapping[str, Description], now: datetime
) -> Copy:
    """From schema 0010: add its files' slots, its missed files, and an incident for each damage."""
    if early := read_early(copy):
        rows, paths = (
            _checksums(copy, early, checksums.describe(copy, described)),
            {file.path for file in early},
        )
        files = (file._replace(is_early=file.path in paths) for file in copy.files)
        copy = copy._replace(checksums=(*copy.checksums, *rows), files=tuple(files))
    copy = looks.with_parts(copy, parts_of, copy.experiment.format)
    return _with_incidents(copy._replace(departed=tuple(_missed(copy, now))), now)


def _missed(copy: Copy, now: datetime) -> Iterator[Departed]:
    """Only their paths and checksums are still known. Those of a copy that is being wiped were all kept."""
    paths = sorted(evidence.paths_with(copy, evidence.REMOVED))
    histories = {storable(path): own for path, own in evidence.histories(copy).items()} if paths else {}
    fate, left_at = Fate.KEPT if copy.experiment.excuse else Fate.LOST, copy.experiment.checked_at or now
    for path in paths:
        last = evidence.reference(histories.get(path, ()))
        size, sha256, is_image = (
            last.size_bytes if last else 0,
            last and last.sha256,
            bool(last and last.settings),
        )
        role = Role.IMAGE if is_image or last is None else Role.METADATA
        yield Departed(
            last.path if last else path,
            None,
            role,
            size,
            0,
            None,
            True,
            is_image,
            sha256,
            False,
            left_at,
            fate,
        )


def _with_incidents(copy: Copy, now: datetime) -> Copy:
    if (
        told := next((one for one in copy.incidents if one.key == ALL_DAMAGE), None)
    ) is None or copy.experiment.excuse:
        return copy
    answers = {name: getattr(told, name) for name in ("told_at", "acknowledged_at", "acknowledgement")}
    as_judged = copy.with_(state=State.MISSING) if copy.experiment.verdict is State.MISSING else copy
    found = {
        harm.key: harm.incident(told.opened_at)._replace(**answers) for harm in harms.of_damage(as_judged)
    }
    # With nothing wrong any more, it awaits the checksums that will let it be called repaired.
    mended = told._replace(id=None, key=told.kind.value, ended_at=now)
    return copy._replace(incidents=(*copy.incidents, *(found.values() or [mended])))


def with_debts(copy: Copy, twins: Sequence[Copy]) -> Copy:
    """For an experiment that went with no alert: a debt for each file whose copy has not been read yet."""
    if copy.is_present or copy.experiment.gone_at is None:
        return copy
    rulings = fates.rule(copy, fates.leaving(copy, (), copy.experiment.gone_at), twins, ())
    return fates.with_fates(copy, [one for one in rulings if one.awaits_a_read])
