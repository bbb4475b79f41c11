"""Holding a list of checksums that came back from an archive against all that lies at a path."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import known_files, presence, receipts
from ingestd.config import Config
from ingestd.decide import archives
from ingestd.decide.archives import ArchivedFile
from ingestd.decide.receipts import redeem_all
from ingestd.errors import Refusal
from ingestd.fixity.bundles import pages
from ingestd.lifecycle.custody import manifests
from ingestd.lifecycle.facts import Context, Root
from ingestd.lifecycle.ledger import Bundle, bytes_of
from ingestd.system.workers import Worker
from ingestd.text import is_within, joined, parent, within
from ingestd.transfer.cases import roles
from ingestd.transfer.courier import checked_presence
from ingestd.transfer.reading import Original, Setback
from ingestd.transfer.streams import Streams
from ingestd.watch.finder import Tree


class ArchiveReport(NamedTuple):
    matching: int
    size_bytes: int
    experiments: int  # those that are in the archive whole
    faults: dict[str, str]  # by the path below the root


def archived(
    catalogue: Catalogue,
    config: Config,
    root: Root,
    path: str,
    label: str,
    manifest: Path,
    consumed: Callable[[int], None],
) -> ArchiveReport:
    try:
        lines = manifests.parsed(manifest.read_bytes())
    except OSError as error:
        raise Refusal(f"{manifest} cannot be read: {error.strerror}") from None
    context, ours, faults = Context(datetime.now(UTC), config), dict[str, ArchivedFile](), dict[str, str]()
    redeem_all(catalogue, root.id, context)
    with closing(Worker()) as worker:
        if isinstance(there := checked_presence(catalogue, root, worker, config.watch.hang_seconds), str):
            raise Refusal(f"the root {root.name} {there}")
        with closing(Streams(catalogue, config, there.on_share, consumed)) as streams:
            for page in pages(
                worker, Tree(Path(root.path), root.ignore_patterns), path, config.watch.hang_seconds
            ):
                _gather(streams, root, path, page, ours, faults, context)
    ours.pop(within(os.path.realpath(manifest), root.path), None)  # it cannot list itself
    gone = catalogue.read(archives.already_gone, root.id, path, context)
    if not (files := gone | ours):
        raise Refusal(f"nothing is known at {root.path}/{path}")
    top = parent(path) if path in files else path
    found = manifests.compared({within(one, top): file.sha256 for one, file in files.items()}, lines)
    faults |= {one: "is not in the manifest" for name in found.absent if (one := joined(top, name)) in ours}
    faults |= {joined(top, name): "has another checksum in the manifest" for name in found.differing}
    matching = {(one := joined(top, name)): files[one] for name in found.matching}
    whole = catalogue.write(archives.record, label, root.id, path, matching, context) if matching else 0
    faults = faults or ({} if matching else {path: "has no file that the manifest lists"})
    return ArchiveReport(len(matching), sum(file.size_bytes for file in matching.values()), whole, faults)


def _gather(
    streams: Streams,
    root: Root,
    scope: str,
    bundles: Sequence[Bundle],
    ours: dict[str, ArchivedFile],
    faults: dict[str, str],
    context: Context,
) -> None:
    """Give each file the checksum that it ought to have. One that has none yet is read now."""
    read, experiments = streams.catalogue.read, [bundle.path for bundle in bundles if bundle.listing]
    if new := sorted(set(experiments) - read(presence.experiments_at, root.id, experiments).keys()):
        raise Refusal(f"{root.path}/{new[0]} is not in the catalogue yet; scan it first")
    paths = {entry.stat.path for bundle in bundles for entry in bundle.entries}
    known, receipted, unread = read(known_files.at, root.id, paths), read(receipts.at, root.id, paths), []
    for bundle in bundles:
        faults |= {bundle.path: bundle.error} if bundle.error else {}
        listed, is_named = roles(bundle), is_within(bundle.path, scope)
        for stat in (one.stat for one in bundle.entries if one.target is None):
            if not (is_named or is_within(stat.path, scope)):
                continue
            was = known.get(stat.path)
            ought = was.sha256 if was and was.stat == stat and was.verified_at else None
            if sha256 := ought or bytes_of(stat, None, receipted.get(stat.path, {}).values()):
                ours[stat.path] = ArchivedFile(stat.size, sha256)
            else:
                unread.append(Original(root.path, stat, bundle.listing if stat.path in listed else None))
    for original, found in zip(unread, streams.read(root.id, unread), strict=True):
        if isinstance(found, Setback):
            faults[original.stat.path] = found.reason
        else:
            ours[found.path] = ArchivedFile(found.size_bytes, found.sha256)
    if unread:  # a read can show rot, and then the archive must have the earlier bytes
        redeem_all(streams.catalogue, root.id, context)
        for path, was in read(known_files.at, root.id, {one.stat.path for one in unread}).items():
            if was.sha256 and path in ours and ours[path].sha256 == was.found_sha256:
                ours[path] = ArchivedFile(was.size_bytes, was.sha256)
