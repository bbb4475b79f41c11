"""The commands with which a person looks after the service."""

from __future__ import annotations

import os
import shutil
import threading
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ingestd.cli import output
from ingestd.cli.options import ConfigFile, Db, Output, catalogue, root_named, settings
from ingestd.errors import Refusal
from ingestd.text import human_size

if TYPE_CHECKING:
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.lifecycle.facts import Copy, Experiment


def _meant(opened: Catalogue, name: str, may_be_none: bool) -> tuple[list[Experiment], str | None, bool]:
    """The experiments that `name` means, the path inside one, and whether `name` is a folder around them."""
    from ingestd.catalogue.read import naming

    try:
        known, inside = opened.read(naming.resolve, name)
    except naming.Unknown:
        if (below := opened.read(naming.with_incidents_below, name)) or may_be_none:
            return below, None, True
        raise Refusal(
            f"{name} is not in the catalogue, and is no folder in which something is wrong"
        ) from None
    return [known], inside, False


def ack(
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH...", help="Experiments or folders: a path, ROOT/PATH, or an id."),
    ],
    note: Annotated[str | None, typer.Option(help="Why; it goes into the history.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Count it as a problem again.")] = False,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Silence a known case until it changes."""
    from ingestd.catalogue.read import naming
    from ingestd.catalogue.store import incidents
    from ingestd.decide import rulings

    with catalogue(settings(config, db)) as opened:
        for path in paths:
            now, files = datetime.now(UTC), list[str]()
            for root, below in opened.read(naming.places, path, also_around=True):
                own = opened.write(incidents.acknowledge_files, root.id, below, None if undo else now, note)
                files += (f"{root.name}/{one}" for one in own)
            for file in files:
                output.line(f"{file} {'needs attention again' if undo else 'is acknowledged'}.")
            named, _, is_a_folder = _meant(opened, path, bool(files))
            ids = [known.id for known in named]
            if undo:
                copies = opened.write(rulings.undo_acknowledgement, ids, is_a_folder, now)
            else:
                copies = opened.write(rulings.acknowledge, ids, is_a_folder, note, now)
            if not (copies or files):
                raise Refusal(f"nothing in {path} is {'acknowledged' if undo else 'left to acknowledge'}")
            for copy in copies:
                output.line(f"{copy.root.name}/{copy.experiment.path} {_answer(copy, undo)}.")


def _answer(copy: Copy, undo: bool) -> str:
    from ingestd.lifecycle.telling.incidents import DAMAGE

    kinds = sorted(incident.kind.value for incident in copy.open_incidents if incident.kind in DAMAGE)
    if state := next(iter(kinds), copy.experiment.excuse and copy.experiment.verdict):
        return f"counts as {state} again" if undo else f"is acknowledged as {state}, until that changes"
    return "shows its warnings again" if undo else "has its warnings acknowledged"


def accept(
    paths: Annotated[
        list[str], typer.Argument(metavar="PATH...", help="Experiments, files in them, or folders.")
    ],
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Take a file's new bytes as the right ones. Its earlier checksums stay on record."""
    from ingestd.catalogue.read import naming
    from ingestd.catalogue.store import other_files as stored_others
    from ingestd.catalogue.store import roots
    from ingestd.decide import other_files, rulings
    from ingestd.fixity.full_read import FullRead
    from ingestd.lifecycle.facts import Context, RootState
    from ingestd.system.workers import Worker

    chosen = settings(config, db)
    with catalogue(chosen) as opened, closing(Worker()) as worker:
        for path in paths:
            places = opened.read(naming.places, path, also_around=True)
            rotted = any(opened.read(stored_others.rotted, root.id, below) for root, below in places)
            named, inside, is_a_folder = _meant(opened, path, rotted)
            named = [known for known in named if not (is_a_folder and known.gone_at)]
            for known in named:
                if opened.read(roots.get, known.root_id).state is RootState.ONLINE and not known.gone_at:
                    read = FullRead(opened, chosen, worker).of(known.id, before=None)
                    if read and read.error:
                        raise Refusal(f"{path} cannot be read: {read.error}")
            ids, context = [known.id for known in named], Context(datetime.now(UTC), chosen)
            if not (accepted := opened.write(rulings.accept, ids, inside, context)) and not rotted:
                raise Refusal(f"no checksum of {path} is in question, so there is nothing to accept")
            for copy, file in accepted:
                name = f"{copy.folder}/{file.path}" if is_a_folder else file.path
                output.line(f"{name} is accepted, with the SHA-256 {file.sha256}.")
            for root, below in places if rotted else ():
                for one in opened.write(other_files.accept, root.id, below, context.now):
                    output.line(
                        f"{root.path}/{one.path} is accepted, with the SHA-256 {one.row.found_sha256}."
                    )


def confirm(
    root: Annotated[str, typer.Argument(metavar="ROOT")], config: ConfigFile = None, db: Db = None
) -> None:
    """Confirm that what is gone from a root is truly gone, or retire one that has left the config.

    Given the output folder, confirm that it now lies on another disk.
    """
    from ingestd.catalogue.store import outputs
    from ingestd.config import origin
    from ingestd.decide import absences
    from ingestd.findings import some
    from ingestd.lifecycle.facts import Context, RootState
    from ingestd.lifecycle.roots import HANGS
    from ingestd.system import mounts
    from ingestd.watch.health import glance

    chosen = settings(config, db)
    with catalogue(chosen) as opened:
        folder = chosen.convert.output and mounts.resolve(chosen.convert.output)[0]
        if folder and Path(root).absolute() in (folder, chosen.convert.output):
            opened.write(outputs.set_usual_volume, str(folder), None)
            output.line(f"Where {folder} lies now is its usual place.")
            return
        named = root_named(opened, root)
        listed = any(
            one.name == named.name or str(mounts.resolve(one.path)[0]) == named.path for one in chosen.roots
        )
        unlisted_in = origin(config) if chosen.roots and not listed else None
        sight = named.state is RootState.OFFLINE and named.reason != HANGS and glance(Path(named.path)).sight
        is_filled = bool(sight and sight.volume and not sight.empty)
        after, count, lost = opened.write(
            absences.confirm, named.id, unlisted_in, Context(datetime.now(UTC), chosen), is_filled
        )
    output.line(f"{count:,} experiments are marked missing. Any that comes back is checked again.")
    if lost:
        output.line(f"No whole copy is known of {len(lost):,} of them: {some(sorted(lost), shown=10)}")
    if is_filled and after.state is RootState.OFFLINE:
        output.line(
            f"Where {after.name} lies now is its usual place. The next scan tells of all that it lacks."
        )
    if after.state is RootState.RETIRED:
        output.line(f"{after.name} is retired. Its rows and checksums stay.")


def scrub(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[ROOT]...", help="Names or paths [default: all].")
    ] = None,
    older_than: Annotated[
        float, typer.Option(min=0, max=36500, metavar="DAYS", help="Skip what was read more lately.")
    ] = 0,
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Read every byte, for its checksum and for damage. Exit 1 on damage."""
    from ingestd.catalogue.read import attention
    from ingestd.catalogue.store import readings, roots
    from ingestd.decide import receipts
    from ingestd.fixity.other_scrub import OtherScrubber
    from ingestd.fixity.output_scrub import OutputScrubber
    from ingestd.fixity.scrub import at_full_speed, complaint
    from ingestd.lifecycle import roots as root_rules
    from ingestd.lifecycle.content import evidence
    from ingestd.lifecycle.facts import Context, RootState
    from ingestd.model import State
    from ingestd.system.workers import Worker
    from ingestd.watch.health import glance

    chosen, now = settings(config, db), datetime.now(UTC)
    before, done, intact_files, failures = now - timedelta(days=older_than), 0, 0, []
    whole: dict[int, str] = {}
    counting = threading.Lock()
    with catalogue(chosen) as opened, output.progress("Scrubbing") as progress, closing(Worker()) as worker:
        watched = [
            root for root in opened.read(roots.all_of) if root.state in (RootState.ONLINE, RootState.OFFLINE)
        ]
        wanted = [root_named(opened, name) for name in names] if names else watched
        schedule = readings.Schedule(now, before, now)
        total = sum(opened.read(readings.bytes_due, root.id, schedule) for root in wanted)

        def consumed(size: int) -> None:
            nonlocal done
            with counting:
                progress(done := done + size, max(total, done))

        for root in wanted:
            if root.state is not RootState.ONLINE or root_rules.problem(
                root, glance(Path(root.path)).sight, False
            ):
                state = RootState.OFFLINE if root.state is RootState.ONLINE else root.state
                failures.append(f"{root.name}: is {state}, and was left out")
                continue
            receipts.redeem_all(opened, root.id, Context(now, chosen))
            for read in at_full_speed(opened, chosen, root.id, schedule, consumed, worker):
                problem = complaint(read)
                failures += [f"{root.name}/{read.copy.experiment.path}: {problem}"] if problem else []
                if not problem and read.copy.experiment.verdict is not State.BROKEN:
                    whole[read.copy.id] = f"{root.name}/{read.copy.experiment.path}"
            others = OtherScrubber(opened, chosen, root.id, worker, consumed)
            failures += (f"{root.name}/{problem}" for problem in others.run(schedule))
            intact_files += others.intact
        for id in opened.read(readings.with_finding, evidence.DIFFER).intersection(whole):
            failures.append(f"{whole.pop(id)}: other bytes than a twin has")  # which was read later
        ids, made = [root.id for root in wanted], []
        troubled = opened.read(attention.troubled, [root.name for root in wanted])
        if chosen.convert.output:
            made = list(OutputScrubber(opened, chosen, ids, worker, consumed).run(before))
            failures += filter(None, made)
    for failure in failures:
        output.line(failure)
    output.line(f"{len(whole):,} experiments intact, {len(failures):,} problems; {human_size(done)} read.")
    if intact_files:
        output.line(f"{intact_files:,} other files intact.")
    if troubled:
        output.line(f"Broken, suspect or missing: {troubled:,}. `ingestd status` says what to do.")
    if made:
        output.line(f"{made.count(None):,} outputs in order.")
    raise typer.Exit(bool(failures))


def test_alerts(config: ConfigFile = None, db: Db = None) -> None:
    """Send a message to each URL. Exit 1 if one does not take it."""
    from ingestd.alerts.messages import Message
    from ingestd.alerts.recipients import each_of, recipients

    if not (targets := recipients(settings(config, db))):
        raise Refusal("alerts.urls: is empty, so nobody would be alerted; add an Apprise URL")
    message = Message("success", "ingestd: test", f"Alerts from {os.uname().nodename} reach you here.")
    errors = {target.name: target.send(message) for target in each_of(targets)}
    for name, error in errors.items():
        output.line(f"{'failed' if error else 'ok':8}", name, f": {error}" if error else "")
    raise typer.Exit(any(errors.values()))


def check_config(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", readable=False)] = None,
    config: ConfigFile = None,
    db: Db = None,
    out: Output = None,
) -> None:
    """Check the settings against this machine, and change nothing."""
    from ingestd.alerts.recipients import each_of, recipients
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.ingest import leases
    from ingestd.lifecycle.roots import distrusted
    from ingestd.system import mounts

    chosen = settings(file or config, db, None, out)
    targets = recipients(chosen)
    with closing(Catalogue(chosen.catalogue.url)) as unopened:
        unopened.check_place()
        chosen, absent = leases.resolved(chosen, unopened)
    if absent:
        raise leases.absent_root(chosen, absent[0])
    converts_here = chosen.convert.output and chosen.convert.workers and chosen.convert.executor == "local"
    for index, rule in enumerate(chosen.convert.rules if converts_here else ()):
        if rule.command and not shutil.which(rule.command[0]):
            raise Refusal(f"convert.rules[{index}].command: {rule.command[0]} is not on the PATH; install it")
    output.line(f"catalogue  {unopened}")
    for root in chosen.roots:
        output.line(f"root       {root.name or root.path.name}: {root.path}", " (storage)" * root.storage)
        if place := chosen.destination(root):
            output.line(f"           `ingestd copy` copies it to {place[0].path / place[1]}.")
        if not root.trust_mount and (reason := mounts.distrust(root.path)):
            output.line(f"           It {distrusted(reason)}.")
    if not chosen.roots:
        output.line("root       none, so nothing is watched; add [[roots]], unless this host only converts")
    output.line(f"output     {chosen.convert.output or 'none, so jobs are queued and wait'}")
    output.line(
        f"alerts     {', '.join(target.name for target in each_of(targets)) or 'none, so nobody is told'}"
    )
    output.line(f"web page   {chosen.web.url or 'off'}")
    output.line("The settings are valid.")


def upgrade(config: ConfigFile = None, db: Db = None) -> None:
    """Create the catalogue, or bring it up to this release."""
    from ingestd.catalogue.db import schema

    with catalogue(settings(config, db), create=True) as opened:
        output.line(f"{opened} has schema {schema.HEAD}, the current one.")


def copy(
    url: Annotated[str, typer.Argument(metavar="URL", help="An empty database, or a new SQLite file.")],
    config: ConfigFile = None,
    db: Db = None,
) -> None:
    """Copy the whole catalogue to another database, and compare the two."""
    from ingestd.catalogue.db import transfer
    from ingestd.catalogue.db.database import Catalogue
    from ingestd.catalogue.store import roots
    from ingestd.system import mounts

    if not url:
        raise Refusal("the URL is empty; name the database to copy to")
    chosen = settings(config, db)
    with catalogue(chosen) as source, closing(Catalogue(settings(config, url).catalogue.url)) as target:
        known = (Path(root.path) for root in source.read(roots.all_of))
        for folder in (*(root.path for root in chosen.roots), *known):
            if target.file and mounts.resolve(target.file)[0].is_relative_to(mounts.resolve(folder)[0]):
                raise Refusal(f"{target} lies in the root {folder}, where nothing is written; name another")
        with output.progress("Copying") as progress:
            copied = transfer.copy(source, target, progress)
    rows = copied.rows
    output.line(
        f"{target} now equals {source}: {rows['experiments']:,} experiments, "
        f"{rows['checksums']:,} checksums, {sum(rows.values()):,} rows in all."
    )
    if copied.left_behind:
        output.line(f"These are not ingestd's, and were not copied: {', '.join(copied.left_behind)}.")
    output.line("To use it, set catalogue.url to it on every host, and start ingestd.")


def demo(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="An empty folder [default: a temporary one].")
    ] = None,
    serve: Annotated[
        bool | None, typer.Option(help="Keep the page up until Ctrl-C [default: on a terminal].")
    ] = None,
) -> None:
    """Run the daemon on small synthetic experiments, whole and damaged."""
    from ingestd.cli.demo import run_demo

    run_demo(folder, os.isatty(0) and os.isatty(1) if serve is None else serve)
