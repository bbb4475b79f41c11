"""People meddle with a PC and its storage, between the real commands on real files.

The truth is which disk holds which bytes. `INGESTD_SIMULATION_RUNS` makes it longer.
"""

import os
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import pytest
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from ingestd.formats.leftovers import COPYING
from ingestd.transfer import writing
from tests.support import quick
from tests.support.copies import FORMATS, acquire, files, remove
from tests.support.reading import cut, flip_bit
from tests.support.simulation.facility import any_of, only, pick
from tests.support.site import Site, run
from tests.support.trees import checksums, manifest, put, tree
from tests.transfer.conftest import with_copier

RUNS = int(os.environ.get("INGESTD_SIMULATION_RUNS", 5))
SEED = int(os.environ.get("INGESTD_SIMULATION_SEED", 1))
TALLY = Counter()
NAMES = {"lsm": "a.lsm", "luxendo": "run", "visor": "a.vsr"}
a_folder, a_side = st.sampled_from(["anna", "ben"]), st.sampled_from(["pc", "nas"])


class Chores(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self._stack, self._numbers = ExitStack(), count()
        folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(dir=quick.memory_or_disk())))
        (folder / "catalogue.db").write_bytes(quick.empty_catalogue())
        self.site = self._stack.enter_context(Site(folder))
        self.pc, self.nas, self.tapes = self.site.root, with_copier(self.site), folder / "tapes"
        self.sides = {"pc": self.pc, "nas": self.nas / "scope"}

    def teardown(self):
        self._stack.close()

    @initialize(format=st.sampled_from(FORMATS))
    def a_first_copy(self, format):
        put(self.nas / "anchor.txt")  # it keeps the storage from looking unmounted
        self.acquire("anna", format)
        self.save_notes("pc", "anna")
        self.copy(then_scrub=True)

    def stored(self):
        return Counter(one for path, one in checksums(self.nas).items() if not path.endswith(COPYING))

    def command(self, *words):
        """No command writes to the PC, destroys a byte on storage, or leaves a file that no disk had."""
        pc, before = tree(self.pc), self.stored()
        ran = run(*words, "--config", self.site.config)
        assert ran.code in (0, 1, 2) and "Traceback" not in ran.err, ran
        assert tree(self.pc) == pc, "the PC was written to"
        assert before <= (after := self.stored()), "bytes were destroyed"
        assert set(after) <= {*before, *checksums(self.pc).values()}
        assert not list(self.nas.rglob(".ingestd-*.part"))
        TALLY[words[0]] += 1
        return ran

    def some_file(self, side, which):
        return pick([file for file in files(self.sides[side]) if file.stat().st_size > 1], which)

    # People

    @rule(folder=a_folder, format=st.sampled_from(FORMATS))
    def acquire(self, folder, format):
        """Perhaps under a name that an earlier acquisition has on storage."""
        if not (self.pc / folder / NAMES[format]).exists():
            acquire(self.pc / folder, format)

    @rule(side=a_side, folder=st.sampled_from(["anna", "ben", "anna/run"]))
    def save_notes(self, side, folder):
        put(self.sides[side] / folder / "notes.txt", f"version {next(self._numbers)}")

    @rule(side=a_side, which=any_of, harm=st.sampled_from(["rot", "cut", "append", "delete"]))
    def meddle(self, side, which, harm):
        if file := self.some_file(side, which):
            {
                "rot": lambda: flip_bit(file, file.stat().st_size * 6 // 10),
                "cut": lambda: cut(file, 0.5),
                "append": lambda: file.write_bytes(file.read_bytes() + b" "),
                "delete": file.unlink,
            }[harm]()

    @rule()
    def edit_and_copy(self):
        self.save_notes("pc", "anna")
        self.copy(then_scrub=False)

    @rule(which=any_of, harm=st.sampled_from(["rot", "cut", "delete"]))
    def harm_and_repair(self, which, harm):
        self.meddle("nas", which, harm)
        self.scrub()
        self.repair()

    # Commands

    @rule(then_scrub=st.booleans())
    def copy(self, then_scrub):
        self.command("copy")
        if then_scrub:
            self.scrub()

    @rule()
    def scrub(self):
        self.command("scan")
        self.command("scrub")

    @rule()
    def repair(self):
        TALLY["mended"] += self.command("repair", self.nas).out.count(" is mended from ")

    def delete_what_is_safe(self, folder, *keepers):
        kept = {sha256 for keeper in keepers for sha256 in checksums(keeper).values()}
        self.command("scan")
        for path in self.command("safe-to-delete", folder, "--verify", "--print0").raw.split(b"\0")[:-1]:
            place = Path(os.fsdecode(path))
            ours = checksums(place) if place.is_dir() else {"": checksums(place.parent)[place.name]}
            assert set(ours.values()) <= kept, f"{place} is not safe"
            TALLY[f"deleted from {folder.name}"] += len(ours)
            remove(place)

    @rule()
    def wipe(self):
        self.delete_what_is_safe(self.pc, self.nas, self.tapes)

    @rule(folder=a_folder, spoilt=st.none() | any_of)
    def archive(self, folder, spoilt):
        """The tape may give one file back with other bytes."""
        if not files(source := self.sides["nas"] / folder):
            return
        tape = shutil.copytree(source, self.tapes / str(next(self._numbers)))
        if spoilt is not None:
            pick(files(tape), spoilt).write_bytes(b"spoilt")
        self.command("scan")
        self.command(
            "archived", source, "--at", tape.name, "--manifest", manifest(tape, self.site.folder / "sums")
        )
        self.delete_what_is_safe(source, self.tapes)


def simulate(machine, runs, steps):
    TALLY.clear()
    chosen = settings(
        max_examples=runs, stateful_step_count=steps, phases=[Phase.generate], report_multiple_bugs=False
    )
    try:
        run_state_machine_as_test(seed(SEED)(lambda: machine()), settings=chosen)
    finally:
        print(dict(TALLY))
    return TALLY


def test_no_command_destroys_a_byte_and_no_deletion_on_our_word_loses_one():
    tally = simulate(Chores, RUNS, 20)
    assert all(tally[deed] for deed in ("copy", "archived", "deleted from scope")), tally


def test_nor_does_any_repair():
    assert simulate(only(Chores, "harm_and_repair", "wipe"), runs=4, steps=4)["mended"]


@pytest.mark.parametrize("deed", ["edit_and_copy", "harm_and_repair"])
def test_it_fails_if_replaced_bytes_are_not_kept_aside(deed, monkeypatch):
    def delete(desk, day, delivery, folder):
        os.unlink(os.path.basename(delivery.target), dir_fd=folder)

    monkeypatch.setattr(writing, "_move_aside", delete)
    with pytest.raises(AssertionError, match="bytes were destroyed"):
        simulate(only(Chores, deed), runs=2, steps=3)
