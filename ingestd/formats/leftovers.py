"""The names under which transfer tools keep a file until it is complete, and leave it if they die."""

from __future__ import annotations

import re
from collections.abc import Iterator

from ingestd.findings import Finding
from ingestd.formats.base import Format
from ingestd.model import Listing, Role

STAGING = frozenset({".rsync-partial", ".~tmp~"})  # folders in which rsync keeps files under their own names
ENDINGS = (".part", ".partial", ".filepart", ".crdownload", ".tmp")  # of the names that are not hidden
COPYING = ".ingestd-copying"  # lies in an experiment's folder until our own copier has filled that
REPLACED = "ingestd-replaced-"  # and a date: a folder of files that have made way for newer or sound ones
_COPIERS_PATIENCE_S = 4 * 86_400  # a PC may sleep through a long weekend, in the middle of a copy

_NAMES = re.compile(
    r"""
      [.~]syncthing[.~](.+)\.tmp
    | (.+)\.[0-9a-z]{8}\.partial                      # rclone
    | (.+)\.(?:part|partial|filepart|crdownload)
    | \.(?!_)(.+)\.~[0-9a-f]{1,8}                     # ownCloud
    | \.(?!_)(.+)\.(?!bfmemo|backup)[0-9a-z]{6}       # rsync, which is not likely to draw these words
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)


def meant(path: str) -> str | None:
    """The path that this file was to have in the end. None if it is not named as an unfinished one."""
    folder, slash, name = path.rpartition("/")
    if match := _NAMES.fullmatch(name):
        name = match[match.lastindex or 0]
    above, slash_above, parent = folder.rpartition("/")
    if parent in STAGING:
        folder, slash = above, slash_above
    elif not match:
        return None
    # What would be passed over once finished, such as a Mac's `._a.lsm`, is not missed either.
    return None if name.startswith((".", "~$")) else folder + slash + name


def unfinished(listing: Listing, format: Format) -> Iterator[Finding]:
    """A finding for each leftover that stands in the place of content."""
    if not listing.temporary:
        return
    there = {file.path for file in listing.files}.union(listing.symlinks)
    # A lone one may lie in a staging folder, which only the listing's own path shows.
    names = {file: meant(file.path if listing.is_folder else listing.path) for file in listing.temporary}
    absent = {file: name for file, name in names.items() if name and name not in there}
    roles = format.roles(there.union(absent.values()))
    for file, name in absent.items():
        if roles.get(name) is not Role.OTHER:
            shown = name if listing.is_folder else name.rpartition("/")[2]
            yield Finding.of(
                "file_unfinished", file.path, f"has {file.size:,} bytes, and {shown} is not there"
            )


def is_lone(path: str, is_folder: bool) -> bool:
    """Whether an experiment is only a leftover. Its listing has that as `temporary`, and no `files`."""
    return not is_folder and meant(path) is not None


def is_being_copied(listing: Listing) -> bool:
    return any(file.path == COPYING for file in listing.temporary)


def patience_s(listing: Listing) -> float:
    return _COPIERS_PATIENCE_S if is_being_copied(listing) else 0


def awaited(listing: Listing) -> list[str]:
    """The temporary files that may yet add something. One beside its finished file can stay for ever."""
    there = {file.path for file in listing.files} if listing.temporary else set()
    return [file.path for file in listing.temporary if meant(file.path) not in there]
