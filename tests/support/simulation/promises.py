"""What must hold after every step of the simulation, against its own record of the truth."""

import json
import shutil
import tempfile
from collections import Counter
from pathlib import Path
from uuid import uuid4

from hypothesis.stateful import RuleBasedStateMachine, invariant

from ingestd.model import digest
from tests.support import quick
from tests.support.simulation.daemon import Daemon
from tests.support.simulation.world import (
    BACKUP,
    LONE,
    NAS,
    PC,
    PLANNED,
    World,
    acquisition,
    time_point,
)

_NAME = f"ingestd-simulation-{uuid4()}"
TALLY = Counter()  # over all runs
BAD_NEWS = "('broken', 'suspect', 'missing', 'held', 'job_failed', 'scrub_failed')"


class Simulation(RuleBasedStateMachine):
    """A world and its daemon, in which nothing happens yet."""

    def __init__(self, pc_sleeps=False):
        super().__init__()
        # One name for all runs of this process, so that the paths in a `Beginning` hold.
        self.folder = Path(quick.memory_or_disk() or tempfile.gettempdir(), _NAME)
        self.folder.mkdir()
        (self.folder / "catalogue.db").write_bytes(quick.empty_catalogue())
        self.world = World()
        self.daemon = Daemon(self.world, self.folder, pc_sleeps)
        self.up_to_date, self.listed, self._checked = False, [], None

    def teardown(self):
        self.daemon.close()
        shutil.rmtree(self.folder)

    def has_changed(self):
        """Since this was last asked, which is once a step."""
        TALLY["steps"] += 1
        state = repr(self.world.disks), f"{self.world.now:%F %H:%M}", self.daemon.sql("PRAGMA data_version")
        was, self._checked = self._checked, state
        return state != was

    def no_false_safe(self):
        self.listed = self.daemon.safe()
        self.are_safe(self.listed, trusting=True)
        in_view = {path for (path,) in self.daemon.sql("SELECT path FROM safe_to_delete")}
        assert in_view == self.daemon.safe_by_last_scan()
        assert not self.up_to_date or in_view <= set(self.listed)

    def no_checksum_is_forgotten(self):
        assert self.daemon.checksums <= {
            found for (found,) in self.daemon.sql("SELECT sha256 FROM checksums")
        }


class Promises(Simulation):
    """What must hold of whole experiments that are copied, moved, damaged and wiped."""

    def __init__(self, pc_sleeps=False):
        super().__init__(pc_sleeps)
        self.harms = Counter()  # by acquisition: the alerts that it may have had
        self.was_on_storage = set()

    def _alerts(self, number):
        """Of bad news about an acquisition, the oldest first."""
        marks = [digest((number, part)) for part in (LONE, *map(time_point, range(PLANNED)))]
        listed = ", ".join(map(str, marks))
        query = f"""SELECT a.kind, a.details FROM alerts a JOIN experiments e ON e.id = a.experiment_id
                    WHERE a.kind IN {BAD_NEWS} AND e.acquisition_id IN
                        (SELECT acquisition_id FROM marks WHERE mark IN ({listed})) ORDER BY a.id"""
        return [(kind, json.loads(details)) for kind, details in self.daemon.sql(query)]

    def _each_loss_is_told(self):
        on_storage = {acquisition(self.world.at(place)) for place in self.world.places(NAS, BACKUP)}
        held = self.daemon.sql("SELECT 1 FROM alerts WHERE kind = 'held'")
        for number in self.was_on_storage - on_storage:
            assert held or self._alerts(number), f"{number} has left storage in silence"
        self.was_on_storage = on_storage
        for place in self.world.places():
            nodes, (state,) = self.world.at(place), self.daemon.row(place, "e.state")
            assert state == "broken" or not any(node.bytes.cut for node in nodes.values())
            assert state == "ok" or self._alerts(acquisition(nodes)), f"{place} is {state} in silence"
        unconverted = """SELECT path FROM experiments e WHERE state = 'ok' AND gone_at IS NULL AND NOT EXISTS
            (SELECT 1 FROM jobs j WHERE experiment_id = e.id AND j.version = e.version
             AND j.state IN ('done', 'queued'))"""
        assert self.daemon.sql(unconverted) == []

    def are_safe(self, paths, trusting):
        """If `trusting`, rot that has moved no time, and that nothing has read yet, does not count."""

        def is_kept(node, copy):
            may_rot = trusting and copy.bytes.acquisition == node.bytes.acquisition
            is_same = copy.bytes == node.bytes or (may_rot and (copy.unseen or node.unseen))
            return is_same and copy.inode != node.inode

        disks = self.world.disks
        for path in paths:
            nodes = disks[PC].experiments[path]
            assert disks[PC].reachable and disks[PC].mounted
            assert not self.world.is_running(nodes) and not any(node.bytes.cut for node in nodes.values())
            there = [root for root in (NAS, BACKUP) if disks[root].reachable and disks[root].mounted]
            copies = [self.world.at(place) for place in self.world.places(*there)] if there else []
            for part, node in nodes.items():
                assert any(part in copy and is_kept(node, copy[part]) for copy in copies), (path, part)
        TALLY["safe answers"] += len(paths)

    @invariant()
    def every_promise_holds(self):
        if self.has_changed():
            self.no_false_safe()
            self.no_checksum_is_forgotten()
            self.one_store_for_each_content()
            self.no_more_alerts_than_harms()

    def one_store_for_each_content(self):
        made = Counter(frozenset(held.items()) for held in self.daemon.stores.values())
        assert max(made.values(), default=0) <= 1

    def no_more_alerts_than_harms(self):
        ((total,),) = self.daemon.sql(
            f"SELECT count(*) FROM alerts WHERE kind IN {BAD_NEWS} AND kind <> 'held'"
        )
        told = {number: len(self._alerts(number)) for number, harms in self.harms.items() if harms}
        assert all(count <= self.harms[number] for number, count in told.items())
        assert total == sum(told.values()), "honest work has raised an alert"
