"""The scrub of what conversions have made."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

import structlog

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import outputs
from ingestd.config import Config
from ingestd.fixity.output_folder import OutputFolder
from ingestd.fixity.throttle import Throttle
from ingestd.lifecycle.facts import Context, Layout, Output, OutputState
from ingestd.lifecycle.work import outputs as rules
from ingestd.model import OutputContents, OutputFile
from ingestd.system import mounts
from ingestd.system.service import Service, check_stopping
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.watch import absence

_ROUND_SECONDS = 3600

log = structlog.get_logger()


class _Seen(NamedTuple):
    state: OutputState
    problem: str = ""
    first: OutputContents | None = None


def _read(task: tuple[Path, Sequence[OutputFile]], tick: Tick) -> _Seen | OSError:
    from ingestd.convert import intact

    store, files = task
    try:
        if not store.exists():
            return _Seen(OutputState.GONE, "it has been deleted or moved")
        found = intact.damage(store, files, tick) if files else intact.first_reading(store, tick)
    except OSError as error:
        return error
    return (
        _Seen(OutputState.DAMAGED, found) if isinstance(found, str) else _Seen(OutputState.INTACT, "", found)
    )


def _new_places(task: tuple[Path, Sequence[Output]], tick: Tick) -> list[tuple[Output, Path]]:
    """Of those whose folder has moved to this one, as some of them show. The others may not have arrived."""
    from ingestd.convert import provenance

    def has_moved(output: Output, old: Path) -> bool:
        tick()
        found = provenance.read(place := folder / Path(output.path).relative_to(old))
        is_it = bool(found) and found.get("content") in (None, output.content_key)
        return is_it and old != folder and not place.is_symlink()

    (folder, strays), places = task, list[tuple[Output, Path]]()
    # Each lies in its root's folder, or further down.
    olds = (
        next((old for old in reversed(Path(output.path).parents[1:]) if has_moved(output, old)), None)
        for output in strays
    )
    moved = set(filter(None, olds))
    for output in strays:
        for old in moved.intersection((path := Path(output.path)).parents):
            if has_moved(output, old) or not os.path.lexists(path):
                places.append((output, folder / path.relative_to(old)))
                break
    return places


def _narrow(task: tuple[Path, Sequence[Sequence[Path]]], tick: Tick) -> None:
    from ingestd.convert import access, provenance

    def ticking(files: Sequence[Path]) -> Iterator[Path]:
        for file in files:
            tick()
            yield file

    store, sources = task
    with suppress(OSError):  # a copy has changed since the last scan, so its rights are unknown
        if provenance.read(store).get("revision"):  # those of schema 0002 name none, and stay as they are
            access.narrow(store, map(ticking, sources))


class OutputScrubber:
    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        root_ids: Collection[int],
        worker: Worker,
        consumed: Callable[[int], None],
    ) -> None:
        assert config.convert.output
        self._catalogue, self._config, self._root_ids = catalogue, config, root_ids
        self._worker, self._consumed = worker, consumed
        self._folder = OutputFolder(
            catalogue, mounts.resolve(config.convert.output)[0], config.watch.hang_seconds
        )

    def run(self, before: datetime) -> Iterator[str | None]:
        """What is wrong with each that has not been read since `before`. None if nothing is."""
        folder, last = str(self._folder.path), 0
        self._folder.note_its_volume()
        self._follow_moves()
        self._catalogue.write(outputs.adopt, folder, self._root_ids)
        for output in self._catalogue.read(outputs.awaiting_a_source, folder, self._root_ids):
            self._decide(output, rules.still_lost)
        while due := self._catalogue.read(
            outputs.due, folder, self._root_ids, before, datetime.now(UTC), last
        ):
            for output in due:
                # Only a loss that is seen twice counts: a share that goes for a moment looks like one.
                for _ in range(2):
                    seen = self._look(output)
                    if isinstance(seen, _Seen) and seen.state is OutputState.INTACT:
                        break
                    if away := self._why_away():
                        yield f"the outputs were left out: {away}"
                        return
                self._keep_private(output)
                yield self._note(output, seen)
            last = due[-1].id

    def _follow_moves(self) -> None:
        if strays := self._catalogue.read(outputs.elsewhere, str(self._folder.path), self._root_ids):
            timeout, task = self._config.watch.reader_timeout_seconds, (self._folder.path, strays)
            (places,) = self._worker.map(_new_places, [task], timeout, check_stopping)
            for output, place in () if isinstance(places, Lost) else places:
                self._catalogue.write(outputs.moved, output, str(place))

    def _look(self, output: Output) -> _Seen | OSError | Lost:
        task = Path(output.path), self._catalogue.read(outputs.files_of, output.id)
        timeout = self._config.watch.reader_timeout_seconds
        try:
            (seen,) = self._worker.map(_read, [task], timeout, check_stopping, self._consumed)
        except BaseException:
            self._worker.close()  # it is in the middle of the files
            raise
        self._consumed(0)
        return seen

    def _keep_private(self, output: Output) -> None:
        """Its sources' rights may have been tightened since it was written."""
        copies = rules.guardians(self._catalogue.read(outputs.kin_of, output, datetime.now(UTC)))
        holders = {absence.holder(copy.root.path, copy.root.mounts, copy.experiment.path) for copy in copies}
        watch = self._config.watch
        # A bare mount point, or a share whose login has run out, looks like a folder that has been closed.
        if copies and not any(absence.why_away(self._worker, one, watch.hang_seconds) for one in holders):
            sources = [[Path(f"{copy.folder}/{file.path}") for file in copy.content] for copy in copies]
            task = Path(output.path), sources
            list(self._worker.map(_narrow, [task], watch.reader_timeout_seconds, check_stopping))

    def _why_away(self) -> str | None:
        """Until an output has been seen there, as after an upgrade, its usual volume may be the wrong one."""
        path = self._folder.path
        if self._catalogue.read(outputs.was_ever_read, str(path)):
            return self._folder.why_away(self._worker)
        return absence.why_away(self._worker, path, self._config.watch.hang_seconds)

    def _note(self, output: Output, seen: _Seen | OSError | Lost) -> str | None:
        if not isinstance(seen, _Seen):
            reason = f"the reader {seen.reason}" if isinstance(seen, Lost) else os.strerror(seen.errno or 0)
            return f"{output.path} cannot be read: {reason}"
        if seen.state is OutputState.INTACT:
            self._catalogue.write(outputs.found_intact, output, seen.first, datetime.now(UTC))
            return None
        after = self._decide(output, partial(rules.lost, state=seen.state, problem=seen.problem))
        if not after or (seen.state is OutputState.GONE and after.output.layout is Layout.SUPERSEDED):
            return None
        fate = "will be made again" if after.source else "is not made again"
        return f"{output.path} is {seen.state}, and {fate}: {seen.problem}"

    def _decide(self, output: Output, rule: Callable[..., rules.Decision]) -> rules.Decision | None:
        context = Context(datetime.now(UTC), self._config)
        return self._catalogue.write(outputs.decide, output, partial(rule, context=context), context.now)


class OutputScrub(Service):
    vital = False

    def __init__(
        self, catalogue: Catalogue, config: Config, root_ids: Collection[int], ingesting: Callable[[], bool]
    ) -> None:
        super().__init__("scrub of the outputs")
        self._interval, self._worker = timedelta(config.scrub.interval_days), Worker(nice=10)
        consumed = Throttle(config.scrub.mb_per_second, ingesting).consumed
        self._scrubber = OutputScrubber(catalogue, config, root_ids, self._worker, consumed)

    def step(self) -> float:
        for problem in filter(None, self._scrubber.run(datetime.now(UTC) - self._interval)):
            log.warning("an output is not intact", reason=problem)
        self._worker.close()
        return min(_ROUND_SECONDS, max(1, self._interval.total_seconds()))

    def close(self) -> None:
        self._worker.close()
