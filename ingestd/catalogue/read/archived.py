"""Where other files have gone, for people who look for one. Experiments say that themselves."""

from __future__ import annotations

from typing import Any

from sqlalchemy import ColumnElement, Connection, Text, cast, exists, func, or_, select

from ingestd.catalogue.db import tables as t
from ingestd.catalogue.read.search import Filter
from ingestd.text import storable

a, f, r, o = t.archives.c, t.archived_files.c, t.roots.c, t.other_entries.c

_PATH = cast(f.path, Text)
_MOST_WORDS = 8


def _files(db: Connection, limit: int, *conditions: ColumnElement[bool]) -> list[dict[str, Any]]:
    is_other = exists().where(o.sha256 == f.sha256, o.root_id == a.root_id)
    query = select(r.name.label("root"), f.path, f.size_bytes, f.sha256, a.label, a.recorded_at)
    query = query.where(f.archive_id == a.id, r.id == a.root_id, *conditions, is_other)
    return [dict(row) for row in db.execute(query.order_by(f.id.desc()).limit(limit)).mappings()]


def matching(db: Connection, wanted: Filter, limit: int) -> list[dict[str, Any]]:
    """Those with all the words in their paths. No filter but the root applies to an other file."""
    words = wanted.q.split()[:_MOST_WORDS]
    if not words or any(wanted._replace(q="", root="")):
        return []
    conditions = [func.lower(_PATH).contains(word.lower(), autoescape=True) for word in words]
    return _files(db, limit, *conditions, *([r.name == wanted.root] if wanted.root else []))


def at(db: Connection, root_id: int, path: str, limit: int) -> list[dict[str, Any]]:
    """The file at this path, or those below it."""
    name = storable(path)
    return _files(
        db, limit, a.root_id == root_id, or_(_PATH.in_([name]), _PATH.startswith(f"{name}/", autoescape=True))
    )
