"""Carrying deliveries out, in one process's turn, so that a kill at any moment is cleared up by the next."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import receipts, turns
from ingestd.decide import roots as root_decisions
from ingestd.formats import FORMATS
from ingestd.formats.leftovers import COPYING
from ingestd.lifecycle import roots as root_rules
from ingestd.lifecycle.copying.plans import is_flawed
from ingestd.lifecycle.facts import Root
from ingestd.lifecycle.ledger import Entry, Receipt
from ingestd.model import CopyTurn, digest
from ingestd.system import ownership
from ingestd.system.service import Service, check_stopping, pause
from ingestd.system.workers import Lost, Tick, Worker
from ingestd.text import last_name, parent, within
from ingestd.transfer import writing
from ingestd.transfer.folders import MountedStorage
from ingestd.transfer.looking import Presence, presence
from ingestd.transfer.reading import Blame, Setback, SetbackError
from ingestd.transfer.streams import Streams, lost, receipt_for
from ingestd.transfer.writing import Delivery, Mirror, Publication

Item = TypeVar("Item")
Result = TypeVar("Result")


def checked_presence(catalogue: Catalogue, root: Root, worker: Worker, timeout: float) -> Presence | str:
    """The root as it is now, or why it cannot be used. A bare mount point would take all that is written."""
    (found,) = worker.map(presence, [Path(root.path)], timeout, check_stopping)
    if isinstance(found, Lost):
        return root_rules.HANGS
    if found.unmounted_point:
        return f"is not mounted at {found.unmounted_point}"
    _, now = catalogue.read(root_decisions.foreseen, root.id, found.sight, root.mode or "", datetime.now(UTC))
    return root_rules.stops_work(now) or now.reason or found


class _Renewal(Service):
    def __init__(self, catalogue: Catalogue, root_id: int) -> None:
        super().__init__("turn")
        self._catalogue, self._root_id, self._is_new = catalogue, root_id, True

    def step(self) -> float:
        if not self._is_new:
            self._catalogue.write(turns.renew, self._root_id)
        self._is_new = False
        return root_rules.LEASE.total_seconds() / 4


@contextmanager
def turn(catalogue: Catalogue, root: Root, say: Callable[[str], None]) -> Iterator[turns.TurnRow]:
    """Wait until no other process copies from this root, or repairs on it."""
    has_said = False
    while (row := catalogue.write(turns.take, root.id)).owner != ownership.me():
        if not has_said:
            say(f"{root.name}: waiting for {ownership.describe(row.owner or '')} to finish")
        has_said = True
        pause(0.5)
    (renewal := _Renewal(catalogue, root.id)).start()
    try:
        yield row
    finally:
        renewal.stop()
        with suppress(CatalogueError):
            catalogue.impatient().write(turns.release, root.id)


class Consignment(NamedTuple):
    """The deliveries for one experiment, or for some other files."""

    deliveries: Sequence[Delivery]
    folders: Sequence[Mirror] = ()  # to be made, even if they stay empty
    marked: Mirror | None = None  # an experiment's folder, which scans are not to judge while it is filled


class Courier:
    def __init__(
        self,
        streams: Streams,
        worker: Worker,
        holder: Root,
        row: turns.TurnRow,
        storage: tuple[Root, MountedStorage],
        root_ids: Mapping[str, int],
        timeout: float,
    ) -> None:
        """`holder` is the root whose turn it is. `root_ids` are those of the sources, by their paths."""
        self._streams, self._catalogue, self._worker, self._timeout = (
            streams,
            streams.catalogue,
            worker,
            timeout,
        )
        self._holder, (self._root, self._storage), self._root_ids = holder, storage, root_ids
        self._token = f"{digest(holder.path) % 2**32:08x}"
        self._unswept, self.unfinished = set(row.folders), set(row.unfinished)
        self._touched: dict[str, Mirror] = {}

    def _call(self, function: Callable[[Item, Tick], Result], item: Item) -> Result:
        (result,) = self._worker.map(function, [item], self._timeout, check_stopping)
        if isinstance(result, Lost):
            raise SetbackError(*lost(result))
        return result

    def _note(self) -> None:
        if not self._catalogue.write(turns.note, self._holder.id, self._unswept, self.unfinished):
            raise SetbackError(Blame.CHANGE, "another process has taken the turn over")

    def _clear(self, prefix: str, folders: Collection[str]) -> int:
        count = self._call(partial(writing.clear, self._storage, prefix), sorted(folders))
        if isinstance(count, Setback):
            raise SetbackError(*count)
        return count

    def sweep(self) -> int:
        """Remove the unfinished files of a process or worker that has died, and return their number."""
        if not self._unswept:
            return 0
        count = self._clear(writing.hidden_prefix(self._token), self._unswept)
        self._unswept = set()
        self._note()
        return count

    def finish(self, folders: Collection[str]) -> None:
        """Let scans judge these experiments, if they were being filled."""
        if done := self.unfinished.intersection(folders):
            self._clear(COPYING, done)
            self.unfinished -= done
            self._note()

    def keep_mtimes(self) -> None:
        """Last of all, since each new name moves its folder's."""
        touched, self._touched = list(self._touched.values()), {}
        if touched:
            self._call(partial(writing.keep_mtimes, self._storage), touched)

    def deliver(self, consignments: Sequence[Consignment]) -> dict[str, Setback]:
        """Return the setbacks, by the target. A file that says "complete" waits for all the others."""
        self._unswept.update(parent(one.target) for part in consignments for one in part.deliveries)
        self.unfinished.update(part.marked.target for part in consignments if part.marked)
        self._note()
        setbacks = self._make([part.marked for part in consignments if part.marked], marked=True)
        for part in consignments:
            if part.marked and (setback := setbacks.get(part.marked.target)):
                setbacks |= {one.target: setback for one in part.deliveries}
        setbacks |= self._make([mirror for part in consignments for mirror in part.folders], marked=False)
        for now in CopyTurn:
            due = list[Delivery]()
            for part in consignments:
                own = [one for one in part.deliveries if _turn_of(one) is now and one.target not in setbacks]
                if own and now is CopyTurn.LAST and (setback := _passing_setback(part.deliveries, setbacks)):
                    setbacks |= {one.target: setback for one in own}
                else:
                    due += own
            found = self._streams.each_chunk(due, _size, self._carry)
            setbacks |= {one.target: why for one, why in zip(due, found, strict=True) if why}
        self.sweep()  # a worker that was lost may have left some
        return setbacks

    def _make(self, mirrors: Sequence[Mirror], marked: bool) -> dict[str, Setback]:
        self._touched |= {mirror.target: mirror for mirror in mirrors}
        made = self._call(partial(writing.make_folders, self._storage, marked), mirrors) if mirrors else []
        return {mirror.target: why for mirror, why in zip(mirrors, made, strict=True) if why}

    def _carry(self, chunk: Sequence[Delivery]) -> list[Setback | None]:
        """A copy's receipt is stored before it has its name. So after a kill it is still known as ours."""
        files = [one for one in chunk if one.link is None]
        stage, size = partial(writing.stage, self._storage, self._token), sum(map(_size, files))
        wanted = [Publication(one, None) for one in chunk if one.link is not None]
        setbacks, sources, copies = dict[str, Setback](), list[Receipt](), dict[str, Receipt]()
        for one, done in zip(
            files, self._streams.call_examining(stage, files, len(files), size), strict=True
        ):
            if isinstance(done, Setback):
                setbacks[one.target] = done
                continue
            checked = done.checked._replace(inode=done.source_inode)
            sources.append(source := receipt_for(self._root_ids[one.original.root], one.original, checked))
            is_wanted = one.sha256 in (None, source.sha256) and not (one.must_be_sound and is_flawed(source))
            wanted.append(Publication(one, done.name, is_wanted))
            copies |= {one.target: self._promised(one, source)} if is_wanted else {}
        self._catalogue.write(receipts.add, [*sources, *copies.values()])
        published = []
        for (one, _, _), entry in zip(wanted, self._publish(wanted), strict=True):
            if isinstance(entry, Setback):
                setbacks[one.target] = entry
            elif receipt := copies.get(one.target):
                _, _, mtime_ns, ctime_ns = entry.stat
                published.append(receipt._replace(mtime_ns=mtime_ns, ctime_ns=ctime_ns, inode=entry.inode))
        self._catalogue.write(receipts.add, published)
        return [setbacks.get(one.target) for one in chunk]

    def _promised(self, delivery: Delivery, source: Receipt) -> Receipt:
        """Equal bytes have equal flaws, but those name their file, and a repair may give it another name."""
        is_renamed = last_name(delivery.target) != last_name(source.path)
        return source._replace(
            root_id=self._root.id,
            path=delivery.target,
            ctime_ns=0,
            flaws=None if source.flaws and is_renamed else source.flaws,
            experiment_path=delivery.experiment,
            is_written=True,
        )

    def _publish(self, wanted: Sequence[Publication]) -> Sequence[Entry | Setback]:
        today = datetime.now(UTC).astimezone().date()
        entries = self._streams.call(partial(writing.publish, self._storage, today), wanted)
        return [lost(entries)] * len(wanted) if isinstance(entries, Lost) else entries


def _size(delivery: Delivery) -> int:
    return delivery.original.stat.size


def _turn_of(delivery: Delivery) -> CopyTurn:
    if (listing := delivery.original.listing) is None:
        return CopyTurn.FIRST
    return FORMATS[listing.format].copy_turn(within(delivery.original.stat.path, listing.folder))


def _passing_setback(deliveries: Sequence[Delivery], setbacks: Mapping[str, Setback]) -> Setback | None:
    """The first that keeps some image or its metadata from an experiment, and that a later round may end."""
    own = (setbacks.get(one.target) for one in deliveries if one.is_content)
    return next((one for one in own if one and one.is_passing), None)
