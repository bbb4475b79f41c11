"""Filling in, for the rows of an earlier schema, what today's knows. It opens no file, and alerts nobody."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

from sqlalchemy import Connection, bindparam, delete, exists, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import contents, kin
from ingestd.catalogue.store.copies import Copies
from ingestd.formats import FORMATS, parts
from ingestd.lifecycle import inherited
from ingestd.lifecycle.facts import Copy, Excuse
from ingestd.system import systemd
from ingestd.text import other_spelling

e, r, f = t.experiments.c, t.recordings.c, t.files.c


def from_schema(db: Connection, revision: str) -> None:
    now = datetime.now(UTC)
    if revision <= "0002":
        _from_schema_0002(db, now)
    if revision <= "0010":
        _from_schema_0010(db, now)


def _batches(db: Connection) -> Iterator[Sequence[int]]:
    for ids in bulk.slices(db.scalars(select(e.id).order_by(e.id)).all(), 100):
        systemd.notify("EXTEND_TIMEOUT_USEC=600000000")  # a large catalogue takes longer than a start may
        yield ids


def _from_schema_0010(db: Connection, now: datetime) -> None:
    for ids in _batches(db):
        store = Copies(db, now)
        for copy in store.several(ids):
            early = inherited.read_early(copy)
            described = contents.descriptions(db, copy.id, [file.path for file in early]) if early else {}
            store.put(inherited.with_custody(copy, parts, described, now))
        store.flush()
    db.execute(delete(t.incidents).where(t.incidents.c.key == inherited.ALL_DAMAGE))
    # A wipe whose copy had not been read is a debt, though that schema did not note it.
    for ids in bulk.slices(
        db.scalars(select(e.id).where(e.excuse.in_((Excuse.WIPED, Excuse.KEPT)))).all(), 100
    ):
        systemd.notify("EXTEND_TIMEOUT_USEC=600000000")
        store = Copies(db, now)
        kin.preload(store, copies := store.several(ids))
        store.put(*[inherited.with_debts(copy, kin.twins(store, copy)) for copy in copies])
        store.flush()


def _from_schema_0002(db: Connection, now: datetime) -> None:
    for ids in _batches(db):
        for id, format in db.execute(select(e.id, e.format).where(e.id.in_(ids))).all():
            _mark_recordings(db, id, format)
        store = Copies(db, now)
        told = select(t.alerts.c.experiment_id, t.alerts.c.kind).where(t.alerts.c.experiment_id.in_(ids))
        last_alerts = dict(db.execute(told.order_by(t.alerts.c.id)).all())
        copies = [_completed(db, copy, last_alerts.get(copy.id)) for copy in store.several(ids)]
        marks = kin.Marks(db, {mark for copy in copies for mark in inherited.marks_of(copy)}, now)
        store.put(
            *(copy.with_(acquisition_id=marks.enrol(None, inherited.marks_of(copy))) for copy in copies)
        )
        store.flush()
        marks.flush()
        store.put(*(copy.with_(rehash=True) for copy in store.several(ids) if kin.has_rival(store, copy)))
        store.flush()


def _completed(db: Connection, copy: Copy, last_alert: str | None) -> Copy:
    for file in copy.files:
        if spelling := other_spelling(file.path):
            db.execute(
                update(t.files)
                .where(f.experiment_id == copy.id, f.path == file.path)
                .values(other_spelling=spelling)
            )
    roles = FORMATS[copy.experiment.format].roles({file.path for file in copy.files})
    described = contents.descriptions(db, copy.id, [file.path for file in copy.files if file.sha256])
    return inherited.completed(copy, roles, described, last_alert)


def _mark_recordings(db: Connection, experiment_id: int, format: str) -> None:
    stamped = exists().where(t.time_stamps.c.recording_id == r.id)
    rows = db.execute(
        select(r.id, r.metadata, r.acquired_at, stamped).where(r.experiment_id == experiment_id)
    )
    marks = [
        {"which": id, "mark": FORMATS[format].mark(metadata, began if has_stamps else None)}
        for id, metadata, began, has_stamps in rows
    ]
    if marks:
        db.execute(update(t.recordings).where(r.id == bindparam("which")), marks)
