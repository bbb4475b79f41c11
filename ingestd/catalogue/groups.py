"""Sorting a root's experiments into groups anew, when those have changed."""

from __future__ import annotations

from datetime import UTC, datetime

from sqlalchemy import Connection, select

from ingestd.catalogue import bulk, roots
from ingestd.catalogue import tables as t
from ingestd.catalogue.copies import Copies
from ingestd.config import Config
from ingestd.lifecycle import groups
from ingestd.lifecycle.roots import Changed

e = t.experiments.c


def regroup(db: Connection, root_id: int, config: Config) -> None:
    store = Copies.for_deciding(db, datetime.now(UTC))
    root = store.roots[root_id]
    if (version := groups.version(config, root)) == root.grouped_by:
        return
    for ids in bulk.slices(db.scalars(select(e.id).where(e.root_id == root_id)).all()):
        rows = store.rows(e.id.in_(ids))
        store.put_rows((row, row._replace(group_name=groups.name_for(row, root, config))) for row in rows)
    roots.save(db, root, Changed(root._replace(grouped_by=version)))
