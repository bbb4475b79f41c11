"""What a file's bytes say. `_reason` is the table; no checksum is ever changed or dropped."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from hashlib import blake2b, sha256
from typing import NamedTuple

from ingestd.findings import WARNING, Finding, condensed
from ingestd.lifecycle.content import evidence, flaws
from ingestd.lifecycle.content.looks import UNREAD
from ingestd.lifecycle.facts import Checksum, Copy, File, Reason
from ingestd.lifecycle.ledger import Receipt
from ingestd.model import Reading, Role, digest
from ingestd.text import storable


class Description(NamedTuple):
    """What the recordings in one file say."""

    settings: int | None = None
    extent: int | None = None


def to_read(copy: Copy, before: datetime | None, now: datetime) -> list[File]:
    """The files that were touched or never examined, and those that were not read since `before`."""
    unsound, histories = evidence.is_unsound(copy), evidence.histories(copy)

    def is_due(file: File) -> bool:
        # A first checksum of a broken experiment's file would make its repair look like damage.
        is_first = file.sha256 is None or file.path not in histories
        if unsound and (is_first or (file.rewritten and file.role is not Role.IMAGE)):
            return False
        if file.verified_at is None or file.flaws is None:
            return True
        return before is not None and not before <= file.verified_at <= now

    return list(filter(is_due, copy.files))


def not_overtaken(copy: Copy, readings: Sequence[Reading], began: datetime, now: datetime) -> list[Reading]:
    """Of a job, whose readings can be hours old: those of files that were neither touched nor read since."""
    later = {item.path for item in copy.checksums if began < item.hashed_at <= now}
    later |= {file.path for file in copy.files if file.verified_at and began < file.verified_at <= now}
    stats = set() if copy.experiment.gone_at else {file.stat for file in copy.files}
    return [item for item in readings if item.stat in stats and item.stat.path not in later]


class Redeemed(NamedTuple):
    receipts: Sequence[Receipt]  # those that have served, or that a later read has made needless
    readings: Sequence[Reading]
    is_last: bool  # no file is left to read
    at: datetime


def redeemed(copy: Copy, receipts: Sequence[Receipt | None], now: datetime) -> Redeemed:
    """What a full read would have found. `receipts` has, for each file in turn, one with its very stat."""
    readable = {file.path for file in (to_read(copy, now, now) if copy.is_judged else flaws.settled(copy))}
    served, fresh = list[Receipt](), dict[File, Receipt]()
    for file, receipt in zip(copy.files, receipts, strict=True):
        if receipt and file.verified_at and file.verified_at >= receipt.read_at:
            served.append(receipt)
        elif receipt and receipt.flaws is not None and file.path in readable:
            is_misnamed = receipt.flaws and receipt.experiment_path != copy.experiment.path
            fresh |= {} if is_misnamed else {file: receipt}  # flaws name paths within their experiment
    readings = [Reading(file.stat, one.inode, one.sha256, one.flaws or ()) for file, one in fresh.items()]
    is_last = copy.is_judged and all(file in fresh for file in to_read(copy, None, now))
    at = max((one.read_at for one in fresh.values()), default=now)
    return Redeemed([*served, *fresh.values()], readings, is_last, min(at, now))


class _Case(NamedTuple):
    """A file with other bytes than it ought to have, and what may explain that."""

    file: File
    new: Checksum
    right: Checksum
    history: Sequence[Checksum]
    damaged: bool  # a reader finds fault with it
    on_storage: bool  # and not put there by our own copier, which keeps the old bytes aside
    accepted_on_twin: bool
    has_twins_bytes: bool  # it differed from a twin or was read early, and now has a twin's bytes


def _reason(case: _Case) -> Reason:
    file, new, right, last = case.file, case.new, case.right, case.history[-1]
    same_size = new.size_bytes == right.size_bytes
    was = evidence.before_overwriting(case.history)
    if case.accepted_on_twin:
        return Reason.ACCEPTED
    if right.reason is Reason.OVERWRITTEN and was and was.sha256 == new.sha256:
        return was.reason
    if _is_repair(case):
        return Reason.REPAIRED
    if last.reason is Reason.MISMATCH and (file.role is not Role.OTHER or new.sha256 == last.sha256):
        return Reason.MISMATCH  # until the right bytes return, or a person accepts these
    if same_size and not file.rewritten:
        return Reason.MISMATCH
    if file.role is Role.OTHER:
        return Reason.EDITED
    if _is_rot(case):
        return Reason.MISMATCH
    if _is_growth(case):
        return Reason.GREW
    return Reason.OVERWRITTEN if case.on_storage and not file.is_early else Reason.EDITED


def _is_repair(case: _Case) -> bool:
    return case.has_twins_bytes or (case.right.reason is Reason.DOUBTED and not case.damaged)


def _is_rot(case: _Case) -> bool:
    """The same size and metadata, under any mtime: a restore or a clock change must not excuse it."""
    same = case.new.size_bytes == case.right.size_bytes and case.file.role is Role.IMAGE
    return same and (case.damaged or case.new.settings == case.right.settings)


def _is_growth(case: _Case) -> bool:
    new, right = case.new, case.right
    if case.file.is_early and new.size_bytes > right.size_bytes:
        return True  # its writer had only paused
    longer = case.file.role is Role.METADATA or new.size_bytes > right.size_bytes
    return longer and right.extent is not None and (new.extent or 0) > right.extent


def is_news(copy: Copy, readings: Sequence[Reading]) -> bool:
    """Whether `read` needs the twins: some file has other bytes than it had."""
    histories = evidence.histories(copy)
    return any(
        item.sha256 and (history := histories.get(item.stat.path)) and history[-1].sha256 != item.sha256
        for item in readings
    )


def describe(copy: Copy, found: Mapping[str, Description]) -> dict[str, Description]:
    """By file. Metadata may change when what it describes has grown since, whichever arrives first."""
    holders, described = (
        evidence.holders(copy, (file.path for file in copy.files)),
        evidence.image_bytes(copy),
    )
    raw = {image.path for image in copy.images if image.kind == "raw"}

    def of(file: File) -> Description:
        if file.role is Role.METADATA:
            return Description(None, described[file.path])
        if file.role is Role.IMAGE and (image := found.get(holders.get(file.path, ""))):
            # A shard. A processed image has its shape from the start, and is then filled in.
            return Description(None, image.extent if holders[file.path] in raw else file.size_bytes)
        return found.get(file.path, Description())

    return {file.path: of(file) for file in copy.files}


class _Circumstances:
    """What is known of an experiment and its twins that can explain a file's bytes."""

    def __init__(self, copy: Copy, others: Sequence[Copy], delivered: Collection[str] = ()) -> None:
        self._copy, self._faulted, self._delivered = copy, evidence.faulted(copy), delivered
        self._disputed = evidence.paths_with(copy, evidence.DIFFER)
        self._incomplete = any(problem.code not in evidence.FROM_MEMORY for problem in copy.problems)
        self._accepted = {
            item.sha256 for twin in others for item in twin.checksums if item.reason is Reason.ACCEPTED
        }
        self._theirs = {file.sha256 for twin in others for file in twin.files}

    def reason(self, file: File, new: Checksum, history: Sequence[Checksum], judged: bool) -> Reason:
        name, right = storable(file.path), evidence.reference(history)
        # Where something is missing from a run, its metadata may be what is still to be mended.
        damaged = name in self._faulted or (self._incomplete and file.role is Role.METADATA)
        first = Reason.DOUBTED if damaged else Reason.FIRST if judged else Reason.UNCHECKED
        if right is None:
            return first
        if new.sha256 == right.sha256:
            # Bytes that were taken for right before anything had examined them can turn out flawed.
            open_to_doubt = right.reason in (Reason.DOUBTED, Reason.UNCHECKED) or flaws.faults(file)
            return first if judged and open_to_doubt and right.reason is not Reason.ACCEPTED else right.reason
        in_doubt = name in self._disputed or (file.is_early and file.rewritten)
        accepted, settles = new.sha256 in self._accepted, in_doubt and new.sha256 in self._theirs
        on_storage = self._copy.root.storage and new.sha256 not in self._delivered
        return _reason(_Case(file, new, right, history, damaged, on_storage, accepted, settles))


def read(
    copy: Copy,
    readings: Sequence[Reading],
    descriptions: Mapping[str, Description],
    others: Sequence[Copy],
    now: datetime,
    delivered: Collection[str] = (),
) -> Copy:
    """Take in some files of a full read.

    `others` are its twins, and `delivered` are the checksums of what the copier has put at these paths.
    """
    seen = {file.stat[:3] for file in copy.files}
    readings = [item for item in readings if item.stat[:3] in seen]  # the rest was looked at again since
    described = describe(copy, descriptions)
    copy = flaws.found(copy, readings)
    files, histories, added = {file.path: file for file in copy.files}, evidence.histories(copy), []
    circumstances = _Circumstances(copy, others, delivered)
    for stat, inode, found, _ in readings:
        file = files[stat.path]
        judged = file.ctime_ns == stat.ctime_ns
        if found is None:
            files[file.path] = file._replace(inode=inode) if judged else file._replace(verified_at=None)
            continue
        history = histories[file.path]
        is_early = not copy.is_judged and (file.is_early or not history)
        new = Checksum(None, file.path, found, stat.size, Reason.FIRST, now, *described[file.path])
        reason = circumstances.reason(file, new, history, judged)
        if not history or (history[-1].sha256, history[-1].reason) != (found, reason):
            history.append(new._replace(reason=reason))
            added.append(history[-1])
        # A touch that no reader has looked at is explained only by the bytes that one has.
        if judged or (file.verified_at and found == file.sha256):
            file = file._replace(verified_at=now, ctime_ns=stat.ctime_ns)
        else:
            file = file._replace(verified_at=None)
        files[file.path] = evidence.with_history(
            file._replace(inode=inode, rewritten=False, is_early=is_early), history
        )
    return with_findings(copy._replace(files=tuple(files.values()), checksums=(*copy.checksums, *added)))


def joined(copy: Copy, files: Sequence[File], theirs: Sequence[Checksum]) -> list[Checksum]:
    """The rows to add when `files` join this experiment, and bring the checksums `theirs` along.

    If the experiment has checksums for such a path too, the older ones say which bytes are right.
    """
    histories, circumstances, added = evidence.histories(copy), _Circumstances(copy, ()), []
    by_path = {file.path: file._replace(rewritten=True) for file in files}
    had = {(item.path, item.sha256) for item in copy.checksums}
    alone_since = {item.path: item.hashed_at for item in reversed(theirs)}
    for item in theirs:
        history, file = histories.get(item.path), by_path.get(item.path)
        if not history or alone_since[item.path] < history[0].hashed_at:
            added += [item] * ((item.path, item.sha256) not in had)
        elif item.sha256 != history[-1].sha256:
            reason = circumstances.reason(file, item, history, True) if file else Reason.MISMATCH
            history.append(item._replace(reason=reason))
            added.append(history[-1])
    return added


def with_findings(copy: Copy) -> Copy:
    """Its findings, with those that follow from its checksums as they are now."""
    others = [item for item in copy.findings if item.code not in (evidence.MISMATCH, evidence.EDITED)]
    found = condensed(_findings(copy)) if copy.checksums else ()
    if not found and len(others) == len(copy.findings):
        return copy
    return copy._replace(findings=(*found, *others)).with_(
        content_sha256=None, excuse=None if copy.is_present else copy.experiment.excuse
    )


def _findings(copy: Copy) -> Iterator[Finding]:
    histories = evidence.histories(copy)
    for file in copy.files:
        history = histories.get(file.path, [])
        if (right := evidence.reference(history)) is None:
            continue
        if file.found_sha256:
            since = next(item.hashed_at for item in history if item.sha256 == right.sha256)
            message = f"had the SHA-256 {right.sha256} on {since:%Y-%m-%d}, and now has {file.found_sha256}"
            severity = WARNING if file.role is Role.OTHER else None
            yield Finding.of(evidence.MISMATCH, storable(file.path), message, severity)
        elif right.reason is Reason.OVERWRITTEN:
            earlier = evidence.reference([item for item in history if item.sha256 != right.sha256]) or right
            message = f"had the SHA-256 {earlier.sha256}, and was edited to {right.sha256}"
            yield Finding.of(evidence.EDITED, storable(file.path), message)


def finished(copy: Copy, now: datetime) -> Copy:
    """A full read has reached its end. Other content than this version's is the next version."""
    if not copy.is_judged:
        return copy
    # It is as old as its oldest reading; but a broken one's files can stay unread, and must not keep it due.
    verified = (
        [] if evidence.is_unsound(copy) else [file.verified_at for file in copy.files if file.verified_at]
    )
    return summed(
        copy.with_(
            scrubbed_at=min(verified, default=now),
            scrub_error=None,
            rehash=False,
            read_soon=False,
            basis=flaws.basis(copy),
        )
    )


def summed(copy: Copy) -> Copy:
    known = copy.experiment
    if key := content_key(copy):
        copy = copy.with_(content_key=key, version=known.version + (known.content_key not in (None, key)))
    if not (copy.files and all(map(is_intact, copy.files))):
        return copy.with_(content_sha256=None, inodes=None)
    ordered = sorted(copy.files, key=lambda file: file.path)
    places = "".join(f"{file.inode} {file.ctime_ns // 1000} " for file in ordered)
    inodes = int.from_bytes(blake2b(places.encode(), digest_size=7).digest())
    names = [file.path if known.is_folder else None for file in copy.files]
    return copy.with_(content_sha256=_sum(copy.files, names), inodes=inodes)


def is_intact(file: File) -> bool:
    return bool(file.sha256 and file.verified_at and not file.found_sha256)


def content_key(copy: Copy) -> str | None:
    """Equal for equal content, and None unless all of it had its right bytes when it was last read."""
    content, is_folder = copy.content, copy.experiment.is_folder
    if not (content and all(file.sha256 and not file.found_sha256 for file in content)):
        return None
    return _sum(content, [evidence.name_in(file, True) if is_folder else None for file in content])


def was_edited(copy: Copy) -> bool:
    """Then an older store can have its pixels, and yet other metadata."""
    content, edits = (
        {file.path for file in copy.content},
        (Reason.EDITED, Reason.OVERWRITTEN, Reason.ACCEPTED),
    )
    return any(item.reason in edits and item.path in content for item in copy.checksums)


def marks_by_content(copy: Copy) -> set[int]:
    """Where the instrument wrote nothing to know an acquisition by, its first content stands in."""
    known = copy.experiment
    return {digest(known.content_key)} if known.content_key and not known.acquisition_id else set()


def _sum(files: Sequence[File], names: Sequence[str | None]) -> str | None:
    """A lone file is the same under any name; in a folder, the names are part of the content."""
    if list(names) == [None]:
        return files[0].sha256
    lines = (
        f"{file.sha256}  {name}" if name else str(file.sha256)
        for file, name in zip(files, names, strict=True)
    )
    return sha256(b"\n".join(sorted(line.encode(errors="surrogateescape") for line in lines))).hexdigest()


def doubted(copy: Copy, path: str | None) -> Copy:
    """A full read found this file, or with None all of them, not as it was last seen."""
    files = tuple(
        file._replace(verified_at=None) if path in (None, file.path) else file for file in copy.files
    )
    return copy._replace(files=files).with_(**UNREAD)


def failed(copy: Copy, path: str, reason: str) -> Copy:
    """The file at `path` could not be read. The copy vouches for nothing until that very file has been."""
    files = tuple(file._replace(verified_at=None) if file.path == path else file for file in copy.files)
    return copy._replace(files=files).with_(content_sha256=None, scrub_error=reason, rehash=True)
