"""One look at a large experiment, spread over all readers.

Each reads a share of the new files. The look proper then finds their memos, as if an earlier look had left
them, and judges the whole. So a file that has changed since is read again, and so are those of a share
whose reader was lost: spreading changes no verdict.
"""

from __future__ import annotations

from collections.abc import Sequence

from ingestd.ingest.tasks import Outcome, Share, Task
from ingestd.model import Listing, Recording
from ingestd.system.workers import Lost

_LEAST_SHARE = 128  # files
_SHARES_A_LANE = 8  # so that the lanes end together, and new data gets its turn in between


class Spread:
    def __init__(self, task: Task, listing: Listing, unread: Sequence[str], lanes: int) -> None:
        self.task = task
        size = max(_LEAST_SHARE, -(-len(unread) // (_SHARES_A_LANE * lanes)))
        self.shares = [
            task._replace(share=Share(listing, unread[start : start + size]), memos={}, settled=None)
            for start in range(0, len(unread), size)
        ]
        self._awaited = len(self.shares)
        self._memos: dict[str, str] = {}
        self._recordings: list[Recording] = []

    def take(self, outcome: Outcome | Lost) -> Task | None:
        """Given a share's outcome. After the last, return the look proper."""
        if not isinstance(outcome, Lost) and outcome.inspection:
            self._memos |= outcome.inspection.memos
            self._recordings += outcome.inspection.recordings
        self._awaited -= 1
        return None if self._awaited else self.task._replace(memos={**self.task.memos, **self._memos})

    def completed(self, outcome: Outcome | Lost) -> Outcome | Lost:
        """The outcome of the look proper, as if it had read those files itself."""
        if isinstance(outcome, Lost) or not (outcome.listing and (inspection := outcome.inspection)):
            return outcome
        recalled = inspection.kept.intersection(self._memos)
        recordings = [*(item for item in self._recordings if item.path in recalled), *inspection.recordings]
        order = {file.path: index for index, file in enumerate(outcome.listing.files)}
        return outcome._replace(
            inspection=inspection._replace(
                recordings=sorted(recordings, key=lambda item: order[item.path]),
                kept=inspection.kept - recalled,
                memos={**{path: self._memos[path] for path in recalled}, **inspection.memos},
            )
        )
