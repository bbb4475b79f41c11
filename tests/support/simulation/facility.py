"""What people do, and what must follow.

The daemon lags behind them by any number of steps. Whatever the lag, the invariants hold, and an acquisition
has no more alerts than harms. Where the daemon was up to date and then catches up at once, the outcome of
a deed on a so far unharmed acquisition must be exactly the one in the decision table.
"""

import os
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

from hypothesis import strategies as st
from hypothesis.stateful import RULE_MARKER, initialize, rule

from ingestd.errors import Refusal
from tests.support.simulation.daemon import Beginning
from tests.support.simulation.promises import TALLY, Promises
from tests.support.simulation.world import (
    BACKUP,
    HIDDEN,
    LONE,
    MAIN,
    NAS,
    PC,
    ROOTS,
    VIEWER,
    Bytes,
    acquisition,
    content,
    images,
)

MOST_PLACES = 9

any_of = st.integers(0, 59)
a_root = st.sampled_from(ROOTS)
promptly = st.sampled_from([True, True, False])


def pick(items, number):
    return items[number % len(items)] if items else None


class Facility(Promises):
    def __init__(self, beginnings=None, pc_sleeps=False):
        """Runs that are given the same list share their first work."""
        super().__init__(pc_sleeps)
        self._beginnings = [] if beginnings is None else beginnings

    @initialize()
    def some_mirrored_data(self):
        for is_run in (False, False, True):
            nodes = self.world.acquire(is_run)
            path = self._new_name(nodes)
            self.world.disks[PC].experiments[path] = nodes
            self._copy((PC, path), NAS)
        if self._beginnings:
            self._beginnings[0].restore(self.daemon)
            self._take_stock()
        else:
            self.catch_up()
            self._beginnings.append(Beginning(self.daemon))

    # The record of the truth

    def _new_name(self, nodes, folder=""):
        return f"{folder}{next(self.world.numbers)}" + ".lsm" * (LONE in nodes)

    def _copies(self, number, *roots):
        return [place for place in self.world.places(*roots) if acquisition(self.world.at(place)) == number]

    def _equals(self, place, *roots):
        nodes = self.world.at(place)
        others = (other for other in self._copies(acquisition(nodes), *roots) if other != place)
        return [other for other in others if content(self.world.at(other)) == content(nodes)]

    def _all_there(self):
        return all(disk.reachable and disk.mounted for disk in self.world.disks.values())

    @contextmanager
    def deed(self, place, prompt, harms=0, rescrub=False):
        """Gives the outcome, once it is over. That is `exact` only if nothing else can have mixed in."""
        number, version = acquisition(self.world.at(place)), self.daemon.row(place, "version")
        exact = prompt and self.up_to_date and not self.harms[number]
        stores, alerts = len(self.daemon.stores), len(self._alerts(number))
        self.harms[number] += harms
        self.up_to_date = False
        yield (outcome := SimpleNamespace(exact=exact))
        if prompt:
            self.catch_up(rescrub)
        if exact:
            TALLY["exact outcomes"] += 1
            outcome.alerts, outcome.stores = self._alerts(number)[alerts:], len(self.daemon.stores) - stores
            now = self.daemon.row(place, "version")
            outcome.versions = now[0] - version[0] if now else None

    def _nothing_follows(self, outcome):
        assert not outcome.exact or (outcome.alerts, outcome.stores, outcome.versions or 0) == ([], 0, 0)

    def _one_alert(self, outcome, kind, whole_copies):
        if outcome.exact:
            assert [told for told, _ in outcome.alerts] == [kind]
            details = outcome.alerts[0][1]
            assert details["rescue"]["path"] in ([f"/{root}/{path}" for root, path in whole_copies] or [None])

    def _more_trouble(self, number):
        """Whatever is done to the copies of a harmed acquisition may be news of each."""
        self.harms[number] += bool(self.harms[number]) * (1 + len(self._copies(number)))

    # Honest work

    @rule(is_run=st.booleans(), prompt=promptly)
    def acquire(self, is_run, prompt):
        if len(self.world.places()) < MOST_PLACES:
            nodes = self.world.acquire(is_run)
            self.world.disks[PC].experiments[path := self._new_name(nodes)] = nodes
            up_to_date, self.up_to_date = self.up_to_date, False
            if prompt:
                self.catch_up()
                assert not up_to_date or self.daemon.row((PC, path), "e.state") == ("ok",)

    @rule(which=any_of, prompt=promptly)
    def take_a_time_point(self, which, prompt):
        if place := pick(
            [one for one in self.world.places(PC) if self.world.is_running(self.world.at(one))], which
        ):
            self._more_trouble(acquisition(self.world.at(place)))
            # A copy on storage that stays behind is told of, once the run has ended.
            behind = len(self._copies(acquisition(self.world.at(place)), NAS, BACKUP))
            with self.deed(place, prompt, harms=behind) as outcome:
                self.world.grow(self.world.at(place))
            assert not outcome.exact or (outcome.alerts, outcome.stores, outcome.versions) == ([], 1, 1)

    def _copy(self, source, root, keep_mtime=True, link=False):
        disk, nodes = self.world.disks[root], self.world.at(source)
        there = disk.visible.setdefault(source[1], {})
        for part, node in nodes.items():
            if part not in there or there[part].bytes != node.bytes:
                there[part] = node if link and part != MAIN else self.world.copy_of(node, keep_mtime)
                there[part].ctime = self.world.tick()

    def _can_mirror(self, source, root):
        nodes, there = self.world.at(source), self.world.disks[root].visible.get(source[1])
        if there is None:
            return (len(self.world.places()) < MOST_PLACES + 3 and MAIN in nodes) or LONE in nodes
        older = MAIN in nodes and MAIN in there and nodes[MAIN].bytes.version < there[MAIN].bytes.version
        return acquisition(there) == acquisition(nodes) and not older and (MAIN in nodes or LONE in nodes)

    @rule(
        which=any_of, root=st.sampled_from([NAS, NAS, BACKUP]), how=st.sampled_from("aaacl"), prompt=promptly
    )
    def mirror(self, which, root, how, prompt):
        """As `cp -a`, plain `cp` or `cp -l` would. It carries an edit over, which is no harm but is told."""
        sources = [
            one for one in self.world.places(PC if root == NAS else NAS) if self._can_mirror(one, root)
        ]
        there = self.world.disks[root].visible
        behind = [one for one in sources if content(there.get(one[1], {})) != content(self.world.at(one))]
        if (source := pick(behind or sources, which)) is None or not self.world.disks[root].reachable:
            return
        nodes, there = self.world.at(source), self.world.disks[root].visible.get(source[1], {})
        edits = any(there[part].bytes != nodes[part].bytes for part in images(nodes) if part in there)
        self._more_trouble(acquisition(nodes))
        with self.deed(source, prompt, harms=edits) as outcome:
            self._copy(source, root, keep_mtime=how != "c", link=how == "l" and not there)
        if not edits:
            self._nothing_follows(outcome)
        elif outcome.exact:
            assert [kind for kind, _ in outcome.alerts] == ["suspect"]
            assert self.daemon.codes((root, source[1])) == {"content_edited"}

    @rule(which=any_of, rename=st.booleans(), prompt=promptly)
    def move(self, which, rename, prompt):
        if place := pick(self.world.places(), which):
            nodes, known = self.world.at(place), self.daemon.row(place, "e.id")
            # With no look between them, new times and a new name leave nothing to know a file by.
            rename = rename and self.up_to_date
            path = (
                self._new_name(nodes)
                if rename
                else f"{next(self.world.numbers)}/{os.path.basename(place[1])}"
            )
            self._more_trouble(acquisition(nodes))
            with self.deed(place, prompt or rename) as outcome:
                experiments = self.world.disks[place[0]].experiments
                experiments[path] = experiments.pop(place[1])
                for node in nodes.values() if LONE in nodes else ():
                    node.ctime = self.world.tick()
            self._nothing_follows(outcome)
            assert not outcome.exact or self.daemon.row((place[0], path), "e.id") == known

    @rule(which=any_of, how=st.sampled_from(["touch", "chmod", "restore"]), prompt=promptly)
    def give_new_times(self, which, how, prompt):
        if place := pick(self.world.places(), which):
            with self.deed(place, prompt) as outcome:
                self._new_times(self.world.at(place), how)
            self._nothing_follows(outcome)

    def _new_times(self, nodes, how):
        for part, node in nodes.items():
            if how == "restore":
                nodes[part] = self.world.node(node.bytes, node.mtime + 1)
            else:
                node.ctime, node.mtime = self.world.tick(), node.mtime + (how == "touch") * 3600

    @rule(which=any_of, part=st.sampled_from([VIEWER, HIDDEN]), prompt=promptly)
    def save_a_file_beside(self, which, part, prompt):
        if place := pick([one for one in self.world.places() if MAIN in self.world.at(one)], which):
            nodes = self.world.at(place)
            with self.deed(place, prompt) as outcome:
                nodes[part] = self.world.node(Bytes(acquisition(nodes), part, next(self.world.numbers) % 3))
            self._nothing_follows(outcome)

    def _own_image(self, which, *roots):
        """A place, and an image in it that is not linked to another."""
        inodes = Counter(
            node.inode for place in self.world.places() for node in self.world.at(place).values()
        )
        found = [
            (place, self.world.at(place)[part])
            for place in self.world.places(*roots)
            for part in images(self.world.at(place))
        ]
        return pick([(place, node) for place, node in found if inodes[node.inode] == 1], which) or (
            None,
            None,
        )

    @rule(which=any_of, mirrored=st.booleans(), prompt=promptly)
    def edit_on_the_pc(self, which, mirrored, prompt):
        place, node = self._own_image(which, PC)
        if place and not self.harms[node.bytes.acquisition]:
            with self.deed(place, prompt) as outcome:
                self.world.write(node, version=next(self.world.numbers))
            assert not outcome.exact or (outcome.alerts, outcome.stores, outcome.versions) == ([], 1, 1)
            if mirrored:
                self.mirror(which, NAS, "a", prompt)

    @rule(which=any_of, slowly=st.booleans(), prompt=promptly)
    def wipe_what_is_listed(self, which, slowly, prompt):
        if path := pick(self.listed, which):
            nodes = self.world.at((PC, path))
            self._more_trouble(acquisition(nodes))
            with self.deed((PC, path), prompt) as outcome:
                while slowly and len(images(nodes)) > 1:
                    del nodes[images(nodes)[0]]
                    self.daemon.catch_up()
                del self.world.disks[PC].experiments[path]
            TALLY["wipes"] += 1
            assert not outcome.exact or (outcome.alerts, outcome.stores) == ([], 0)
            assert not outcome.exact or self.daemon.row((PC, path), "e.state, r.state") == (
                "missing",
                "online",
            )

    # Harm

    @rule(which=any_of, times=st.sampled_from([None, "touch", "restore"]), prompt=promptly)
    def rot(self, which, times, prompt):
        place, node = self._own_image(which)
        if place:
            whole = self._equals(place)
            self._more_trouble(node.bytes.acquisition)
            with self.deed(place, prompt, harms=1, rescrub=not times) as outcome:
                node.unseen = node.unseen or node.bytes
                node.bytes = replace(node.bytes, flaw=next(self.world.numbers))
                if times:
                    self._new_times({"": node} if times == "touch" else self.world.at(place), times)
            self._one_alert(outcome, "broken", self._whole_copies(place, whole, outcome))
            assert not outcome.exact or (self.daemon.codes(place), outcome.stores) == (
                {"checksum_mismatch"},
                0,
            )

    def _whole_copies(self, place, equals, outcome):
        """An equal must be named if there is one. A run that has gone on will do as well."""
        named = outcome.exact and outcome.alerts and outcome.alerts[0][1]["rescue"]["path"]
        number = acquisition(self.world.at(equals[0])) if equals else None
        twins = [one for one in self.world.places() if one != place and f"/{one[0]}/{one[1]}" == named]
        return equals + [one for one in twins if number in (None, acquisition(self.world.at(one)))]

    @rule(which=any_of, everywhere=st.booleans(), prompt=promptly)
    def cut(self, which, everywhere, prompt):
        """`everywhere`: the mirror spreads it before anybody looks."""
        place, node = self._own_image(which)
        if place:
            equals = self._equals(place)
            spread = equals if everywhere else []
            self._more_trouble(node.bytes.acquisition)
            with self.deed(
                place, prompt, harms=1 if prompt and self.up_to_date else 1 + len(spread)
            ) as outcome:
                self.world.write(node, cut=True)
                for other in spread:
                    self.world.at(other)[node.bytes.part] = self.world.copy_of(node)
            self._one_alert(
                outcome, "broken", self._whole_copies(place, [] if everywhere else equals, outcome)
            )

    @rule(which=any_of, mend=st.booleans())
    def copy_badly(self, which, mend):
        sources = [one for one in self.world.places(PC) if one[1] not in self.world.disks[BACKUP].experiments]
        if (
            not (source := pick(sources, which))
            or not self._all_there()
            or not self._can_mirror(source, BACKUP)
        ):
            return
        copy, part = (BACKUP, source[1]), images(self.world.at(source))[0]
        self._more_trouble(acquisition(self.world.at(source)))
        # One that takes the place of a deleted copy has that one's checksums to answer to.
        self.up_to_date &= not self.daemon.sql(
            "SELECT 1 FROM experiments WHERE root_id = 3 AND state = 'missing'"
        )
        with self.deed(source, True, harms=1) as outcome:
            self._copy(source, BACKUP)
            node = self.world.at(copy)[part]
            node.bytes = replace(node.bytes, flaw=next(self.world.numbers))
        if outcome.exact:
            assert [kind for kind, _ in outcome.alerts] == ["suspect"]
            assert self.daemon.codes(source) == self.daemon.codes(copy) == {"copies_differ"}
        if outcome.exact and mend:
            self._copy(source, BACKUP)
            self.catch_up()
            assert self.daemon.row(source, "e.state") == ("ok",)
            assert self.daemon.row(copy, "e.state, version") == ("ok", 2)

    @rule(which=any_of, prompt=promptly)
    def delete(self, which, prompt):
        place = pick([one for one in self.world.places() if len(self.world.places(one[0])) > 1], which)
        if place:
            equals, nodes = self._equals(place), self.world.at(place)
            kept = self._equals(place, NAS, BACKUP) if place[0] != PC else equals
            only = len(self._copies(acquisition(nodes), *(ROOTS if place[0] == PC else (NAS, BACKUP)))) == 1
            self._more_trouble(acquisition(nodes))
            harmless = kept and prompt and self.up_to_date
            with self.deed(place, prompt, harms=not harmless) as outcome:
                del self.world.disks[place[0]].experiments[place[1]]
            if kept:
                self._nothing_follows(outcome)
            elif only:
                self._one_alert(outcome, "missing", self._whole_copies(place, equals, outcome))

    @rule(which=any_of, prompt=promptly)
    def save_over_an_old_name(self, which, prompt):
        if place := pick(self.world.places(), which):
            old, known = self.world.at(place), self.daemon.row(place, "e.id")
            kept = self._equals(place, NAS, BACKUP) if place[0] != PC else self._equals(place)
            only = self._copies(acquisition(old), NAS, BACKUP) in ([], [place])
            self._more_trouble(acquisition(old))
            with self.deed(place, prompt, harms=not (kept and prompt and self.up_to_date)) as outcome:
                self.world.disks[place[0]].experiments[place[1]] = self.world.acquire(MAIN in old)
            if outcome.exact:
                assert self.daemon.sql("SELECT state FROM experiments WHERE id = ?", *known) == [("missing",)]
                assert self.daemon.row(place, "e.state, version") == ("ok", 1)
                assert (
                    [kind for kind, _ in outcome.alerts] == []
                    if kept
                    else not only or len(outcome.alerts) == 1
                )

    # People's answers

    @rule(which=any_of, how=st.sampled_from(["accept", "acknowledge", "restore"]))
    def answer_an_alert(self, which, how):
        troubled = [
            one
            for one in self.world.places()
            if self.daemon.row(one, "e.state") in (("broken",), ("suspect",))
        ]
        if place := pick(troubled, which):
            nodes = self.world.at(place)
            self._more_trouble(acquisition(nodes))
            self.up_to_date = False
            if how == "restore":
                nodes |= {
                    part: self.world.node(replace(node.bytes, flaw=0, cut=False))
                    for part, node in nodes.items()
                }
            else:
                with suppress(Refusal):
                    getattr(self.daemon, how)(place)

    # The world

    @rule(root=a_root, how=st.sampled_from(["off", "unmounted"]))
    def a_root_goes_away(self, root, how):
        disk = self.world.disks[root]
        if self._all_there() and disk.experiments:
            disk.reachable, disk.mounted, self.up_to_date = how != "off", how != "unmounted", False
            for place in self.world.places(PC) if root != PC and how == "unmounted" else ():
                self._copy(place, root)  # the nightly mirror fills the bare mount point

    @rule(prompt=promptly)
    def all_roots_are_back(self, prompt):
        for disk in self.world.disks.values():
            disk.reachable, disk.mounted, disk.bare = True, True, {}
        if prompt:
            self.catch_up()

    @rule(hours=st.sampled_from([2, 2, 30]))
    def time_passes(self, hours):
        self.world.now += timedelta(hours=hours)

    @rule(days=st.sampled_from([365, -365]))
    def the_clock_is_wrong_for_a_scan(self, days):
        if not any(self.world.is_running(self.world.at(place)) for place in self.world.places()):
            self.world.clock_error = timedelta(days)
            for step in (self.daemon.notice, self.daemon.judge):
                for root in ROOTS:
                    step(root)
            self.world.clock_error, self.up_to_date = timedelta(), False

    # The daemon

    @rule(
        step=st.sampled_from(["notice", "notice", "judge", "judge", "settle_absences", "scrub"]), root=a_root
    )
    def one_service_runs(self, step, root):
        getattr(self.daemon, step)(root)

    @rule(in_a_job=st.booleans(), root=a_root, files=st.integers(0, 2))
    def the_daemon_dies(self, in_a_job, root, files):
        self.daemon.notice(root)
        self.daemon.judge(root)
        self.daemon.die(self.daemon.work if in_a_job else lambda: self.daemon.scrub(root, True), files)

    @rule(rescrub=st.booleans())
    def catch_up(self, rescrub=False):
        self.daemon.catch_up(rescrub)
        self._take_stock()

    def _take_stock(self):
        self.up_to_date = self._all_there() and not self.daemon.sql(
            "SELECT 1 FROM roots WHERE state <> 'online'"
        )
        if self.up_to_date:
            self._each_loss_is_told()

    @rule()
    def somebody_verifies(self):
        self.are_safe(self.daemon.safe(verify=True), trusting=False)


def only(machine, *names):
    """The same machine, in which nothing happens but these."""
    rules = {name: getattr(value, RULE_MARKER, None) for name, value in vars(machine).items()}
    plain = {name: one.function for name, one in rules.items() if one and name not in names}
    return type(machine.__name__, (machine,), plain)
