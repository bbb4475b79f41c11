"""Experiments and files that turn up elsewhere, and take their checksums along.

Without those, rot from just before a move would be taken for the file's first bytes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from ingestd.lifecycle.content import checksums, evidence, looks
from ingestd.lifecycle.custody.fates import Ruling
from ingestd.lifecycle.custody.grades import Grade
from ingestd.lifecycle.custody.matching import Match
from ingestd.lifecycle.facts import Checksum, Context, Copy, Excuse, File, FormerPlace
from ingestd.lifecycle.work import jobs
from ingestd.model import Role, State
from ingestd.text import storable

Bequests = dict[int, dict[str, Sequence[Checksum]]]  # by experiment and path: the checksums that a file gets


def predecessor(new: Copy, vanished: Iterable[Copy]) -> Copy | None:
    """Among the experiments that have vanished, the one that this newcomer is, moved or restored."""
    known = new.experiment
    shape = evidence.shape_of(new.files, known.is_folder)

    def is_it(copy: Copy) -> bool:
        old = copy.experiment
        was_spare = old.excuse in (Excuse.WIPED, Excuse.KEPT) or (old.excuse and old.root_id != known.root_id)
        if old.verdict is State.MISSING and was_spare:
            return False  # it was wiped, and this is one more copy
        if old.signature != known.signature and evidence.paths_with(copy, evidence.DIFFER):
            return False  # this may be a copy of the twin that it differs from, which would pass for a repair
        if copy.root.storage > new.root.storage or old.is_folder != known.is_folder or not known.size_bytes:
            return False
        if old.acquisition_id and known.acquisition_id and old.acquisition_id != known.acquisition_id:
            return False
        if are_other_images(copy, new) and old.signature != known.signature:
            return False
        is_namesake = (old.acquisition_id, old.file_name) == (known.acquisition_id, known.file_name)
        just_moved = old.root_id == known.root_id and old.verdict is not State.MISSING  # perhaps changed too
        is_alike = old.shape == shape if old.shape is not None else copy.marks <= new.marks  # never judged
        is_equal = known.signature is not None and old.signature == known.signature
        return is_equal or bool(known.acquisition_id and is_namesake and (is_alike or just_moved))

    return min(
        filter(is_it, vanished),
        key=lambda copy: (copy.experiment.verdict is State.MISSING, copy.name != new.name, -copy.id),
        default=None,
    )


def are_other_images(one: Copy, other: Copy) -> bool:
    """Lone files from one run are twins, and those of two channels can even have one name and size."""
    if one.experiment.is_folder or other.experiment.is_folder:
        return False
    return bool(one.marks and other.marks) and one.marks.isdisjoint(other.marks)


def successor(copy: Copy, twins: Sequence[Copy], context: Context) -> Copy | None:
    """The twin that this vanished experiment has become, if that was judged before we saw this one go."""
    old, watch = copy.experiment, context.config.watch
    window = timedelta(seconds=watch.rescan_seconds + 2 * watch.settle_seconds)
    since = max((old.gone_at or context.now) - window, old.checked_at or old.first_seen_at)

    def is_it(twin: Copy) -> bool:
        new = twin.experiment
        is_as_safe = twin.may_be_there and twin.root.storage >= copy.root.storage
        is_alike = twin.is_judged and (new.signature, new.verdict) == (old.signature, old.verdict)
        # Its row is dropped, so it must have no record of its own to lose.
        return is_as_safe and is_alike and new.first_seen_at > since and not (twin.checksums or twin.departed)

    return min(filter(is_it, twins), key=lambda twin: twin.name != copy.name, default=None)


def _in_order(files: Iterable[File]) -> list[File]:
    return sorted(files, key=lambda file: (file.role is not Role.IMAGE, file.path))


def new_names(old: Copy, new: Copy) -> dict[str, str]:
    """A lone file and its sidecar go by their own names, which a move can change."""
    if old.experiment.is_folder:
        return {}
    return {a.path: b.path for a, b in zip(_in_order(old.files), _in_order(new.files), strict=False)}


def relocated(old: Copy, new: Copy, now: datetime) -> Copy:
    """The old experiment, with its history, checksums and jobs, in the new one's place."""
    names, there = new_names(old, new), new.experiment
    spelt = {storable(a): storable(b) for a, b in names.items()}
    files = (file._replace(path=names.get(file.path, file.path), is_early=False) for file in old.files)
    moved = old._replace(
        root=new.root,
        files=tuple(
            file if old.root.id == new.root.id else file._replace(verified_at=None) for file in files
        ),
        images=tuple(item._replace(path=names.get(item.path, item.path)) for item in old.images),
        checksums=tuple(item._replace(path=names.get(item.path, item.path)) for item in old.checksums),
        findings=tuple(item._replace(path=spelt.get(item.path, item.path)) for item in old.findings),
        former_places=(FormerPlace(old.root.id, old.experiment.real_path),),
    )
    moved = moved.with_(root_id=there.root_id, path=there.path, file_name=there.file_name, changed_at=now)
    moved = moved.with_(gone_at=None, held_at=None, **looks.UNREAD)
    return moved.noting(now, "moved", f"from {old.root.name}/{old.experiment.real_path}")


def merged(old: Copy, twin: Copy, context: Context) -> Copy:
    """As `relocated`, for a `successor`, which has its verdict already."""
    moved, there = relocated(old, twin, context.now), twin.experiment
    roles = {file.path: file.role for file in twin.files}
    moved = moved._replace(files=looks.files_after(moved, (file.stat for file in twin.files), roles))
    moved = moved.with_(
        state=there.state, stamp=there.stamp, holds_more=there.holds_more, rehash=bool(old.checksums)
    )
    return jobs.planned(moved.with_(group_name=there.group_name), context)


def bequests(copy: Copy, rulings: Iterable[Ruling]) -> Bequests:
    """The unread files that are those which have left `copy`, going by size and mtime, which a move keeps."""

    def is_heir(ruling: Ruling, match: Match) -> bool:
        file, (grade, candidate, holder) = ruling.file, match
        is_moved = grade is Grade.PRESUMED and file.mtime_ns == candidate.mtime_ns and not candidate.history
        # A plain twin gets its own checksums. If they differ, nothing says which of the two is right.
        is_twin = (file.name, copy.experiment.is_folder, copy.experiment.acquisition_id) == (
            *(candidate.name, holder.experiment.is_folder),
            holder.experiment.acquisition_id,
        )
        return is_moved and match.is_there and not is_twin

    found: Bequests = defaultdict(dict)
    for ruling in rulings:
        for match in ruling.matches if ruling.file.history else ():
            if is_heir(ruling, match):
                found[match.holder.id][match.candidate.path] = ruling.file.history
    return found


def inherited(holder: Copy, histories: dict[str, Sequence[Checksum]]) -> Copy:
    """The experiment, whose files at these paths now have these checksums to answer to."""
    theirs = [item._replace(id=None, path=path) for path, history in histories.items() for item in history]
    return _with_checksums(holder, [file for file in holder.files if file.path in histories], theirs)


def absorbed(folder: Copy, lone: Sequence[Copy]) -> Copy:
    """The run, with the checksums of the images that stood alone until its main file came."""
    files, theirs = list[File](), list[Checksum]()
    for copy in lone:
        inside = copy.experiment.path.rpartition("/")[0] + "/"
        inside = inside.removeprefix(f"{folder.experiment.path}/").lstrip("/")
        files += (file._replace(path=inside + file.path) for file in copy.files)
        theirs += (item._replace(id=None, path=inside + item.path) for item in copy.checksums)
    return _with_checksums(folder, files, theirs)


def _with_checksums(holder: Copy, files: Sequence[File], theirs: Sequence[Checksum]) -> Copy:
    if not (taken := checksums.joined(holder, files, theirs)):
        return holder
    holder = holder._replace(checksums=(*holder.checksums, *taken))
    histories, paths = evidence.histories(holder), {item.path for item in taken}
    untouched = {file.stat[:3] for file in files if not (file.rewritten and file.sha256)}

    def in_doubt(file: File) -> File:
        file = file._replace(verified_at=None, rewritten=file.stat[:3] not in untouched)
        return evidence.with_history(file, histories[file.path])

    after = (in_doubt(file) if file.path in paths else file for file in holder.files)
    return holder._replace(files=tuple(after)).with_(rehash=True, **looks.UNREAD)
