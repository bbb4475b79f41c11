"""Bringing a root's experiments into line with groups or rules that have changed."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection, exists, select

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import roots
from ingestd.catalogue.store.copies import Copies
from ingestd.config import Config
from ingestd.formats import FORMATS
from ingestd.lifecycle.facts import JOB_KINDS, WHOLE, Context, Root
from ingestd.lifecycle.telling import groups
from ingestd.lifecycle.work import jobs

e, j = t.experiments.c, t.jobs.c

_AT_ONCE = 200


def apply(catalogue: Catalogue, root_id: int, config: Config) -> None:
    root = catalogue.read(roots.get, root_id)
    if groups.settings_digest(config, root) != root.grouped_by:
        for ids in bulk.slices(catalogue.read(_misplanned, root, config), _AT_ONCE):
            catalogue.write(_plan, ids, config)
        catalogue.write(_regroup, root_id, config)  # last, since it notes that all is done


def _misplanned(db: Connection, root: Root, config: Config) -> list[int]:
    """Those that lack a job, or have one too many. Loading all would take minutes."""
    whole = select(e.id).where(e.root_id == root.id, e.verdict.in_(WHOLE), e.gone_at.is_(None))
    found: set[int] = set()
    for format in FORMATS:
        for output, kind in JOB_KINDS.items():
            job = exists().where(j.experiment_id == e.id, j.version == e.version, j.kind == kind)
            standing, live = (
                job.where(j.cancelled_by.is_distinct_from(jobs.US)),
                job.where(j.state.in_(jobs.LIVE)),
            )
            is_wanted = config.convert.rule_for(root.name, format).makes(output)
            found.update(db.scalars(whole.where(e.format == format, ~standing if is_wanted else live)))
    return sorted(found)


def _plan(db: Connection, ids: Sequence[int], config: Config) -> None:
    store = Copies.for_deciding(db, now := datetime.now(UTC))
    store.put(*(jobs.planned(copy, Context(now, config)) for copy in store.several(ids) if copy.is_judged))
    store.flush()


def _regroup(db: Connection, root_id: int, config: Config) -> None:
    store = Copies.for_deciding(db, datetime.now(UTC))
    root = store.roots[root_id]
    for ids in bulk.slices(db.scalars(select(e.id).where(e.root_id == root_id)).all()):
        rows = store.rows(e.id.in_(ids))
        store.put_rows((row, row._replace(group_name=groups.name_for(row, root, config))) for row in rows)
    roots.save(db, root, root._replace(grouped_by=groups.settings_digest(config, root)))
