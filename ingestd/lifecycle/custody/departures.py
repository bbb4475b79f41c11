"""Experiments that vanish whole. `fates` rules on each of their files, and this says what that adds up to."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from ingestd.lifecycle.content import looks
from ingestd.lifecycle.custody import removals
from ingestd.lifecycle.facts import Context, Copy, Excuse, Experiment, Root, RootState
from ingestd.lifecycle.work import jobs
from ingestd.model import State
from ingestd.text import folders_above, storable

MASS = 20  # so many lost at once are held for a person to confirm; so are
FEW = 5  # this many, if they are half of the root
ONE_EVENT = timedelta(minutes=10)  # what vanishes this soon after a hold joins it

_WORDS = {
    Excuse.ARCHIVED: "it is in an archive",
    Excuse.HIDDEN: "it is still there, but no longer watched",
    Excuse.CONFIRMED: "confirmed by a person",
}


class Search(NamedTuple):
    """The places in which a file that has left may still show up."""

    roots: Sequence[Root]  # those that a daemon watches
    arriving: Sequence[Experiment]  # some that await their verdicts, of each kind

    def may_find(self, known: Experiment, since: datetime, context: Context) -> bool:
        """Whether to wait for files that left `known` at `since`. It is two rescans and the grace at most."""
        watch = context.config.watch
        if (
            not since
            <= context.now
            < since + timedelta(seconds=2 * watch.rescan_seconds + watch.grace_seconds)
        ):
            return False
        polled = (root for root in self.roots if root.state is RootState.ONLINE and root.mode != "events")
        unsearched = (root for root in polled if root.scanned_at is None or root.scanned_at < since)
        is_arriving = any(_may_hold(new, known) for new in self.arriving if new.id != known.id)
        return is_arriving or any(root.id != known.root_id for root in unsearched)


def _may_hold(new: Experiment, old: Experiment) -> bool:
    """Files can be filed into a folder, and a folder's files can come to stand alone."""
    is_regrouped = new.format == old.format and (new.is_folder or old.is_folder)
    return is_regrouped or new.size_bytes == old.size_bytes or (new.is_folder and new.root_id == old.root_id)


def never_counted(copy: Copy) -> bool:
    """Whether nothing of worth was ever catalogued here, as with a dead transfer's leftover."""
    if copy.checksums:
        return False
    if copy.experiment.verdict is None:  # a time lapse can have days of images, and no verdict yet
        return not (copy.experiment.is_folder and copy.marks)
    return {problem.code for problem in copy.problems} == {"file_unfinished"} and not copy.content


def is_lost(copy: Copy) -> bool:
    """Whether people must hear that it is gone. `copy` has its files' fates already."""
    if not any(one.is_primary for one in copy.files_ever):
        return True  # it could never be listed, so nothing shows that it is kept
    known = copy.experiment
    # The loss of some files that a person has acknowledged is not told again when the rest is wiped.
    answered = known.acknowledged_at if not known.excuse else None
    return any(answered is None or row.left_at > answered for row in removals.missed(copy))


def excuse_for(copy: Copy) -> Excuse:
    if not copy.root.storage:
        return Excuse.WIPED
    return Excuse.ARCHIVED if any(row.is_archived for row in copy.departed) else Excuse.KEPT


def missing(copy: Copy, now: datetime, excuse: Excuse | None = None, keeper: Copy | None = None) -> Copy:
    """The experiment as missing. With an `excuse` it is acknowledged, and nobody is told."""
    words = _WORDS.get(excuse) if excuse else None
    if excuse and not words:
        words = f"a whole copy is at {storable(keeper.place)}" if keeper else "its files are kept elsewhere"
    copy = jobs.cancelled_by_us(copy, lambda job: True, "the experiment is missing", now)
    copy = copy.with_(
        state=State.MISSING,
        verdict=State.MISSING,
        gone_at=copy.experiment.gone_at or now,
        held_at=None,
        waiting_for=None,
        excuse=excuse,
        acknowledged_at=now if excuse else None,
        acknowledgement=words,
    )
    return copy.noting(now, State.MISSING.value, words)


class Census(NamedTuple):
    """Of a root's experiments that are not missing."""

    unheld: int
    held_lately: bool


def are_held(gone: Iterable[Experiment], root: Root, census: Census) -> bool:
    """Whether so much is lost at once that a fault of the share is likelier, and a person must confirm it."""
    paths = [known.path for known in gone]
    unmounted = any(not set(root.unmounted).isdisjoint([path, *folders_above(path)]) for path in paths)
    half = len(paths) >= FEW and 2 * len(paths) >= census.unheld
    return unmounted or census.held_lately or half or len(paths) >= MASS


def held(known: Experiment, now: datetime) -> Experiment:
    return looks.gone(known, now)._replace(held_at=now)


def is_confirmed(known: Experiment, root: Root, is_filled: bool) -> bool:
    """Whether `ingestd confirm` covers it: it does what is held, and all of a root that is not online.

    An offline root that `is_filled` has moved to another disk. The next scan reports what did not arrive.
    """
    has_moved = root.state is RootState.OFFLINE and is_filled
    return known.held_at is not None or not (root.state is RootState.ONLINE or has_moved)
