"""Noticing the folders whose other files have changed, with one number in memory for each folder."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from ingestd.model import digest, stamps
from ingestd.text import folders_above
from ingestd.watch.probe import Stat
from ingestd.watch.stamps import Stamps

_REPORT_EVERY = 5000  # files


class OtherListing(NamedTuple):
    """All the other files that lie directly in one folder."""

    folder: str
    stamp: int | None  # None if it has none
    files: Mapping[str, Stat]


class OthersChanged(NamedTuple):
    listings: list[OtherListing]


class OtherFolders:
    def __init__(self, known: Stamps, report: Callable[[OthersChanged], None]) -> None:
        self._known, self._report = known, report
        self._changed, self._file_count = list[OtherListing](), 0
        self.begin_full_scan()

    def begin_full_scan(self) -> None:
        self._seen, self._unreadable = Stamps(), set[str]()

    def listed(self, folder: str, files: Mapping[str, Stat] | None) -> None:
        """`files` is None if the folder cannot be listed. What is known of it and below it then stays."""
        if files is None:
            self._unreadable.add(folder)
        elif files or (self._known and folder in self._known):
            names = sorted(files)
            stamp = digest(("/".join(names), stamps(map(files.__getitem__, names)))) if files else None
            self._seen[folder] = stamp
            if self._known.get(folder) != stamp:
                self._note(OtherListing(folder, stamp, files))

    def end_full_scan(self) -> None:
        """The folders that the scan has not met are gone."""
        for folder in sorted(self._known.lacking_in(self._seen)):
            if self._unreadable.isdisjoint([folder, *folders_above(folder)]):
                self._note(OtherListing(folder, None, {}))
        self.flush()
        self.begin_full_scan()

    def _note(self, listing: OtherListing) -> None:
        if listing.stamp is None:
            del self._known[listing.folder]
        else:
            self._known[listing.folder] = listing.stamp
        self._changed.append(listing)
        self._file_count += max(len(listing.files), 10)
        if self._file_count >= _REPORT_EVERY:
            self.flush()

    def flush(self) -> None:
        changed, self._changed, self._file_count = self._changed, [], 0
        if changed:
            self._report(OthersChanged(changed))
