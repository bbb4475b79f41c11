"""What follows from a changed stamp, and from a reader's quick check."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ingestd.findings import Finding
from ingestd.lifecycle.content import evidence, flaws
from ingestd.lifecycle.content.settling import is_transient
from ingestd.lifecycle.facts import Basis, Copy, Experiment, File, JobState, Summary
from ingestd.model import (
    Disk,
    FileStat,
    ImageFacts,
    Inspection,
    Listing,
    Pace,
    Part,
    Role,
    Sighting,
    State,
    signature_of,
)
from ingestd.text import joined, parent, storable

MISSED_INTERVALS = 3  # after so many, a time lapse has stopped
CLOCK_ERROR = timedelta(hours=26)  # of an instrument with the wrong zone, and more

UNREAD: dict[str, Any] = dict.fromkeys(("scrubbed_at", "content_sha256", "inodes")) | {
    "basis": Basis.STRUCTURE
}

# What a format says of each file, given the format's name, the files' roles and the images.
PartsOf = Callable[[str, Mapping[str, Role], Sequence[ImageFacts]], Mapping[str, Part]]


class Look(NamedTuple):
    seen: Sighting
    inspection: Inspection
    files: tuple[FileStat, ...] = ()
    holds_more: bool = False
    waiting_for: str | None = None  # if set, what was found is stored and the verdict is put off
    partial: bool = False  # the reader saw only the files that have settled
    disk: Disk | None = None
    listed_at: datetime | None = None  # when it was come upon, if that has not been stored

    @classmethod
    def of(
        cls,
        listing: Listing,
        inspection: Inspection,
        waiting_for: str | None = None,
        disk: Disk | None = None,
    ) -> Look:
        more = listing.holds_more or bool(listing.temporary or listing.symlinks)
        return cls(Sighting.of(listing), inspection, listing.files, more, waiting_for, disk=disk)

    @property
    def paths(self) -> list[str]:
        """Of its files, below the root."""
        folder = self.seen.path if self.seen.is_folder else parent(self.seen.path)
        return [joined(folder, file.path) for file in self.files]

    @property
    def only_adds(self) -> bool:
        """What is absent is judged once, with the verdict, against all that was there."""
        return self.partial or self.waiting_for is not None

    def keeps(self, path: str) -> bool:
        """Whether the earlier recordings of a path that gave no new ones still stand."""
        return self.only_adds or path in self.inspection.kept

    @property
    def signature(self) -> int:
        return signature_of(self.files, self.seen.is_folder)


def no_longer_ours(listing: Listing) -> Look:
    """At a file that was an image when it was last judged, and now starts like any other of its suffix."""
    finding = Finding.of(
        "file_not_recognised", listing.files[0].path, "no longer starts as the image that it was"
    )
    return Look.of(listing, Inspection(listing.format, [finding]))


def file_name(path: str, is_folder: bool) -> str:
    return "" if is_folder else path.rpartition("/")[2]


def newcomer(id: int, root_id: int, seen: Sighting, now: datetime) -> Experiment:
    name = file_name(seen.path, seen.is_folder)
    return Experiment(
        id,
        root_id,
        seen.path,
        seen.format,
        seen.is_folder,
        now,
        now,
        name,
        size_bytes=seen.size,
        stamp=seen.stamp,
    )


def sighted(known: Experiment, seen: Sighting, now: datetime) -> Experiment:
    """It is not as it was judged, so until the next verdict it vouches for nothing."""
    if known.stamp != seen.stamp:
        known = known._replace(stamp=seen.stamp, **UNREAD)
    return known._replace(
        state=State.ARRIVING, size_bytes=seen.size, changed_at=now, gone_at=None, held_at=None
    )


def gone(known: Experiment, now: datetime) -> Experiment:
    """A first sign: it vouches for nothing, and may turn up elsewhere. One that was missing still is."""
    state = State.MISSING if known.verdict is State.MISSING else known.state
    return known._replace(state=state, gone_at=known.gone_at or now)


def images_after(copy: Copy, look: Look, keeps: Callable[[str], bool]) -> tuple[ImageFacts, ...]:
    if not look.inspection.complete:
        return copy.images
    read = list(map(ImageFacts.of, look.inspection.recordings))
    paths = {image.path for image in read}
    return (*(old for old in copy.images if old.path not in paths and keeps(old.path)), *read)


def files_after(copy: Copy, stats: Iterable[FileStat], roles: Mapping[str, Role]) -> tuple[File, ...]:
    """A touched file keeps its checksums, and must bear them out again."""
    before, histories = {file.path: file for file in copy.files}, evidence.histories(copy)
    files = []
    for stat in stats:
        old, role = before.get(stat.path), roles.get(stat.path, Role.IMAGE)
        if old and old.stat == stat:
            files.append(old if old.role is role else old._replace(role=role))
            continue
        file = File(*stat, role, rewritten=old is not None)
        if history := histories.get(stat.path):
            kept = old and not old.rewritten and (old.size_bytes, old.mtime_ns) == (stat.size, stat.mtime_ns)
            flawed = old.flaws if old and old.size_bytes == stat.size and not old.is_early else None
            file = evidence.with_history(file._replace(rewritten=not kept, flaws=flawed), history)
        files.append(_with_part(file, _part_of(old))._replace(is_early=old.is_early) if old else file)
    return tuple(files)


def _part_of(file: File) -> Part:
    return Part(file.slot, file.is_primary, file.stands_alone)


def _with_part(file: File, part: Part) -> File:
    """A file that has become too damaged to show its mark keeps the slot that it had."""
    slot = file.slot if part.slot is None else part.slot
    if (slot, part.is_primary, part.stands_alone) == (file.slot, file.is_primary, file.stands_alone):
        return file
    return file._replace(slot=slot, is_primary=part.is_primary, stands_alone=part.stands_alone)


def with_parts(copy: Copy, parts_of: PartsOf, format: str) -> Copy:
    """Its files, each with what its format says that it is."""
    parts = parts_of(format, {file.path: file.role for file in copy.files}, copy.images)
    return copy._replace(files=tuple(_with_part(file, parts[file.path]) for file in copy.files))


def looked(copy: Copy, look: Look, summary: Summary | None, parts_of: PartsOf, now: datetime) -> Copy:
    """Take in a quick check. What has become of the files that it lacks is for `custody` to say."""
    known, seen, after = copy.experiment, look.seen, copy
    if look.inspection.complete:
        after = with_parts(_with_files(copy, look), parts_of, look.inspection.format)
    columns = {
        "format": look.inspection.format,
        "is_folder": seen.is_folder,
        "file_name": file_name(seen.path, seen.is_folder),
        "state": State.ARRIVING,
        "waiting_for": look.waiting_for,
        "checked_at": now,
        "gone_at": None,
        "held_at": None,
        **(summary._asdict() if summary and any(summary) else {}),
    }
    if not look.partial:
        columns |= {"stamp": seen.stamp} | (UNREAD if seen.stamp != known.stamp else {})
    if look.inspection.complete and not look.partial:
        columns |= {"size_bytes": seen.size, "signature": look.signature, "holds_more": look.holds_more}
    after = after.with_(**columns)
    if look.waiting_for:
        return after.with_(read_soon=seen.is_folder and bool(flaws.settled(after)))
    return _with_findings(after, look, has_shrunk=len(after.files) < len(copy.files), now=now)


def _with_files(copy: Copy, look: Look) -> Copy:
    files = files_after(copy, look.files, look.inspection.roles)
    if look.only_adds:
        files = tuple({file.path: file for file in (*copy.files, *files)}.values())
    after = copy._replace(files=files, images=images_after(copy, look, look.keeps))
    if copy.experiment.excuse:  # a wipe only takes files away
        stats = {file.stat[:3] for file in copy.files}
        return after if all(file.stat[:3] in stats for file in after.content) else after.with_(excuse=None)
    return after


def _with_findings(copy: Copy, look: Look, has_shrunk: bool, now: datetime) -> Copy:
    known, found = copy.experiment, look.inspection
    read = list(map(flaws.as_stored, found.findings))
    remembered = [item for item in copy.findings if item.code in evidence.FROM_MEMORY]
    after = flaws.beside(copy, read)
    read += flaws.of(after.files)
    after = after._replace(findings=tuple(dict.fromkeys([*remembered, *read])))
    # A run whose images were read as it grew lacks only a few small files, and so is finished at once.
    was_read_early = any(file.is_early for file in after.files)
    after = after.with_(read_soon=flaws.await_a_read(after) or was_read_early)
    if was_read_early:
        files = (file._replace(is_early=False) if file.verified_at else file for file in after.files)
        after = after._replace(files=tuple(files))
    if not found.complete:
        return after.with_(version=max(known.version, 1))
    shape = evidence.shape_of(copy.files, known.is_folder)
    renewed = shape != known.shape or _is_repair(copy, read, found) or _outran_its_store(copy)
    columns: dict[str, object] = {"due_until": _due_until(known, found.pace, renewed, has_shrunk, now)}
    if renewed:
        version = known.version + 1 if known.shape is not None else max(known.version, 1)
        columns |= {"version": version, "shape": shape, "content_key": None, **UNREAD}
    if unread := [file.path for file in copy.files if file.verified_at is None]:
        columns |= UNREAD | {"rehash": _any_has_checksum(copy, unread)}
    return after.with_(**columns)


def _is_repair(copy: Copy, read: Collection[Finding], found: Inspection) -> bool:
    """A copy that fills in its zeros keeps its size, and is other content all the same."""
    touched = {storable(file.path) for file in copy.content if file.verified_at is None}
    mended = (old for old in evidence.damage(copy) if old not in read)
    return any(old.path in touched for old in mended) and not is_transient(found)


def _outran_its_store(copy: Copy) -> bool:
    """Schema 0002 converted with no checksum. After a touch, only a job can compare the store."""
    known = copy.experiment
    done = (job for job in copy.jobs if job.state is JobState.DONE and job.version == known.version)
    unproven = any(job.content_key is None for job in done)
    return unproven and any(file.rewritten and not file.sha256 for file in copy.content)


def _any_has_checksum(copy: Copy, paths: Collection[str]) -> bool:
    return not {checksum.path for checksum in copy.checksums}.isdisjoint(paths)


def _due_until(
    known: Experiment, pace: Pace | None, renewed: bool, has_shrunk: bool, now: datetime
) -> datetime | None:
    """By our clock. The instrument's is trusted only to say that a run which we never saw grow is old."""
    if pace is None:
        return None
    if known.due_until and not renewed:
        return known.due_until
    interval = timedelta(seconds=pace.interval_s)
    grew = (
        renewed
        and not has_shrunk
        and (known.shape is not None or known.changed_at - known.first_seen_at >= interval)
    )
    is_old = not grew and pace.last_at and pace.last_at < now - MISSED_INTERVALS * interval - CLOCK_ERROR
    return None if is_old else now + MISSED_INTERVALS * interval
