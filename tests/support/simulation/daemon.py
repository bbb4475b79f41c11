"""The daemon's services, taken one step at a time, with the world's disks and clock in place of real ones."""

import json
import os
import sqlite3
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

from sqlalchemy import event

from ingestd.catalogue.db import database
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import kept, queue, roots
from ingestd.config import Config
from ingestd.convert import sharing, staging
from ingestd.convert.request import Request
from ingestd.decide import rulings
from ingestd.fixity import file_proof, files, full_read, inventory, proof, scrub
from ingestd.ingest import recorder
from ingestd.jobs import conversions
from ingestd.jobs.tasks import Result
from ingestd.lifecycle.content import settling
from ingestd.lifecycle.content.looks import Look
from ingestd.lifecycle.custody import wiping
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.work import jobs
from ingestd.model import Sighting
from ingestd.system import mounts
from tests.support.simulation.world import PC, ROOTS, content

GRACE = timedelta(minutes=10)


class Died(BaseException):
    pass


class Beginning:
    """A daemon's state after its first work, which is the same in each run, and half of a short one."""

    def __init__(self, daemon):
        self._now, self._checksums, self._stores = daemon.world.now, {*daemon.checksums}, {**daemon.stores}
        self._files = {file: file.read_bytes() for file in daemon.output.rglob("zarr.json")}
        self._links = {link: link.readlink() for link in daemon.output.rglob("*") if link.is_symlink()}
        self._catalogue = daemon.db.serialize()

    def restore(self, daemon):
        daemon.world.now, daemon.checksums, daemon.stores = self._now, {*self._checksums}, {**self._stores}
        for path in (*self._files, *self._links):
            path.parent.mkdir(parents=True, exist_ok=True)
        for file, data in self._files.items():
            file.write_bytes(data)
        for link, target in self._links.items():
            link.symlink_to(target)
        (kept := daemon.output.with_name("beginning.db")).write_bytes(self._catalogue)
        with closing(sqlite3.connect(kept)) as source:
            source.backup(daemon.db)


class Daemon(ExitStack):
    def __init__(self, world, folder, pc_sleeps=False):
        super().__init__()
        self.world, self.output = world, folder / "out"
        self.config = Config.checked(
            {
                "roots": [
                    {"path": f"/{name}", "storage": name != PC, "sleeps": pc_sleeps and name == PC}
                    for name in ROOTS
                ]
            }
        )
        self.catalogue = self.enter_context(closing(Catalogue(f"sqlite:///{folder}/catalogue.db")))
        event.listen(self.catalogue.engine, "connect", self._prepare)
        self.db = self.enter_context(closing(sqlite3.connect(self.catalogue.file)))
        self._prepare(self.db)
        self.checksums = set()  # all that a full read has taken, and lived to store
        self.stores = {}  # by path: the content that went in
        self._unsaved, self._files_to_live = [], None
        self._replace_the_outside()
        self.start()

    def _prepare(self, connection, _record=None):
        def at(days):
            return f"{self.world.clock() + timedelta(days):%Y-%m-%d %H:%M:%S.%f}"

        connection.execute("PRAGMA synchronous = OFF")
        connection.create_function("datetime", 2, lambda now, shift: at(int(shift.split()[0])))
        connection.create_function("strftime", 2, lambda layout, now: at(0))

    def _replace_the_outside(self):
        world = self.world

        class Clock(datetime):
            now = staticmethod(lambda zone: world.clock())

        def in_a_worker(function, items, *_):
            if isinstance(function, partial):  # a proof of single files, given the root
                stand_in = world.entry if function.func is file_proof.entry_now else world.checksum
                return [stand_in(*function.args, item) for item in items]
            if function.__name__ == "read":
                return (function(item, None) for item in items)
            if function is inventory.take:
                return [world.inventory(item.tree.path.name, item.path, item.hashed) for item in items]
            return [world.sight(path.name) for path in items]

        def sweep(reader, wanted, tick):
            return self._sweep(
                os.path.normpath(f"{reader._root}/{reader._listing.folder}/{wanted.stat.path}")
            )

        self._worker = SimpleNamespace(map=in_a_worker, close=lambda: None)
        self._full_read = full_read.FullRead(self.catalogue, self.config, self._worker)
        for module, name, stand_in in (
            *((module, "datetime", Clock) for module in (database, full_read, proof, recorder, scrub)),
            (files, "os", SimpleNamespace(stat=world.stat, path=os.path)),
            (full_read, "_SAVE_SECONDS", 1e9),
            (files.Files, "sweep", sweep),
            (kept, "with_holders", self._with_holders),
            (proof, "Worker", lambda: self._worker),
            (mounts, "resolve", lambda path: (path, True)),
            (recorder, "structlog", SimpleNamespace(get_logger=_Silence)),
        ):
            self.enter_context(patch.object(module, name, stand_in))

    def _with_holders(self, db, ids, roots, now, twins_will_do=None, load=kept.with_holders):
        self._loaded = load(db, ids, roots, now)
        return self._loaded

    def _sweep(self, path):
        if self._files_to_live is not None:
            self._files_to_live -= 1
            if self._files_to_live < 0:
                raise Died
        self._unsaved.append(node := self.world.read(path))
        return node.bytes.sha256, ()

    def _saved(self, stored=True):
        for node in self._unsaved if stored else ():
            self.checksums.add(node.bytes.sha256)
            node.unseen = None
        self._unsaved = []

    def sql(self, query, *values):
        return self.db.execute(query, values).fetchall()

    def start(self):
        """With nothing in memory."""
        claimed = self.catalogue.write(roots.claim, self.config.roots)
        self.recorders = {
            root.settings.name: recorder.RootRecorder(self.catalogue, root, self.config) for root in claimed
        }
        self._online_as = {}
        self._gone = {name: set() for name in ROOTS}
        for (id,) in self.sql("SELECT id FROM jobs WHERE state = 'running'"):
            self._finish(id, jobs.Ending(error="its worker died", lost=True))

    def _is_online(self, root):
        """A root that holds data and looks as it did is still online, and asking would only take time."""
        sight = self.world.sight(root)
        if sight.empty or self._online_as.get(root) != sight:
            self._online_as[root] = self.recorders[root].problem(sight, "poll") is None and sight
        return bool(self._online_as[root])

    def notice(self, root):
        """A full scan."""
        if not self._is_online(root):
            return
        records, there = self.recorders[root], self.world.disks[root].visible
        known = records.expected()
        seen = [Sighting.of(self.world.listing(root, path)) for path in there]
        records.note_arriving([one for one in seen if known.get(one.path) != one.stamp])
        self._gone[root] = known.keys() - there
        if absent := sorted(path for path in self._gone[root] if known[path] is not None):
            records.note_absent(absent)
        records.note_scanned(())

    def judge(self, root):
        """Look at what is arriving. Return whether any of it must wait."""
        records, looks = self.recorders[root], []
        for item in records.undecided() if self._is_online(root) else ():
            if item.path in self.world.disks[root].visible:
                listing, found = self.world.listing(root, item.path), self.world.inspect(root, item.path)
                quiet_s = (self.world.clock() - item.changed_at).total_seconds()
                patience = settling.patience(found, (), abs(quiet_s), 0, self.config.watch)
                looks += [Look.of(listing, found, patience.waiting_for)] * (listing.stamp == item.stamp)
        if looks:
            self._gone[root].update(records.record(looks).displaced)
        return any(look.waiting_for for look in looks)

    def settle_absences(self, root, patient=True):
        """Unless `patient`, all roots have just been searched, as at the end of `ingestd scan`."""
        if self._is_online(root):
            records, empty = self.recorders[root], self.world.sight(root).empty
            with patch.object(records, "_at_once", not patient):
                self._gone[root] = set(records.settle_absent(sorted(self._gone[root]), (), empty))
                records.settle_sought()

    def read_early(self, root):
        """The images of growing runs."""
        if self._is_online(root):
            scrub.Scrubber(
                self.catalogue, scrub.Lane(self.recorders[root].id), self._full_read
            ).follow_growth()
            self._saved_what_is_stored()

    def _saved_what_is_stored(self):
        stored = {found for (found,) in self.sql("SELECT sha256 FROM checksums")} if self._unsaved else ()
        self._unsaved = [node for node in self._unsaved if node.bytes.sha256 in stored]
        self._saved()

    def scrub(self, root, everything=False):
        now, scrubber = (
            self.world.clock(),
            scrub.Scrubber(self.catalogue, scrub.Lane(self.recorders[root].id), self._full_read),
        )
        schedule = scrub.Schedule(now, now if everything else now - timedelta(30), now)
        for read in scrubber.run(schedule) if self._is_online(root) else ():
            self._saved(not (read.changed or read.error))

    def work(self):
        """One job. Return whether there was one."""
        if not self.catalogue.read(queue.has_work, queue.Scope()):
            return False
        for root in ROOTS:
            self._is_online(root)
        if (assigned := self.catalogue.write(queue.claim, queue.Scope(), 60)) is None:
            return False
        id, job, known, root = assigned
        wanted = staging.destination(self.output, root.name, known.path, job.makes)
        request = Request(
            None,
            known.path,
            known.format,
            known.is_folder,
            known.signature,
            wanted,
            "",
            None,
            job.version,
            numbered=True,
        )
        read = self._full_read.of(known.id, before=None)
        ready = conversions.prepare(self.catalogue, self.output, assigned, request, read)
        self._saved(not (isinstance(ready, Result) and ready.error))
        if isinstance(ready, Request):
            ready = Result(self._convert(ready, root.name))
        if ready:
            self._finish(id, jobs.Ending(ready.output and str(ready.output), ready.error))
        return True

    def _convert(self, request, root):
        store = sharing.choose(request)
        store.mkdir(parents=True)
        provenance = {"identity": request.identity, "content": request.content_key}
        (store / "zarr.json").write_text(json.dumps({"attributes": {"ingestd": provenance}}))
        nodes = self.world.disks[root].visible[request.path]
        # Rot since the checksum goes into a store unseen.
        self.stores[store] = {part: nodes[part].unseen or held for part, held in content(nodes).items()}
        return store

    def _finish(self, id, ending):
        self.catalogue.write(
            queue.finish, id, ending, "", self.config.convert.model_copy(update={"max_attempts": 1000})
        )

    def die(self, during, files_to_live):
        self._files_to_live = files_to_live
        try:
            during()
        except Died:
            self._saved(False)
        self._files_to_live = None
        self.start()

    def catch_up(self, rescrub=False, converts=True):
        for root in ROOTS:
            self.notice(root)
        if any([self.judge(root) for root in ROOTS]):  # noqa: C419 - each root must be judged
            self.world.now += GRACE
            for root in ROOTS:
                self.judge(root)
        for root in ROOTS:
            self.settle_absences(root, patient=False)
        for root in ROOTS:
            self.scrub(root, rescrub)
        for root in ROOTS:
            if self.sql("SELECT 1 FROM experiments WHERE read_soon AND gone_at IS NULL"):
                self.scrub(root)  # a debt may have called for another read
            if self.sql("SELECT 1 FROM runs WHERE check_at IS NOT NULL"):
                self.recorders[root].check_copies()
        while converts and self.work():
            pass

    # What people ask and tell it

    def safe(self, verify=False):
        ids, self._loaded = self.catalogue.read(kept.deletable, None), []
        proofs = proof.Prover(self.catalogue, self.config, verify).prove(ids, lambda done, total: None)
        self._saved_what_is_stored()
        assert all(one.kept or one.reason for one in proofs)
        return [one.copy.experiment.path for one in proofs if one.kept]

    def safe_by_last_scan(self):
        """From what the last `safe` has loaded, but with the roots as they are stored."""
        now, stored = self.world.clock(), {root.id: root for root in self.catalogue.read(roots.all_of)}
        groups = [
            [one._replace(root=stored[one.root.id]) for one in (copy, *others) if not one.is_a_stand_in]
            for copy, others in self._loaded
        ]
        return {
            copy.experiment.path for copy, *others in groups if wiping.by_last_scan(copy, others, now).keepers
        }

    def row(self, place, columns):
        query = f"SELECT {columns} FROM experiments e JOIN roots r ON r.id = root_id "
        query += "WHERE r.name = ? AND e.path = ?"
        return next(iter(self.sql(query, *place)), None)

    def codes(self, place):
        query = "SELECT code FROM findings WHERE experiment_id = ? AND resolved_at IS NULL"
        return {code for (code,) in self.sql(query, *self.row(place, "e.id"))}

    def accept(self, place):
        self.catalogue.write(
            rulings.accept, self.row(place, "e.id"), None, Context(self.world.clock(), self.config)
        )

    def acknowledge(self, place):
        self.catalogue.write(rulings.acknowledge, self.row(place, "e.id"), False, None, self.world.clock())


class _Silence:
    def __getattr__(self, name):
        return lambda *args, **options: self
