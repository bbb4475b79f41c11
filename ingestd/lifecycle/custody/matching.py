"""Finding, among other experiments' files, the candidates to grade a file against, in linear time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from ingestd.lifecycle.custody import holdings
from ingestd.lifecycle.custody.grades import NO, WORTH, Grade, grade, is_same_file
from ingestd.lifecycle.custody.holdings import Holding
from ingestd.lifecycle.facts import Copy, RootState, once_per_copy
from ingestd.model import State

_RANKS = {grade: rank for rank, grade in enumerate([*Grade, None])}
_BY_NAME, _BY_SLOT, _BY_BYTES, _BY_LOOKS, _BY_SIZE = range(5)  # the surest way to pair two files comes first

Index = dict[tuple[int, Hashable], list[Holding]]


class Match(NamedTuple):
    grade: Grade | None  # None if the candidate is the same file, but damaged or changed
    candidate: Holding
    holder: Copy

    @property
    def is_there(self) -> bool:
        """Whether the candidate is present, watched and readable, so that its own loss would be noticed."""
        known = self.holder.experiment
        is_catalogued = known.is_folder or known.verdict is not None
        return (
            is_catalogued and self.holder.may_be_there and not (known.scrub_error or self.candidate.has_left)
        )

    @property
    def excuses_a_loss(self) -> bool:
        return self.is_there and self.grade is not None and WORTH[self.grade].excuses_a_loss is not NO

    @property
    def preference(self) -> tuple[int, ...]:
        """The least is the best: the higher grade, then a whole copy on storage that is online."""
        root, state = self.holder.root, self.holder.experiment.state
        return _RANKS[self.grade], not root.storage, root.state is not RootState.ONLINE, state is not State.OK


def match(
    files: Sequence[Holding], holders: Iterable[Copy], beside: Collection[str] = ()
) -> dict[str, list[Match]]:
    """For the path of each of `files`, its candidates in `holders`, with their grades.

    `beside` names the other files of their experiment. Short of a checksum, a candidate answers for one file
    only: for its namesake if there is one. So a lost image is not excused by a sibling of equal size.
    """
    own, found = _index(files), {file.path: list[Match]() for file in files}
    names = {file.name for file in files}.union(beside)
    answers_for: dict[tuple[int | None, str], str] = {}  # the same for a candidate and for its mirrors
    for holder in holders:
        paired = set[str]()
        for file, candidate in _pairs(own, _index_of(holder)):
            graded = grade(file, candidate)
            if graded not in (Grade.PROVEN, Grade.OUTGROWN):
                if not (graded or is_same_file(file, candidate)):
                    continue
                if file.name != candidate.name and (
                    file.path in paired
                    or candidate.name in names
                    or answers_for.setdefault((candidate.slot, candidate.name), file.path) != file.path
                ):
                    continue
            found[file.path].append(Match(graded, candidate, holder))
            paired.update([file.path] if graded and not candidate.has_left else ())
    return found


def best(matches: Iterable[Match]) -> Match | None:
    return min(matches, key=lambda one: one.preference, default=None)


def _pairs(own: Index, theirs: Index) -> Iterator[tuple[Holding, Holding]]:
    smaller, larger = sorted((own, theirs), key=len)
    met = set[tuple[str, str]]()
    for key in sorted((key for key in smaller if key in larger), key=lambda key: key[0]):
        if key[0] >= _BY_LOOKS and len(own[key]) * len(theirs[key]) > 1:
            continue  # shards are often alike, and then size and mtime say nothing
        for file in own[key]:
            for candidate in theirs[key]:
                if (pair := (file.path, candidate.path)) not in met:
                    met.add(pair)
                    yield file, candidate


@once_per_copy
def _index_of(holder: Copy) -> Index:
    there = holdings.of(holder)
    paths = {file.path for file in there}
    return _index(
        [*there, *holdings.of_departed(holder, [r for r in holder.departed if r.path not in paths])]
    )


def _index(files: Iterable[Holding]) -> Index:
    index: Index = defaultdict(list)
    for file in files:
        index[_BY_NAME, file.name].append(file)
        index[_BY_LOOKS, (file.size_bytes, file.mtime_ns)].append(file)
        if file.slot is not None:
            index[_BY_SLOT, file.slot].append(file)
        if file.stands_alone:
            index[_BY_SIZE, file.size_bytes].append(file)
            for sha256 in {file.sha256, *(item.sha256 for item in file.history)} - {None}:
                index[_BY_BYTES, sha256].append(file)
    return dict(index)
