"""Comparing the copies of one acquisition."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from operator import attrgetter

from ingestd.findings import Finding, Rescue, condensed
from ingestd.lifecycle.content import evidence
from ingestd.lifecycle.facts import WHOLE, Checksum, Context, Copy, File, Image, Reason, RootState
from ingestd.model import Role, State
from ingestd.text import composed, storable


def are_namesakes(one: Copy, other: Copy) -> bool:
    """Whether they claim to be the same data. A processed LSM image keeps its source's marks and size."""
    a, b = one.experiment, other.experiment
    if a.content_key and a.content_key == b.content_key:
        return True
    if a.is_folder != b.is_folder or are_other_images(one, other):
        return False
    return composed(a.file_name) == composed(b.file_name) or a.signature == b.signature


def are_other_images(one: Copy, other: Copy) -> bool:
    """Lone files from one run are twins, and those of two channels can even have one name and size."""
    if one.experiment.is_folder or other.experiment.is_folder:
        return False
    return bool(one.marks and other.marks) and one.marks.isdisjoint(other.marks)


def reaches(told: Copy, copy: Copy, context: Context) -> bool:
    """Whether an alert about the one goes to all who would hear of the other."""
    theirs, own = (
        context.config.alert_urls(one.root.path, one.experiment.group_name) for one in (told, copy)
    )
    return set(own) <= set(theirs)


def _pairs(copy: Copy, twin: Copy, files: Iterable[File]) -> Iterator[tuple[File, File | None]]:
    """Each of these files of `copy`, and what it is in `twin`."""
    if copy.experiment.is_folder:
        by_path = {composed(file.path): file for file in twin.files}
        yield from ((file, by_path.get(composed(file.path))) for file in files)
        return
    for file in files:
        alike = [
            (is_same, theirs)
            for theirs in twin.files
            if (is_same := bool(file.sha256) and theirs.sha256 == file.sha256)
            or composed(theirs.path.rpartition("/")[2]) == composed(file.path)
            or (theirs.size_bytes, theirs.mtime_ns) == (file.size_bytes, file.mtime_ns)
        ]
        best = max(alike, key=lambda pair: (pair[0], pair[1].size_bytes == file.size_bytes), default=None)
        yield file, best and best[1]


def _images(copy: Copy) -> dict[str, int]:
    return {composed(file.path): file.size_bytes for file in copy.files if file.role is Role.IMAGE}


def holds(twin: Copy, copy: Copy, files: Iterable[File]) -> bool:
    """Whether the twin has these files of the copy: by checksum, or until then by name and size."""
    if not copy.marks <= twin.marks and not copy.experiment.is_folder:
        return False
    faulted = {item.path for item in evidence.damage(copy)}
    ahead = (
        copy.experiment.is_folder
        and not copy.experiment.being_wiped
        and _images(twin).items() > _images(copy).items()
    )
    histories, disputed = evidence.histories(twin), evidence.paths_with(copy, evidence.DIFFER)
    own = evidence.histories(copy)

    def may_be_the_original(theirs: File, mine: File) -> bool:
        """A processed image can have a damaged one's name and marks, and be larger too."""
        sound = _sound(own[mine.path])
        if all(item.size_bytes < mine.size_bytes for item in sound):  # it was never whole at this length
            return copy.experiment.is_folder or all(_is_continued(image, twin) for image in copy.images)
        if history := histories.get(theirs.path):
            return any(_outgrew(history, item.sha256) for item in sound)
        return any(item.size_bytes == theirs.size_bytes for item in sound)

    def stands_for(theirs: File, mine: File) -> bool:
        history = histories.get(theirs.path, [])
        was_edited = any(item.reason is Reason.EDITED for item in own[mine.path][-1:])
        if ahead and mine.role is Role.METADATA and not was_edited:
            return True  # it describes the longer run
        mends = storable(mine.path) in faulted and theirs.size_bytes >= mine.size_bytes
        if mends and (mine.role is not Role.IMAGE or may_be_the_original(theirs, mine)):
            return not any(item.path == storable(theirs.path) for item in evidence.damage(twin)) or (
                _agree(theirs, mine)
            )
        right = evidence.reference(history)
        overruled = storable(mine.path) in disputed and right is not None and right.reason is Reason.ACCEPTED
        return overruled or _agree(theirs, mine) or _outgrew(history, mine.sha256)

    return all(theirs and stands_for(theirs, mine) for mine, theirs in _pairs(copy, twin, files))


def _sound(history: Sequence[Checksum]) -> list[Checksum]:
    """The bytes that a file has had, and that were examined and never faulted."""
    damaged = {item.sha256 for item in history if item.reason in (Reason.DOUBTED, Reason.MISMATCH)}
    return [item for item in history if item.reason is not Reason.UNCHECKED and item.sha256 not in damaged]


def _is_continued(image: Image, twin: Copy) -> bool:
    """Whether the twin has it with no fewer planes: a copy can be made during the acquisition."""
    frame = attrgetter("kind", "size_x", "size_y", "size_c")
    return any(
        frame(one) == frame(image)
        and image.dtype in (None, one.dtype)
        and one.size_z >= image.size_z
        and one.size_t >= image.size_t
        for one in twin.images
    )


def ought_to_hold(twin: Copy, copy: Copy) -> bool:
    """Whether the twin would have all of the copy's content, had nothing happened to it."""
    rights = (evidence.reference(history) for history in evidence.histories(twin).values())
    known = {right.sha256 for right in rights if right}.issuperset(file.sha256 for file in copy.content)
    return bool(copy.content) and (known or holds(twin, copy, copy.content))


def _agree(theirs: File, mine: File) -> bool:
    return (
        theirs.sha256 == mine.sha256
        if theirs.sha256 and mine.sha256
        else theirs.size_bytes == mine.size_bytes
    )


def _since(history: Sequence[Checksum], digest: str | None) -> list[Reason] | None:
    """What has become of a file since it rightly had these bytes. None if it never did."""
    right = [item for item in history if item.reason is not Reason.MISMATCH]
    places = [index for index, item in enumerate(right) if item.sha256 == digest]
    return [item.reason for item in right[places[-1] + 1 :]] if places else None


def _outgrew(history: Sequence[Checksum], digest: str | None) -> bool:
    """Whether nothing of worth is in these bytes that the file with this history lacks."""
    if (since := _since(history, digest)) is not None:
        return set(since) <= {Reason.GREW, Reason.REPAIRED, Reason.ACCEPTED}
    return False


def keeper(copy: Copy, others: Iterable[Copy], files: Sequence[File] | None = None) -> Copy | None:
    """A whole twin that has its content, or these files: if possible one that has been read, on storage."""
    wanted = copy.content if files is None else files
    keepers = (twin for twin in others if twin.can_keep and holds(twin, copy, wanted))
    # Of one that is being wiped, each file was answered for as it went.
    has_something = files or copy.content or copy.experiment.being_wiped
    return min(keepers, key=_preference, default=None) if has_something else None


def _preference(twin: Copy) -> tuple[bool, ...]:
    return (
        twin.experiment.content_sha256 is None,
        not twin.root.storage,
        twin.root.state is not RootState.ONLINE,
        twin.experiment.state is not State.OK,
    )


def rescue(copy: Copy, others: Sequence[Copy]) -> Rescue:
    """People copy over their data on this word, so only a twin with no doubt about it is named."""
    clean = [twin for twin in others if twin.is_judged and _is_sound(twin, copy)]
    if flawed := [file for file in copy.files if file.flaws]:
        # No quick check would show the same damage in a twin.
        clean = [
            twin
            for twin in clean
            if all(theirs and theirs.flaws == () for _, theirs in _pairs(copy, twin, flawed))
        ]
    removed = evidence.paths_with(copy, evidence.REMOVED)
    clean = [twin for twin in clean if _has_all(twin, removed)]
    whole = keeper(copy, clean, _as_it_was(copy)) or keeper(copy, clean, _as_it_was(copy, has_grown=True))
    on_pc = [twin for twin in others if not twin.root.storage and are_namesakes(copy, twin)]
    unread = whole is not None and any(
        mine.sha256 and theirs and not theirs.verified_at
        for mine, theirs in _pairs(copy, whole, _as_it_was(copy))
    )
    out = bool(on_pc) and all(_is_out(twin, copy) for twin in on_pc if twin is not whole)
    return Rescue(whole and storable(whole.place), copy.root.storage, out, unread)


def _is_out(twin: Copy, copy: Copy) -> bool:
    """Whether it is gone or damaged, or known to have other bytes than those that the copy needs."""
    if not twin.may_be_there or twin.experiment.verdict in (State.BROKEN, State.SUSPECT):
        return True
    named, histories = {item.path for item in copy.problems}, evidence.histories(twin)
    needed = (file for file in _as_it_was(copy) if storable(file.path) in named or not copy.is_present)
    return any(
        mine.sha256 and theirs and theirs.sha256 and not _outgrew(histories[theirs.path], mine.sha256)
        for mine, theirs in _pairs(copy, twin, needed)
    )


def _as_it_was(copy: Copy, has_grown: bool = False) -> list[File]:
    """Its content, with the bytes that damage or an edit on storage has overwritten.

    If it `has_grown`, a file that is longer than those is a later copy, which was never whole.
    """
    histories = evidence.histories(copy)

    def restored(file: File) -> File:
        was = evidence.before_overwriting(histories[file.path])
        if was is None or (has_grown and file.sha256 is None and file.size_bytes > was.size_bytes):
            return file
        return file._replace(sha256=was.sha256, size_bytes=was.size_bytes)

    return list(map(restored, copy.content))


def _has_all(twin: Copy, paths: Collection[str]) -> bool:
    there = chain((image.path for image in twin.images), (file.path for file in twin.files))
    return not paths or set(map(storable, there)).issuperset(paths)


def _is_sound(twin: Copy, copy: Copy) -> bool:
    # What is gone can be restored from its equal, whatever was odd about both.
    return twin.experiment.state in (WHOLE if not copy.is_present else (State.OK,))


def differences(copy: Copy, others: Iterable[Copy]) -> tuple[Finding, ...]:
    """Files of one name and size with other bytes, unless the evidence is against the twin.

    A majority is no evidence: a backup repeats the damage of the copy that it was made from.
    """
    found: dict[str, Finding] = {}
    for twin in others:
        for file, theirs in _disputed(copy, twin):
            where = f"{twin.place}{'' if twin.is_present else ', which is gone,'}"
            message = f"has the SHA-256 {file.sha256}, and in {where} it has {theirs.sha256}"
            found.setdefault(file.path, Finding.of(evidence.DIFFER, storable(file.path), storable(message)))
    return condensed(found.values())


def _faulted(copy: Copy, histories: Mapping[str, Sequence[Checksum]]) -> set[str]:
    """The files whose checksums are of damaged bytes. A mended one keeps its old one until it is read."""
    touched = (file.path for file in copy.files if not file.verified_at and histories.get(file.path))
    mended = (storable(path) for path in touched if histories[path][-1].reason is Reason.DOUBTED)
    return {*(item.path for item in evidence.damage(copy)), *mended}


def _disputed(copy: Copy, twin: Copy) -> Iterator[tuple[File, File]]:
    a, b = copy.experiment, twin.experiment
    if a.is_folder != b.is_folder or composed(a.file_name) != composed(b.file_name):
        return
    if are_other_images(copy, twin):
        return
    # While one run is ahead of the other, their metadata differs for a good reason.
    # A folder with another name may be a derived one, as with lone files.
    renamed = copy.name != twin.name
    roles = {Role.IMAGE} if renamed or _images(copy) != _images(twin) else {Role.IMAGE, Role.METADATA}
    pairs = [
        (mine, theirs)
        for mine, theirs in _pairs(copy, twin, (file for file in copy.files if file.role in roles))
        if theirs and mine.sha256 and theirs.sha256 and mine.size_bytes == theirs.size_bytes
    ]
    differing = [(mine, theirs) for mine, theirs in pairs if mine.sha256 != theirs.sha256]
    if not differing or (renamed and len(differing) == len(pairs)):
        return
    my_histories, their_histories = evidence.histories(copy), evidence.histories(twin)
    my_faults, their_faults = _faulted(copy, my_histories), _faulted(twin, their_histories)
    for mine, theirs in differing:
        if not (my_histories[mine.path] and their_histories[theirs.path]):
            continue  # one was read while its run grew, and may be unfinished
        right = evidence.reference(my_histories[mine.path])
        since = _since(their_histories[theirs.path], mine.sha256)
        cleared = (
            (right and right.reason is Reason.ACCEPTED)
            or (storable(theirs.path) in their_faults and storable(mine.path) not in my_faults)
            or _since(my_histories[mine.path], theirs.sha256) is not None  # the twin is behind
            or (since is not None and Reason.REPAIRED not in since)  # this one is, and was right at the time
        )
        if not (cleared or mine.found_sha256):
            yield mine, theirs
