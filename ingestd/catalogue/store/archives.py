"""What has gone to an archive: its files' checksums, and the experiments that it holds whole."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

from sqlalchemy import Connection, delete, exists, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.lifecycle.facts import Experiment, Fate
from ingestd.lifecycle.ledger import Archive
from ingestd.text import is_within, parent

a, f, x, e, d = (
    t.archives.c,
    t.archived_files.c,
    t.archived_experiments.c,
    t.experiments.c,
    t.departed_files.c,
)

_ARCHIVES = select(*bulk.fields_of(t.archives, Archive)).order_by(a.id)
# A copy that was edited since is not the one in the archive. A half-deleted one has no content key.
_IS_IN_IT = (x.content_key == e.content_key) | ((x.experiment_id == e.id) & e.excuse.is_not(None))
IS_ARCHIVED = exists().where(x.content_key == e.content_key)


def any_at_all(db: Connection) -> bool:
    return db.scalar(select(a.id).limit(1)) is not None


def of_root(db: Connection, root_id: int) -> list[Archive]:
    return list(map(Archive._make, db.execute(_ARCHIVES.where(a.root_id == root_id))))


def add(db: Connection, label: str, root_id: int, path: str, now: datetime) -> Archive:
    rows = bulk.Inserts(t.archives)
    rows.add(archive := Archive(bulk.Ids(db, t.archives).take(), label, root_id, path, now))
    rows.write(db)
    return archive


def add_files(db: Connection, archive_id: int, files: Iterable[tuple[str, int, str]]) -> None:
    """Each has its path below the root, its size and its checksum."""
    known = set(db.execute(select(f.path, f.size_bytes, f.sha256).where(f.archive_id == archive_id)))
    rows = bulk.Inserts(t.archived_files)
    for path, size, sha256 in (file for file in files if file not in known):
        rows.add(archive_id=archive_id, path=path, size_bytes=size, sha256=sha256)
    rows.write(db)


def add_experiments(db: Connection, archive_id: int, experiments: Sequence[Experiment]) -> None:
    rows = bulk.Inserts(t.archived_experiments)
    for part in bulk.slices([known.id for known in experiments]):
        db.execute(
            delete(t.archived_experiments).where(x.archive_id == archive_id, x.experiment_id.in_(part))
        )
    for known in experiments:
        rows.add(experiment_id=known.id, archive_id=archive_id, content_key=known.content_key)
    rows.write(db)


def remove(db: Connection, archive: Archive) -> list[int]:
    """Return the experiments whose departed files were kept there. Those files are pending again."""
    theirs = d.holder_id == archive.holder_id
    debtors = db.scalars(select(d.experiment_id).where(theirs).distinct().order_by(d.experiment_id)).all()
    db.execute(update(t.departed_files).where(theirs).values(fate=Fate.PENDING))
    o, taken = t.other_entries.c, select(f.sha256).where(f.archive_id == archive.id)
    db.execute(
        update(t.other_entries).where(o.fate == Fate.KEPT, o.sha256.in_(taken)).values(fate=Fate.PENDING)
    )
    db.execute(delete(t.archives).where(a.id == archive.id))
    return list(debtors)


def holding(db: Connection, checksums: Collection[str]) -> dict[Archive, set[str]]:
    """The archives that have any of these checksums, each with those that it has."""
    found = defaultdict(set)
    for part in bulk.slices(list(checksums)):
        for id, sha256 in db.execute(select(f.archive_id, f.sha256).where(f.sha256.in_(part)).distinct()):
            found[id].add(sha256)
    rows = map(Archive._make, db.execute(_ARCHIVES.where(a.id.in_(found)))) if found else ()
    return {archive: found[archive.id] for archive in rows}


def having_places(
    db: Connection, root_id: int, places: Collection[tuple[str, int]]
) -> dict[Archive, set[tuple[str, int]]]:
    """The archives that took files of these paths and sizes from this root, each with those that it took."""
    found, example = {}, min(places)[0]
    for archive in of_root(db, root_id):
        if is_within(example, parent(archive.path)):
            listed = select(f.path, f.size_bytes).where(f.archive_id == archive.id)
            parts = bulk.slices(list({size for _, size in places}))
            rows = (row for part in parts for row in db.execute(listed.where(f.size_bytes.in_(part))))
            found[archive] = {(path, size) for path, size in rows}.intersection(places)
    return {archive: own for archive, own in found.items() if own}


def of_experiments(db: Connection, ids: Sequence[int]) -> dict[int, list[dict[str, object]]]:
    """Where each has gone and when. A twin with the same content has gone there too."""
    query = (
        select(e.id, a.label, a.recorded_at)
        .select_from(t.experiments)
        .join(t.archived_experiments, _IS_IN_IT)
    )
    query = query.join(t.archives, a.id == x.archive_id).where(e.id.in_(ids)).distinct()
    found = defaultdict(list)
    for id, label, recorded_at in db.execute(query.order_by(a.recorded_at)) if any_at_all(db) else ():
        found[id].append({"label": label, "recorded_at": recorded_at})
    return found
