"""Whether a root is there, and whether it counts. An unmounted share is an empty folder, or worse: one that
a nightly copy has filled again.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from itertools import count
from pathlib import PurePosixPath

from ingestd import config
from ingestd.errors import Refusal
from ingestd.lifecycle.facts import EMPTY, HAS_LEFT, Root, RootState
from ingestd.model import RootSight, Volume
from ingestd.text import storable

LEASE = timedelta(seconds=60)
VOUCHES_FOR = timedelta(days=1)  # after its last scan
LONG_WEEKEND = timedelta(days=4)
_MOST_NAMED = 20  # of the folders that cannot be listed
COMMAND_LINE = "the command line"  # the origin of a root that no config lists

HANGS = "does not answer: its file system hangs"
LEFT = "is no longer in the config"


def _is_under(path: str, folder: str) -> bool:
    return PurePosixPath(path).is_relative_to(folder)


def match(known: Sequence[Root], wanted: config.RootSettings) -> Root | None:
    """By path, or else by a name that the config gives: so a root can be renamed, or mounted elsewhere."""
    by_path = (root for root in known if root.path == str(wanted.path))
    return next(by_path, None) or next((root for root in known if root.name == wanted.name), None)


def is_leased(root: Root, now: datetime) -> bool:
    return root.lease_until is not None and now < root.lease_until <= now + 2 * LEASE


def rival(known: Sequence[Root], wanted: config.RootSettings, busy: Collection[int]) -> Root | None:
    """The root, among those that other processes watch, that is in the way of this one."""
    same, path = match(known, wanted), str(wanted.path)
    overlapping = (r for r in known if r is same or _is_under(path, r.path) or _is_under(r.path, path))
    return next((root for root in overlapping if root.id in busy), None)


def claimed(known: Sequence[Root], wanted: config.RootSettings, spare_id: int, origin: str | None) -> Root:
    same = match(known, wanted)
    taken = {root.name for root in known if root is not same}
    if wanted.name in taken:
        raise Refusal(f"roots.name: the catalogue has another root named {wanted.name}; choose a new name")
    base = wanted.path.name.lstrip(".") or "root"
    spare = (
        name for number in count(1) if (name := base if number == 1 else f"{base}-{number}") not in taken
    )
    name, path = wanted.name or (same.name if same else next(spare)), str(wanted.path)
    root = same or Root(spare_id, name, path, origin=COMMAND_LINE)
    if root.path != path:
        root = _with_no_usual_place(root)
    if has_left(root):
        root = root._replace(state=RootState.ONLINE, reason=None, scanned_at=None, offline_since=None)
    return root._replace(
        name=name,
        path=path,
        storage=wanted.storage,
        trust_mount=wanted.trust_mount,
        timezone=wanted.timezone,
        serial_number=wanted.serial_number,
        ignore_patterns=wanted.ignore,
        origin=origin or root.origin,
    )


def leased(root: Root, owner: str | None, now: datetime) -> Root:
    return root._replace(owner=owner, lease_until=now + LEASE if owner else None)


def unlisted(root: Root, origin: str | None) -> Root:
    """Nobody watches it, and the config at `origin` does not list it. Another config may."""
    return root if origin is None or root.origin not in (None, origin) else left(root)


def left(root: Root) -> Root:
    if root.state is RootState.RETIRED:
        return root
    return root._replace(state=RootState.UNWATCHED, reason=LEFT, owner=None, lease_until=None)


def _with_no_usual_place(root: Root) -> Root:
    return root._replace(volume=None, inode=None, mounts=(), unmounted=())


def confirmed(root: Root) -> Root:
    """A person says that the root is rightly as it is: where it lies now is its usual place."""
    if root.state is RootState.ONLINE:
        mounts = tuple(point for point in root.mounts if _below(root, point) not in root.unmounted)
        return root._replace(mounts=mounts, unmounted=(), reason=None)
    if root.state is RootState.OFFLINE:
        return _with_no_usual_place(root)
    return _with_no_usual_place(root)._replace(state=RootState.RETIRED, reason=None, unreadable=None)


def _below(root: Root, point: str) -> str:
    return str(PurePosixPath(point).relative_to(root.path))


def _is_usual(usual: Volume, found: Volume) -> bool:
    if (usual.kind.rstrip("4"), usual.inside) != (found.kind.rstrip("4"), found.inside):
        return False
    # A local disk's device can have another name after each boot.
    return usual.source == found.source or (usual.point == found.point and not usual.is_share)


def off_its_mount(root: Root, found: Volume, expects_data: bool) -> str | None:
    usual = root.volume
    if usual is None:  # a catalogue of schema 0002 has only the mount points
        gone = [
            point for point in root.mounts if _is_under(root.path, point) and len(point) > len(found.point)
        ]
        return f"is no longer mounted at {max(gone)}" if gone else None
    if _is_usual(usual, found) or (len(found.point) > len(usual.point) and not expects_data):
        return None
    if len(found.point) < len(usual.point):
        return f"is no longer mounted at {usual.point}"
    return f"lies on {found.source} ({found.kind}), and not as usual on {usual.source} ({usual.kind})"


def problem(root: Root, sight: RootSight, expects_data: bool) -> str | None:
    """Why nothing under the root can be judged now."""
    if sight.volume is None:
        return sight.error
    if off := off_its_mount(root, sight.volume, expects_data):
        return off
    if not (sight.empty and expects_data):
        return None
    # A PC may have been wiped on our word, if this is still the same folder. `departures` will tell.
    same_folder = sight.volume.is_share or root.inode in (None, sight.inode)
    return None if same_folder and not root.storage and root.reason != EMPTY else EMPTY


def unmounted(root: Root, sight: RootSight) -> tuple[str, ...]:
    """The folders inside the root whose mount has gone."""
    inner = (point for point in root.mounts if point != root.path and _is_under(point, root.path))
    return tuple(_below(root, point) for point in inner if point not in sight.points)


def has_left(root: Root) -> bool:
    """Only a claim brings it back. A scanner that hung can wake, and report, long after it was stopped."""
    return root.state in HAS_LEFT


def sighted(root: Root, sight: RootSight, expects_data: bool, now: datetime) -> Root:
    """The root after a glance at its own folder."""
    if has_left(root):
        return root
    if reason := problem(root, sight, expects_data):
        return offline(root, reason, now)
    lost = unmounted(root, sight)
    mounts = tuple(sorted({*sight.inner, *(f"{root.path.rstrip('/')}/{folder}" for folder in lost)}))
    on_share = sight.volume and sight.volume.is_share
    return root._replace(
        state=RootState.ONLINE,
        reason=f"is no longer mounted at {', '.join(lost)}" if lost else None,
        volume=sight.volume,
        inode=None if on_share else sight.inode,
        mounts=mounts,
        unmounted=lost,
        offline_since=None,
        distrust=sight.distrust and storable(sight.distrust),
    )


def stops_work(root: Root) -> str | None:
    return None if root.state is RootState.ONLINE else root.reason or LEFT


def offline(root: Root, reason: str, now: datetime) -> Root:
    if has_left(root):
        return root
    since = min(root.offline_since or now, now)  # a later one was stored under a wrong clock
    return root._replace(state=RootState.OFFLINE, reason=storable(reason), offline_since=since)


def is_overdue(root: Root, delay: timedelta, may_sleep: bool, now: datetime) -> bool:
    """Whether it has been offline for too long. A PC that `may_sleep` gets a long weekend."""
    patience = max(delay, LONG_WEEKEND) if may_sleep else delay
    return root.offline_since is not None and now >= min(root.offline_since, now) + patience


def scanned(root: Root, blind: Sequence[str], now: datetime) -> Root:
    """A full scan has ended. `blind` are the parts that could not be listed, each with its reason."""
    named, rest = blind[:_MOST_NAMED], len(blind) - _MOST_NAMED
    unreadable = storable("; ".join([*named, *[f"and {rest} more"] * (rest > 0)])) or None
    return root._replace(scanned_at=now, unreadable=unreadable)


def is_neglected(root: Root, is_watched: bool, now: datetime) -> bool:
    """A config lists it, and neither a daemon nor a scan has come by. So its state is old news."""
    is_listed = root.origin not in (None, COMMAND_LINE)
    is_stale = root.scanned_at is not None and root.scanned_at <= now - VOUCHES_FOR
    return root.state is RootState.ONLINE and is_listed and is_stale and not is_watched


def cannot_vouch(root: Root, now: datetime) -> str | None:
    """Why what the catalogue says of this root is no ground for deleting anything."""
    if root.state is not RootState.ONLINE:
        return f"the root {root.name} is {root.state}" + (f": it {root.reason}" if root.reason else "")
    if root.unmounted:
        return f"the root {root.name} {root.reason}"
    if root.scanned_at is None or root.scanned_at <= now - VOUCHES_FOR:
        return f"the root {root.name} has not been scanned within the last day"
    if root.storage and root.unreadable:
        return f"the root {root.name} cannot be listed throughout"
    if root.distrust and not root.trust_mount:
        return f"the root {root.name} {distrusted(root.distrust)}"
    return None


def distrusted(reason: str) -> str:
    return f"lies on a mount that proves nothing: {reason}. If you trust it, set trust_mount = true"
