"""What conversions have made: loading it, and storing what the life cycle makes of it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, delete, exists, func, insert, or_, select, update

from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.db.database import clock, lock
from ingestd.catalogue.store import incidents, outbox, roots
from ingestd.catalogue.store.copies import Copies
from ingestd.formats import FORMATS
from ingestd.lifecycle.facts import HAS_LEFT, Copy, Experiment, Job, Layout, Output, OutputState
from ingestd.lifecycle.work import outputs
from ingestd.model import OutputContents, OutputFile, OutputImage, Volume

o, j, e = t.outputs.c, t.jobs.c, t.experiments.c

_SOME = 50
_PLACING = [name for name, format in FORMATS.items() if format.places_images]
_ORPHANED = o.root_id.in_(select(t.roots.c.id).where(t.roots.c.state.in_(HAS_LEFT)))
_OUTDATED = (o.state == OutputState.INTACT) & (o.layout == Layout.OUTDATED)


class Shown(NamedTuple):
    """An output, as people are told of it."""

    output: Output
    images: Sequence[OutputImage]
    image_count: int


def where(db: Connection, *conditions: ColumnElement[bool], limit: int | None = None) -> list[Output]:
    query = select(*bulk.fields_of(t.outputs, Output)).where(*conditions).order_by(o.id).limit(limit)
    return list(map(Output._make, db.execute(query)))


def _save(db: Connection, old: Output, new: Output) -> None:
    updates = bulk.Updates(t.outputs)
    updates.add(old, new, id=old.id)
    updates.write(db)
    if old.state is not OutputState.INTACT and (new.state, new.layout) != (old.state, old.layout):
        incidents.of_output(db, old.id, old.root_id, None, clock(db))  # it is back, or nobody needs it


def _describe(
    db: Connection, output: Output, contents: OutputContents, made_for: ColumnElement[bool]
) -> Output:
    """`made_for` picks the experiments that it was made for."""
    parts: dict[Table, Sequence[OutputImage | OutputFile]]
    parts = {t.output_images: contents.images, t.output_files: contents.files}
    for table, rows in parts.items():
        if rows:
            db.execute(delete(table).where(table.c.output_id == output.id))
            inserts = bulk.Inserts(table)
            for position, row in enumerate(rows):
                inserts.add(row, output_id=output.id, position=position)
            inserts.write(db)
    r = t.recordings.c
    series = exists().where(r.experiment_id == e.id, or_(r.size_t > 1, r.size_p > 1, r.size_m > 1))
    placed = select(e.id).where(made_for, e.format.in_(_PLACING) | series).limit(1)
    return outputs.described(output, contents, is_plain=db.scalar(placed) is None)


def record(db: Connection, job: Job, known: Experiment, contents: OutputContents, now: datetime) -> int:
    """A job has ended with this output. If `contents` has files, the job has just written it."""
    assert job.output_path
    old = next(reversed(where(db, o.path == job.output_path)), None)
    if old and contents.files and old.content_key != job.content_key and old.id != job.output_id:
        # Somebody has deleted that one, and its name was free.
        _save(db, old, old._replace(state=OutputState.GONE, layout=Layout.SUPERSEDED))
        old = None
    if old is None:
        old = Output(bulk.Ids(db, t.outputs).take(), known.root_id, job.output_path, job.makes, now)
        db.execute(insert(t.outputs).values(old._asdict()))
    new = old._replace(content_key=old.content_key or job.content_key)
    if contents.files:
        new = outputs.intact(
            new._replace(made_at=now, content_key=job.content_key, layout=Layout.CURRENT), now
        )
    _save(db, old, _describe(db, new, contents, e.id == known.id))
    for lost in filter(outputs.is_to_be_replaced, where(db, o.id == job.output_id, o.id != old.id)):
        decision = outputs.succeeded(lost, new, now)
        _save(db, lost, decision.output)
        outbox.post(db, filter(None, [decision.alert]))
    return old.id


def at(db: Connection, paths: Sequence[str]) -> list[Output]:
    return where(db, o.path.in_(paths))


def _under(folder: str) -> ColumnElement[bool]:
    return o.path.startswith(f"{folder.rstrip('/')}/", autoescape=True)


def adopt(db: Connection, folder: str, root_ids: Collection[int]) -> None:
    """One of these roots takes over the outputs that no root in a config answers for."""
    if heirs := [root for root in roots.all_of(db) if root.id in root_ids and root.state not in HAS_LEFT]:
        db.execute(update(t.outputs).where(_ORPHANED, _under(folder)).values(root_id=outputs.heir(heirs).id))


def elsewhere(db: Connection, folder: str, root_ids: Collection[int]) -> list[Output]:
    """Those that were written under another `convert.output`."""
    inner = (one for one in db.scalars(select(t.output_folders.c.path)) if one.startswith(f"{folder}/"))
    theirs = or_(~_under(folder), *map(_under, inner))
    return where(db, theirs, o.state != OutputState.GONE, o.root_id.in_(root_ids) | _ORPHANED)


def moved(db: Connection, output: Output, path: str) -> None:
    if not _unchanged(db, output):
        return
    if at(db, [path]):  # a job has met it there
        _save(db, output, output._replace(state=OutputState.GONE, layout=Layout.SUPERSEDED))
        return
    _save(db, output, output._replace(path=path, scrubbed_at=None))
    db.execute(
        update(t.jobs).where(j.output_id == output.id, j.output_path == output.path).values(output_path=path)
    )
    i = t.output_images.c
    for position, old in db.execute(select(i.position, i.path).where(i.output_id == output.id)).all():
        image = update(t.output_images).where(i.output_id == output.id, i.position == position)
        db.execute(image.values(path=path + old.removeprefix(output.path)))


def due(
    db: Connection, folder: str, root_ids: Collection[int], before: datetime, now: datetime, after_id: int
) -> list[Output]:
    """Some that have not been read since `before`."""
    stale = o.scrubbed_at.is_(None) | (o.scrubbed_at < before) | (o.scrubbed_at > now)
    forgotten = (o.state != OutputState.INTACT) & (o.layout == Layout.SUPERSEDED)
    return where(db, o.id > after_id, stale, ~forgotten, o.root_id.in_(root_ids), _under(folder), limit=_SOME)


def was_ever_read(db: Connection, folder: str) -> bool:
    return bool(where(db, _under(folder), o.size_bytes.is_not(None), limit=1))


def files_of(db: Connection, id: int) -> list[OutputFile]:
    query = select(*bulk.fields_of(t.output_files, OutputFile)).where(t.output_files.c.output_id == id)
    return list(map(OutputFile._make, db.execute(query)))


def _unchanged(db: Connection, output: Output) -> Output | None:
    lock(db)
    return next(iter(where(db, o.id == output.id, o.made_at == output.made_at)), None)


def found_intact(db: Connection, output: Output, first: OutputContents | None, now: datetime) -> None:
    """`first` is what it held when it was first read."""
    if old := _unchanged(db, output):
        made_for = e.id.in_(select(j.experiment_id).where(j.output_id == old.id))
        _save(db, old, outputs.intact(_describe(db, old, first, made_for) if first else old, now))


def decide(
    db: Connection, output: Output, rule: Callable[[Output, Sequence[Copy]], outputs.Decision], now: datetime
) -> outputs.Decision | None:
    """`rule` gets it with its kin. None if a job has made it again since it was loaded."""
    if (old := _unchanged(db, output)) is None:
        return None
    store = Copies(db, now)
    decision = rule(old, _kin(store, old))
    _save(db, old, decision.output)
    if incidents.of_output(db, old.id, old.root_id, decision.harm, now).news:
        outbox.post(db, filter(None, [decision.alert]))
    store.put(*filter(None, [decision.source]))
    store.flush()
    return decision


def awaiting_a_source(db: Connection, folder: str, root_ids: Collection[int]) -> list[Output]:
    lost = o.state.in_((OutputState.DAMAGED, OutputState.GONE)) & (o.layout != Layout.SUPERSEDED)
    return where(db, lost, o.root_id.in_(root_ids), _under(folder))


def outdated(db: Connection, experiment_ids: Sequence[int] = ()) -> list[Output]:
    theirs = o.id.in_(select(j.output_id).where(j.experiment_id.in_(experiment_ids)))
    return where(db, _OUTDATED, *([theirs] if experiment_ids else []))


def counts(db: Connection) -> dict[str, int]:
    by_kind = db.execute(select(o.state, o.layout, func.count()).group_by(o.state, o.layout)).all()
    cared_for = [
        (state, layout, count) for state, layout, count in by_kind if layout is not Layout.SUPERSEDED
    ]
    found = {kind.value: sum(count for state, _, count in cared_for if state is kind) for kind in OutputState}
    outdated = (
        count for state, layout, count in by_kind if (state, layout) == (OutputState.INTACT, Layout.OUTDATED)
    )
    return found | {"outdated": sum(outdated)}


def kin_of(db: Connection, output: Output, now: datetime) -> list[Copy]:
    return _kin(Copies(db, now), output)


def _kin(store: Copies, output: Output) -> list[Copy]:
    own = select(j.experiment_id).where(j.output_id == output.id).order_by(j.id).limit(_SOME)
    kin = store.several(list(dict.fromkeys(store.db.scalars(own))))
    keys = {output.content_key, *(copy.experiment.content_key for copy in kin)} - {None}
    equals = select(e.id).where(
        e.content_key.in_(keys), e.gone_at.is_(None), e.id.not_in([c.id for c in kin])
    )
    return kin + store.several(store.db.scalars(equals.limit(_SOME)).all())


def showing(db: Connection, id: int) -> list[Output]:
    """The experiment's own, and those made of its content for a twin. The newest first."""
    key = db.scalar(select(e.content_key).where(e.id == id))
    own = where(db, o.id.in_(select(j.output_id).where(j.experiment_id == id)))
    return sorted({*own, *(where(db, o.content_key == key) if key else ())}, reverse=True)


def of_experiment(db: Connection, id: int, shown: int | None) -> Iterable[Shown]:
    i = t.output_images.c
    for output in showing(db, id):
        images = select(i.name, i.path).where(i.output_id == output.id).order_by(i.position).limit(shown)
        count = db.scalar(select(func.count()).where(i.output_id == output.id)) or 0
        yield Shown(output, list(map(OutputImage._make, db.execute(images))), count)


def usual_volume(db: Connection, folder: str) -> Volume | None:
    volume: Volume | None = db.scalar(
        select(t.output_folders.c.volume).where(t.output_folders.c.path == folder)
    )
    return volume


def set_usual_volume(db: Connection, folder: str, volume: Volume | None) -> None:
    lock(db)
    db.execute(delete(t.output_folders).where(t.output_folders.c.path == folder))
    if volume:
        db.execute(insert(t.output_folders).values(path=folder, volume=volume))
