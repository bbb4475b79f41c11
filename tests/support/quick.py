"""Work that a real process does once, and that a thousand tests would each do again."""

import os
import pickle
import shutil
import tempfile
from contextlib import closing
from functools import cache
from pathlib import Path

import typer.main
from sqlalchemy import event

from ingestd import cli
from ingestd.catalogue.db import database

_ROOM_IN_MEMORY = 4 << 30


def build_commands_once():
    if not hasattr(typer.main.get_command, "cache_info"):
        typer.main.get_command = cache(typer.main.get_command)
        typer.main.get_command(cli.app)


def compile_statements_once():
    """SQLAlchemy keeps compiled statements by dialect, so later engines get the first one's."""
    create, dialects, compiled = database.create_engine, {}, {}

    def create_engine(url, **options):
        engine = create(url, execution_options={"compiled_cache": compiled}, **options)
        event.listen(engine, "engine_connect", lambda _: dialects.setdefault(url.drivername, engine.dialect))
        engine.dialect = dialects.get(url.drivername, engine.dialect)
        return engine

    database.create_engine = create_engine


def map_here(_worker, function, items, *_, **_options):
    """For `Worker.map`. All still goes through pickle."""
    for item in items:
        yield _sent(function(_sent(item), lambda size=0: None))


def _sent(value):
    return pickle.loads(pickle.dumps(value))


@cache
def empty_catalogue():
    """As the migrations make it."""
    with tempfile.TemporaryDirectory() as folder:
        with closing(database.Catalogue(f"sqlite:///{folder}/catalogue.db").open()) as catalogue:
            pass
        return catalogue.file.read_bytes()


def memory_or_disk():
    """Where to put a temporary folder that need not be on a disk."""
    memory = Path("/dev/shm")
    return memory if os.access(memory, os.W_OK) and shutil.disk_usage(memory).free > _ROOM_IN_MEMORY else None
