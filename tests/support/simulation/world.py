"""The truth: what is on each disk, and what a reader would make of it."""

import errno
import json
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from itertools import count
from types import SimpleNamespace

from ingestd.findings import Finding
from ingestd.formats import FORMATS
from ingestd.lifecycle.custody.wiping import Inventory
from ingestd.lifecycle.ledger import Entry
from ingestd.model import FileStat, Inspection, Listing, Pace, Recording, RootSight, Volume, digest

PC, NAS, BACKUP = ROOTS = "pc", "nas", "backup"
PLANNED, INTERVAL = 3, timedelta(minutes=30)
MAIN, VIEWER, HIDDEN, LONE = "main.lux.h5", "view.xml", ".notes", ""


@dataclass(frozen=True)
class Bytes:
    acquisition: int
    part: str
    version: int = 0  # an edit, or for the main file its number of time points
    flaw: int = 0  # damage that only a checksum shows
    cut: bool = False

    @property
    def size(self):
        return 500 if self.cut else 1000 + self.version * (self.part not in (MAIN, HIDDEN))

    @property
    def sha256(self):
        return sha256(repr(self).encode()).hexdigest()


@dataclass
class Node:
    bytes: Bytes
    inode: int
    mtime: int
    ctime: int
    unseen: Bytes | None = None  # what it held before rot that nothing has read yet

    def stat(self, name):
        return FileStat(name, self.bytes.size, self.mtime, self.ctime)


@dataclass
class Disk:
    experiments: dict = field(default_factory=dict)  # by path: its nodes, by part
    reachable: bool = True
    mounted: bool = True
    bare: dict = field(default_factory=dict)  # what has been written to the mount point instead

    @property
    def visible(self):
        return self.experiments if self.mounted else self.bare


def time_point(number):
    return f"raw/{number}.lux.h5"


def images(nodes):
    return [part for part in nodes if part == LONE or part.startswith("raw/")]


def content(nodes):
    return {part: node.bytes for part, node in nodes.items() if part not in (VIEWER, HIDDEN)}


def acquisition(nodes):
    return next(iter(nodes.values())).bytes.acquisition


class World:
    def __init__(self):
        self.now, self.clock_error = datetime(2030, 1, 1, tzinfo=UTC), timedelta()
        self.disks = {name: Disk() for name in ROOTS}
        self.numbers = count(1)
        self.grew_at = {}  # by acquisition

    def clock(self):
        """The daemon's."""
        self.now += timedelta(milliseconds=1)
        return self.now + self.clock_error

    def tick(self):
        return next(self.numbers) * 1_000_000

    def node(self, held, mtime=None):
        return Node(held, next(self.numbers), mtime or self.tick(), self.tick())

    def write(self, node, **changes):
        node.bytes, node.mtime, node.ctime = replace(node.bytes, **changes), self.tick(), self.tick()

    def copy_of(self, node, keep_mtime=True):
        return self.node(node.bytes, node.mtime if keep_mtime else None)

    def acquire(self, is_run):
        number = next(self.numbers)
        if not is_run:
            return {LONE: self.node(Bytes(number, LONE))}
        self.grow(nodes := {MAIN: self.node(Bytes(number, MAIN))})
        return nodes

    def grow(self, nodes):
        taken = nodes[MAIN].bytes.version
        nodes[time_point(taken)] = self.node(Bytes(acquisition(nodes), time_point(taken)))
        self.write(nodes[MAIN], version=taken + 1)
        self.grew_at[acquisition(nodes)] = self.now

    def is_running(self, nodes):
        unfinished = MAIN in nodes and nodes[MAIN].bytes.version < PLANNED
        return unfinished and self.now < self.grew_at[acquisition(nodes)] + INTERVAL

    def places(self, *roots):
        return [(root, path) for root in roots or ROOTS for path in self.disks[root].experiments]

    def at(self, place):
        return self.disks[place[0]].experiments[place[1]]

    # What the daemon can see of it

    def sight(self, root):
        disk = self.disks[root]
        if not disk.reachable:
            return RootSight("cannot be read: Host is down")
        own = Volume(f"/{root}", "cifs", f"//{root}/data", "/", True)
        volume = own if disk.mounted else Volume("/", "ext4", "/dev/vda", f"/{root}", False)
        return RootSight(None, not disk.visible, 2, volume, frozenset([volume.point]))

    def _names(self, root, path):
        return {
            part or path.rpartition("/")[2]: node for part, node in self.disks[root].visible[path].items()
        }

    def listing(self, root, path):
        named, is_folder = self._names(root, path), LONE not in self.disks[root].visible[path]
        files = tuple(sorted(node.stat(name) for name, node in named.items() if name != HIDDEN))
        return Listing(path, "luxendo" if is_folder else "lsm", is_folder, files, holds_more=HIDDEN in named)

    def inspect(self, root, path):
        named, listing = self._names(root, path), self.listing(root, path)
        held = {name: node.bytes for name, node in named.items() if name != HIDDEN}
        findings = [Finding.of("file_truncated", name, "has 500 bytes") for name in held if held[name].cut]
        recordings = [
            Recording(name, name, json.dumps({"edit": of.version}), mark=digest((of.acquisition, of.part)))
            for name, of in held.items()
            if of.part not in (MAIN, VIEWER)
        ]
        taken = held[MAIN].version if MAIN in held else 0
        absent = [name for name in map(time_point, range(taken)) if name not in held]
        findings += [Finding.of("link_target_missing", MAIN, f"{name} is not there") for name in absent]
        if listing.is_folder and MAIN not in held:
            findings.append(Finding.of("main_file_missing", ".", "there is no main file"))
        pace = (
            Pace(INTERVAL.total_seconds(), self.grew_at[held[MAIN].acquisition])
            if 0 < taken < PLANNED
            else None
        )
        roles = FORMATS[listing.format].roles(held)
        return Inspection(listing.format, findings, recordings, roles=roles, pace=pace)

    def _find(self, file):
        _, root, below = file.split("/", 2)
        if not self.disks[root].reachable:
            raise OSError(errno.EHOSTDOWN, "Host is down", file)
        for path, nodes in self.disks[root].visible.items():
            for part, node in nodes.items():
                if os.path.normpath(f"{path}/{part}") == below:
                    return node
        raise FileNotFoundError(errno.ENOENT, "No such file", file)

    def stat(self, file):
        node = self._find(file)
        times = {"st_mtime_ns": node.mtime, "st_ctime_ns": node.ctime}
        return SimpleNamespace(st_size=node.bytes.size, st_ino=node.inode, **times)

    def read(self, file):
        return self._find(file)

    def entry(self, root, path):
        with suppress(OSError):
            return Entry((node := self._find(f"{root}/{path}")).stat(path), 1, node.inode)

    def checksum(self, root, stat):
        with suppress(OSError):
            return self._find(f"{root}/{stat.path}").bytes.sha256

    def inventory(self, root, path, hashed):
        if not self.disks[root].reachable or path not in self.disks[root].visible:
            return Inventory(error="is gone")
        entries = {
            name: Entry(node.stat(name), 1, node.inode, sha256=node.bytes.sha256 if name in hashed else None)
            for name, node in self._names(root, path).items()
        }
        return Inventory(entries, self.listing(root, path).stamp)
