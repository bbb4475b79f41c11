"""People regroup files, and the daemon lags behind them. No last good copy of a file may go untold.

The truth is kept by file, and knows nothing of grades: it only asks which disks hold which bytes.
"""

from contextlib import contextmanager, suppress
from datetime import timedelta

from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, rule

from ingestd.errors import Refusal
from ingestd.model import digest
from tests.support.simulation.daemon import Beginning
from tests.support.simulation.facility import a_root, any_of, pick, promptly
from tests.support.simulation.promises import BAD_NEWS, TALLY, Simulation
from tests.support.simulation.world import BACKUP, LONE, MAIN, NAS, PC, ROOTS, Bytes, images, time_point

MOST_PLACES, MOST_IMAGES = 11, 4
ANCHOR = "anchor.lsm"  # it keeps its root from looking unmounted
STORAGE = NAS, BACKUP


def slot(held):
    return digest((held.acquisition, held.part))


class Housekeeping(Simulation):
    def __init__(self, beginnings):
        super().__init__()
        self._beginnings = beginnings
        self.guarded = set()  # the good bytes that were ever written, and that no edit has replaced
        self.catalogued = set()  # the slots of the images that the daemon has had a row for
        self.was_held, self.was_stored, self.last_alert = set(), set(), 0  # when it was last up to date
        self.is_harmed = False

    @initialize()
    def two_runs_and_a_file(self):
        for root in ROOTS:
            self.world.disks[root].experiments[ANCHOR] = self.world.acquire(is_run=False)
        for kind in ("run", "run with a main file", "file"):
            self._copy(self._acquire(kind), NAS)
        if self._beginnings:
            self._beginnings[0].restore(self.daemon)
            self._take_stock()
        else:
            self.catch_up()
            self._beginnings.append(Beginning(self.daemon))

    # The truth

    def places(self, *roots):
        return [place for place in self.world.places(*roots) if place[1] != ANCHOR]

    def runs(self, *roots):
        return [place for place in self.places(*roots) if LONE not in self.world.at(place)]

    def held(self, *roots):
        return {node.bytes for place in self.places(*roots) for node in self.world.at(place).values()}

    def _guarded_in(self, *roots):
        """All that is held, but for files with no checksum in an experiment that is known to be broken.

        Those get their first checksum when it is mended, and no alert of their own until then.
        """
        query = """SELECT r.name, e.path, f.path FROM files f JOIN experiments e ON e.id = experiment_id
                   JOIN roots r ON r.id = root_id WHERE e.state = 'broken' AND f.sha256 IS NULL"""
        unread = set(self.daemon.sql(query))
        return {
            node.bytes
            for place in self.places(*roots)
            for name, node in self.world.at(place).items()
            if (*place, name) not in unread
        }

    def _alerts_since(self, id):
        query = f"SELECT kind, experiment_id, details FROM alerts WHERE kind IN {BAD_NEWS} AND id > ?"
        return self.daemon.sql(query, id)

    def _was_told(self, held):
        """Since the daemon was last up to date, of some experiment that has or had this file."""
        having = """SELECT experiment_id FROM files WHERE slot = ?1 UNION
                    SELECT experiment_id FROM departed_files WHERE slot = ?1 UNION
                    SELECT experiment_id FROM checksums WHERE sha256 = ?2"""
        ids = {id for (id,) in self.daemon.sql(having, slot(held), held.sha256)}
        return any(kind == "held" or id in ids for kind, id, _ in self._alerts_since(self.last_alert))

    def _no_last_good_copy_goes_untold(self):
        held, stored = self.held(), self.held(*STORAGE)
        checksummed = {one for one in self.guarded if one.sha256 in self.daemon.checksums}
        # Of a file that was never read, nobody can know more than that some copy of it is left.
        unread = {one for one in self.guarded if slot(one) in self.catalogued - set(map(slot, held))}
        for one in ((checksummed | unread) - held) | ((self.was_stored & checksummed) - stored):
            TALLY["losses"] += 1
            assert self._was_told(one), (
                f"{one} has lost its last good copy, or the last on storage, in silence"
            )
        self.guarded &= self._guarded_in()
        self.catalogued &= set(map(slot, held))
        self.was_stored = self._guarded_in(*STORAGE)

    def _each_damage_is_an_incident(self):
        silent = """SELECT path FROM experiments e WHERE state IN ('broken', 'suspect', 'missing')
                    AND (acknowledged_at IS NULL) <> (id IN (SELECT experiment_id FROM open_incidents
                                                             WHERE experiment_id IS NOT NULL))"""
        assert self.daemon.sql(silent) == []

    def _take_stock(self):
        self._no_last_good_copy_goes_untold()
        self._each_damage_is_an_incident()
        ((self.last_alert,),) = self.daemon.sql("SELECT coalesce(max(id), 0) FROM alerts")
        self.up_to_date = True

    def are_safe(self, paths, trusting):
        stored = self.held(*STORAGE)
        for path in paths:
            assert {node.bytes for node in self.world.at((PC, path)).values()} <= stored, path
        TALLY["safe answers"] += len(paths)

    @invariant()
    def every_promise_holds(self):
        if self.has_changed():
            self.catalogued.update(slot for (slot,) in self.daemon.sql("SELECT slot FROM files"))
            self.no_false_safe()
            self.no_checksum_is_forgotten()

    @contextmanager
    def deed(self, prompt, harms=False):
        """Honest work that the daemon sees at once, in a facility that has had no harm, raises no alert."""
        self.is_harmed |= bool(harms) or not (prompt and self.up_to_date)
        self.up_to_date, since = False, self.last_alert
        yield
        if prompt:
            self.catch_up()
        if not self.is_harmed:
            TALLY["exact outcomes"] += 1
            # A mirror does fall behind when its original grows, or takes another run in.
            assert [one for one in self._alerts_since(since) if "copy_incomplete" not in one[2]] == []

    def _node(self, held):
        self.guarded.add(held)
        return self.world.node(held)

    def _new_place(self, root, nodes):
        path = f"{next(self.world.numbers)}" + ".lsm" * (LONE in nodes)
        self.world.disks[root].experiments[path] = nodes
        return root, path

    def _drop_if_empty(self, place):
        if not images(self.world.at(place)):
            del self.world.disks[place[0]].experiments[place[1]]

    # Acquiring

    def _acquire(self, kind):
        number = next(self.world.numbers)
        self.world.grew_at[number] = self.world.now - timedelta(days=30)
        parts = [LONE] if kind == "file" else [time_point(0), time_point(1)]
        nodes = {part: self._node(Bytes(number, part)) for part in parts}
        if kind == "run with a main file":
            nodes[MAIN] = self.world.node(Bytes(number, MAIN, len(parts)))
        return self._new_place(PC, nodes)

    @rule(kind=st.sampled_from(["run", "run", "run with a main file", "file"]), prompt=promptly)
    def acquire(self, kind, prompt):
        if len(self.places()) < MOST_PLACES:
            with self.deed(prompt):
                self._acquire(kind)

    @rule(which=any_of, mirrored=st.booleans(), read=st.booleans())
    def grow_with_no_verdict(self, which, mirrored, read):
        """A run with no main file gains a time point, and the daemon looks before the grace is over."""
        unfinished = [one for one in self.runs(PC) if MAIN not in self.world.at(one)]
        if not (place := pick([one for one in unfinished if len(self.world.at(one)) < MOST_IMAGES], which)):
            if len(self.places()) >= MOST_PLACES:
                return
            place = self._acquire("run")
        nodes, part = self.world.at(place), time_point(next(self.world.numbers))
        with self.deed(prompt=False):
            nodes[part] = self._node(Bytes(next(iter(nodes.values())).bytes.acquisition, part))
            if mirrored:
                self._copy(place, NAS)
            for step in (self.daemon.notice, self.daemon.judge, *[self.daemon.read_early] * read):
                for root in (PC, NAS):
                    step(root)

    @rule(which=any_of, part=any_of)
    def edit_on_the_pc(self, which, part):
        if self.up_to_date and (place := pick(self.places(PC), which)):
            self._edit(place, part)

    def _edit(self, place, part):
        """Its owner replaces a file by a new version, which needs no alert."""
        node = pick(list(self.world.at(place).values()), part)
        old, number = node.bytes, next(self.world.numbers)
        with self.deed(prompt=True, harms=True):
            self.world.write(node, **({"flaw": number} if old.part == MAIN else {"version": number}))
            self.guarded -= {old} - self.held()
            is_whole = self.daemon.row(place, "e.state") == ("ok",) and not old.cut
            self.guarded |= {node.bytes} if is_whole and (old.part == MAIN or not old.flaw) else set()

    # Copying and regrouping

    def _copy(self, source, root, keep_mtime=True, elsewhere=False):
        nodes = self.world.at(source)
        is_elsewhere = elsewhere or root == source[0]
        place = self._new_place(root, dict.fromkeys(nodes)) if is_elsewhere else (root, source[1])
        there = self.world.disks[root].experiments.setdefault(place[1], {})
        known = {slot(node.bytes) for node in there.values() if node}
        for part, node in nodes.items():
            if not there.get(part) and slot(node.bytes) not in known:
                there[part] = self.world.copy_of(node, keep_mtime)
        # A copy of an annotated main file is only known as a main file, which a longer run supersedes.
        self.guarded -= {nodes[MAIN].bytes} if MAIN in nodes else set()
        return place

    @rule(which=any_of, root=a_root, keep_mtime=st.booleans(), elsewhere=st.booleans(), prompt=promptly)
    def copy(self, which, root, keep_mtime, elsewhere, prompt):
        if len(self.places()) < MOST_PLACES and (source := pick(self.places(), which)):
            with self.deed(prompt):
                self._copy(source, root, keep_mtime, elsewhere)

    @rule(which=any_of, part=any_of, whole=st.booleans(), prompt=promptly)
    def rename(self, which, part, whole, prompt):
        if place := pick(self.places(), which):
            nodes = self.world.at(place)
            with self.deed(prompt, harms=MAIN in nodes and not whole):
                if whole or LONE in nodes:
                    self._new_place(place[0], self.world.disks[place[0]].experiments.pop(place[1]))
                else:
                    self._move(place, pick(images(nodes), part), nodes)

    def _move(self, source, name, target):
        node = self.world.at(source).pop(name)
        node.ctime, target[f"raw/{next(self.world.numbers)}.lux.h5"] = self.world.tick(), node

    @rule(which=any_of, other=any_of, prompt=promptly)
    def merge(self, which, other, prompt):
        source = pick(self.runs(), which)
        if source and (target := pick([one for one in self.runs(source[0]) if one != source], other)):
            with self.deed(prompt, harms=MAIN in self.world.at(source)):
                for name in images(self.world.at(source)):
                    self._move(source, name, self.world.at(target))
                self._drop_if_empty(source)

    @rule(which=any_of, part=any_of, prompt=promptly)
    def split(self, which, part, prompt):
        place = pick([one for one in self.runs() if len(images(self.world.at(one))) > 1], which)
        if place and len(self.places()) < MOST_PLACES:
            with self.deed(prompt, harms=MAIN in self.world.at(place)):
                self._move(place, pick(images(self.world.at(place)), part), nodes := {})
                self._new_place(place[0], nodes)

    @rule(which=any_of, prompt=promptly)
    def wipe_what_is_listed(self, which, prompt):
        if path := pick([path for path in self.listed if path != ANCHOR], which):
            with self.deed(prompt):
                del self.world.disks[PC].experiments[path]
            TALLY["wipes"] += 1

    # Harm

    def _remove(self, place, part=None):
        nodes = self.world.at(place)
        for name in list(nodes) if part is None else [pick(list(nodes), part)]:
            del nodes[name]
        self._drop_if_empty(place)

    @rule(which=any_of, part=st.none() | any_of, prompt=promptly)
    def remove(self, which, part, prompt):
        """One of its files, or all."""
        if place := pick(self.places(), which):
            with self.deed(prompt, harms=True):
                self._remove(place, part)

    @rule(
        which=any_of,
        root=a_root,
        spoilt=st.sampled_from(["nothing", "one image", "every image", "every image"]),
        elsewhere=st.booleans(),
        read_first=st.booleans(),
        part=st.none() | any_of,
        prompt=promptly,
    )
    def copy_and_remove(self, which, root, spoilt, elsewhere, read_first, part, prompt):
        """A filter that works in place spoils every image, and keeps names, sizes and metadata."""
        if len(self.places()) >= MOST_PLACES or not (source := pick(self.places(), which)):
            return
        with self.deed(prompt, harms=True):
            is_new = elsewhere or source[1] not in self.world.disks[root].experiments
            nodes = self.world.at(self._copy(source, root, elsewhere=elsewhere))
            count = {"nothing": 0, "one image": 1, "every image": None}[spoilt]
            for name in images(nodes)[:count] if is_new else ():
                self.world.write(nodes[name], flaw=next(self.world.numbers))
            for step in (self.daemon.notice, self.daemon.judge):
                step(root)
            if read_first:
                self.catch_up()
            self.up_to_date = False
            self._remove(source, part)

    @rule(which=any_of, part=any_of, edited_goes=st.booleans())
    def edit_and_remove_the_other(self, which, part, edited_goes):
        """Somebody duplicates data on the PC, edits one of the two, and later tidies one away."""
        if len(self.places()) >= MOST_PLACES or not self.up_to_date:
            return
        with self.deed(prompt=True, harms=True):
            original = self._acquire(pick(["run with a main file", "file"], which))
            duplicate = self._copy(original, PC)
        self._edit(duplicate, part)
        with self.deed(prompt=True):
            self._remove(duplicate if edited_goes else original)

    @rule(which=any_of, part=any_of, cut=st.booleans(), prompt=promptly)
    def damage(self, which, part, cut, prompt):
        if place := pick(self.places(), which):
            node = self.world.at(place)[pick(images(self.world.at(place)), part)]
            with self.deed(prompt, harms=True):
                self.world.write(node, **({"cut": True} if cut else {"flaw": next(self.world.numbers)}))

    @rule(which=any_of)
    def acknowledge(self, which):
        if (place := pick(self.places(), which)) and self.daemon.row(place, "e.id"):
            with suppress(Refusal):
                self.daemon.acknowledge(place)

    # The daemon

    @rule(
        step=st.sampled_from(
            ["notice", "notice", "judge", "judge", "settle_absences", "read_early", "scrub"]
        ),
        root=a_root,
    )
    def one_service_runs(self, step, root):
        getattr(self.daemon, step)(root)

    @rule(minutes=st.sampled_from([2, 15]))
    def time_passes(self, minutes):
        self.world.now += timedelta(minutes=minutes)

    @rule()
    def catch_up(self):
        self.daemon.catch_up(converts=False)
        self._take_stock()
