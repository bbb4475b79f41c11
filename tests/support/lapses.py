"""Time lapses, and following one without a daemon."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np

from ingestd import config
from ingestd.catalogue.store.readings import Lane
from ingestd.catalogue.store.roots import Claimed
from ingestd.fixity.full_read import FullRead
from ingestd.fixity.scrub import Scrubber
from ingestd.ingest import recorder, tasks
from ingestd.lifecycle.content.looks import Look
from ingestd.model import Disk
from ingestd.samples.luxendo import Run
from ingestd.samples.pictures import noise
from ingestd.system.workers import Worker

HOUR, ROOMY = timedelta(hours=1), Disk(10**12, 10**13)


def lit(level, shape=(4, 32, 48)):
    """Dark noise, with every tenth column that much brighter."""
    return noise(shape) + np.uint16(level) * (np.arange(shape[-1]) % 10 == 0)


def lapse(folder, level=lambda time: 3000, **options):
    return Run(folder, ("0",), picture=lambda time, *_: lit(level(time)), **options)


class Follower:
    """The daemon's steps, on a clock of our own."""

    def __init__(self, site, monkeypatch, **watch):
        site.configure(watch={"grace_seconds": 600, **watch})
        site.scan()
        self.site, self.now, loaded = site, datetime.now(UTC), config.load(site.config)
        self.recorders = [
            recorder.RootRecorder(site.catalogue, Claimed(id, root), loaded)
            for id, root in enumerate(loaded.roots, 1)
        ]
        self._looks = {}
        monkeypatch.setattr(recorder, "datetime", type("Clock", (datetime,), {"now": lambda zone: self.now}))

    def look(self, name="run", format="luxendo", root=0, disk=ROOMY, waiting="more may come"):
        records = self.recorders[root]
        outcome = tasks.look(records.task(name, format, True), lambda: None)
        look = self._looks[records, name] = Look.of(outcome.listing, outcome.inspection, waiting, disk)
        records.record([look])

    def read_early(self, root=0):
        """The scrub's read of the images that have settled."""
        records = self.recorders[root]
        with closing(Worker()) as worker:
            full_read = FullRead(records.catalogue, records.config, worker)
            Scrubber(records.catalogue, Lane(records.id), full_read).follow_growth()

    def wait(self, time):
        self.now += time
        for records in self.recorders:
            records.settle_sought()
            records.check_runs()
            for known in records.check_runs():  # which finds nothing new that has settled
                look = self._looks[records, known.path]
                records.record([look._replace(partial=look.waiting_for is not None)])
            records.check_runs()
        return self.site.alerts()

    def follow(self, made, times, step=HOUR, **options):
        for number in times:
            made.write_time_point(number)
            self.look(**options)
            self.wait(step)
        return self.site.alerts()

    def lapse(self, *arguments, age=timedelta(), planned=96):
        return lapse(
            self.site.root / "run", *arguments, interval_s=3600, planned=planned, started=self.now - age
        )

    def reason(self):
        return str(self.site.value("SELECT details FROM alerts"))
