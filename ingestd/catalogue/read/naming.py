"""Which experiment a person means."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, exists, or_, select

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db import bulk
from ingestd.catalogue.db import tables as t
from ingestd.catalogue.store import kept, roots
from ingestd.lifecycle.facts import Experiment, Root
from ingestd.lifecycle.roots import has_left
from ingestd.text import folders_above, is_within, within

e = t.experiments.c
_IN_QUESTION = exists().where(t.incidents.c.experiment_id == e.id, t.incidents.c.ended_at.is_(None))


class Unknown(CatalogueError):
    """No experiment has that name."""


class Named(NamedTuple):
    experiment: Experiment
    inside: str | None  # the path within it, if that is what was named


def resolve(db: Connection, name: str, literally: bool = False, root_id: int | None = None) -> Named:
    """What a person means by a path, and unless `literally` by root/path, by the end of one, or by an id.

    The root `root_id` is searched first.
    """
    real, tail = Path(os.path.realpath(name)), name.rstrip("/")
    attempts: list[tuple[ColumnElement[bool], str | None]] = []
    # Or any word at all would mean the experiment that one happens to stand in.
    is_a_path = os.path.isabs(name) or os.path.lexists(name)
    for root in roots.all_of(db):
        paths = {str(real.relative_to(root.path)): is_a_path} if real.is_relative_to(root.path) else {}
        if tail.startswith(f"{root.name}/") and not literally:
            paths[tail.removeprefix(f"{root.name}/")] = True
        for path, may_be_inside in paths.items():
            for folder in (path, *(folders_above(path) if may_be_inside else ())):
                inside = None if folder == path else path.removeprefix(f"{folder}/")
                attempts.append(((e.root_id == root.id) & (e.path == folder), inside))
    if not literally:
        attempts += [(e.path == tail, None), (e.path.endswith(f"/{tail}", autoescape=True), None)]
        if name.isdecimal() and len(name) < 18:  # a folder can be called as another's id
            by_id = e.id == int(name)
            attempts = [(or_(by_id, *(one for one, inside in attempts if not inside)), None), *attempts]
    query = select(*bulk.fields_of(t.experiments, Experiment)).limit(2)
    query = query if root_id is None else query.where(e.root_id == root_id)
    for condition, inside in attempts:
        rows = db.execute(query.where(condition)).all()
        if len(rows) > 1:
            raise CatalogueError(f"more than one experiment is called {name}; give its full path")
        if rows:
            return Named(Experiment(*rows[0]), inside)
    if root_id is not None:
        return resolve(db, name, literally)
    raise Unknown(f"{name} is not in the catalogue; `ingestd check` judges a path without it")


def find(db: Connection, name: str, root_id: int | None = None) -> Experiment:
    return resolve(db, name, root_id=root_id).experiment


class RootedPath(NamedTuple):
    root: Root
    path: str  # below it


def places(db: Connection, name: str, also_around: bool = False) -> list[RootedPath]:
    """What a path, ROOT/PATH or a root's name means. With `also_around`, a folder means the roots in it."""
    real, tail, known = Path(os.path.realpath(name)), os.path.normpath(name), roots.all_of(db)
    if os.path.isabs(name) or os.path.lexists(name):
        inside = [
            RootedPath(root, str(real.relative_to(root.path)))
            for root in known
            if real.is_relative_to(root.path)
        ]
        around = [
            RootedPath(root, ".") for root in known if also_around and Path(root.path).is_relative_to(real)
        ]
        return sorted(inside, key=lambda place: has_left(place.root))[:1] or around
    return [RootedPath(root, within(tail, root.name)) for root in known if is_within(tail, root.name)]


def place(db: Connection, name: str) -> RootedPath:
    """The one folder or file that `name` means: by its place, or else as `resolve` finds an experiment."""
    if found := places(db, name):
        return found[0]
    try:
        known = resolve(db, name, os.path.lexists(name)).experiment
    except Unknown:
        raise Unknown(f"{name} lies in no root; give a path, or ROOT/PATH") from None
    return RootedPath(roots.get(db, known.root_id), known.real_path)


def with_incidents_below(db: Connection, name: str) -> list[Experiment]:
    """The experiments with an open incident below a folder."""
    found = list[Experiment]()
    for root, folder in places(db, name, also_around=True):
        query = select(*bulk.fields_of(t.experiments, Experiment)).order_by(e.path)
        found += map(
            Experiment._make,
            db.execute(query.where(e.root_id == root.id, *kept.below(db, folder), _IN_QUESTION)),
        )
    return found
