"""How full each PC is, and how much of that has a copy. It goes by the last scans, and is no proof."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, and_, exists, func, literal, or_, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import roots
from ingestd.lifecycle.facts import Root
from ingestd.lifecycle.roots import cannot_vouch, has_left
from ingestd.text import human_size, joined

e, f, o, d, safe = t.experiments.c, t.files.c, t.other_entries.c, t.other_folders.c, t.safe_to_delete.c
_TWINS, _THEIR_FILES, _THEIR_OTHERS = t.experiments.alias("x"), t.files.alias("g"), t.other_entries.alias("p")
x, g, p = _TWINS.c, _THEIR_FILES.c, _THEIR_OTHERS.c


class Uncopied(NamedTuple):
    size_bytes: int = 0
    since: datetime | None = None  # when the oldest of those files was first seen as it is now
    oldest: str | None = None  # its path, or its experiment's


class Backlog(NamedTuple):
    root: str
    total_bytes: int
    safe_bytes: int
    uncopied_bytes: int
    uncopied_since: datetime | None
    free_bytes: int | None

    @property
    def words(self) -> str:
        since = f" (since {self.uncopied_since:%Y-%m-%d %H:%M} UTC)" if self.uncopied_since else ""
        free = "" if self.free_bytes is None else f", {human_size(self.free_bytes)} free"
        return (
            f"{human_size(self.total_bytes)} in all, {human_size(self.safe_bytes)} safe to delete, "
            f"{human_size(self.uncopied_bytes)} with no copy yet{since}{free}"
        )


def of_pcs(db: Connection, root_id: int | None = None) -> list[Backlog]:
    everyone, now = roots.all_of(db), datetime.now(UTC)
    vouching = [root.id for root in everyone if root.storage and not cannot_vouch(root, now)]
    pcs = (root for root in everyone if not (root.storage or has_left(root)) and root_id in (None, root.id))
    return [_of(db, root, vouching if not cannot_vouch(root, now) else []) for root in pcs]


def _of(db: Connection, root: Root, vouching: Sequence[int]) -> Backlog:
    experiments = select(func.sum(e.size_bytes)).where(e.root_id == root.id, e.gone_at.is_(None))
    others = select(func.sum(o.size_bytes)).where(o.root_id == root.id, o.gone_at.is_(None))
    is_sound = o.read_at.is_not(None) & o.error.is_(None) & o.found_sha256.is_(None)
    is_another = (p.inode != o.inode) | (p.ctime_ns != o.ctime_ns)
    proven = (
        select(func.sum(safe.size_bytes)).where(safe.root == root.name),
        others.where(is_sound, _is_stored(o.sha256, vouching, is_another, p.read_at.is_not(None))),
    )
    total, safe_bytes = (
        sum(int(db.scalar(query) or 0) for query in queries)
        for queries in ((experiments, others), proven if vouching else ())
    )
    return Backlog(root.name, total, safe_bytes, *uncopied(db, root.id)[:2], root.free_bytes)


def _is_stored(
    sha256: ColumnElement[Any], storage: Sequence[int], *of_others: ColumnElement[bool]
) -> ColumnElement[bool]:
    """Whether storage or an archive has a file with these bytes."""
    c = t.receipts.c
    in_experiments = exists().where(g.sha256 == sha256, g.found_sha256.is_(None), x.id == g.experiment_id)
    among_others = exists().where(
        p.sha256 == sha256, p.found_sha256.is_(None), p.gone_at.is_(None), *of_others
    )
    return or_(
        in_experiments.where((x.root_id + 0).in_(storage), x.gone_at.is_(None)),
        among_others.where((p.root_id + 0).in_(storage)),
        exists().where(c.sha256 == sha256, ~c.is_taken, c.ctime_ns != 0, (c.root_id + 0).in_(storage)),
        exists().where(t.archived_files.c.sha256 == sha256),
    )


def uncopied(db: Connection, root_id: int) -> Uncopied:
    """The files with no copy on storage. Until both are read, the same name and size pass for a copy."""
    storage = [root.id for root in roots.all_of(db) if root.storage and not has_left(root)]
    seen_at = func.coalesce(f.seen_at, e.changed_at)
    own = select(func.sum(f.size_bytes), func.min(seen_at)).join_from(t.files, t.experiments)
    own = own.where(e.root_id == root_id, e.gone_at.is_(None), f.size_bytes > 0)
    others = select(func.sum(o.size_bytes), func.min(o.seen_at))
    others = others.where(o.root_id == root_id, o.gone_at.is_(None), o.size_bytes > 0)
    if storage:
        is_alike = exists().where(p.size_bytes == o.size_bytes, p.name == o.name, p.gone_at.is_(None))
        is_alike = is_alike.where((p.root_id + 0).in_(storage), p.sha256.is_(None) | o.sha256.is_(None))
        own = own.where(~or_(_is_stored(f.sha256, storage), *_is_presumed(db, storage)))
        others = others.where(~or_(_is_stored(o.sha256, storage), is_alike))
    (own_bytes, own_since), (other_bytes, other_since) = (db.execute(query).one() for query in (own, others))
    if (since := min(filter(None, (own_since, other_since)), default=None)) is None:
        return Uncopied()
    if since == own_since:
        oldest = own.with_only_columns(literal("."), e.path).where(seen_at == since)
    else:
        oldest = others.with_only_columns(d.path, o.name).where(o.seen_at == since, d.id == o.other_folder_id)
    return Uncopied(
        int(own_bytes or 0) + int(other_bytes or 0),
        since,
        joined(*db.execute(oldest.limit(1)).first() or (".", ".")),
    )


def _is_presumed(db: Connection, storage: Sequence[int]) -> list[ColumnElement[bool]]:
    twins = exists().where(g.experiment_id == x.id, (x.root_id + 0).in_(storage), x.gone_at.is_(None))
    twins = twins.where(g.size_bytes == f.size_bytes, g.sha256.is_(None) | f.sha256.is_(None))
    indexed = [func.md5(g.path) == func.md5(f.path)] if db.dialect.name == "postgresql" else []
    namesakes = twins.where(and_(g.path == f.path, *indexed))
    return [
        namesakes.where(x.acquisition_id == e.acquisition_id),
        e.acquisition_id.is_(None) & namesakes.where(x.file_name == e.file_name),
    ]
