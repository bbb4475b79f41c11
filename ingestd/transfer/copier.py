"""One round of the copier: it has the plans for a PC made, and has a courier carry them out."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime

from ingestd.catalogue.store import turns
from ingestd.decide import copier as decisions
from ingestd.decide import receipts
from ingestd.fixity.bundles import RootAway
from ingestd.lifecycle.copying import plans
from ingestd.lifecycle.copying.plans import Action, FileCase, Inspected, Step
from ingestd.lifecycle.facts import Context
from ingestd.lifecycle.ledger import Bundle, Detour
from ingestd.model import Listing, Role
from ingestd.system.service import pause
from ingestd.transfer import reading
from ingestd.transfer.cases import Route, roles
from ingestd.transfer.courier import Consignment, Courier, turn
from ingestd.transfer.folders import MountedStorage
from ingestd.transfer.looking import Presence
from ingestd.transfer.planner import Planner
from ingestd.transfer.reading import Blame, Original, Setback, SetbackError
from ingestd.transfer.streams import Streams
from ingestd.transfer.writing import Delivery, Mirror

_MOST_PLANS = 8  # for one bundle in one round: it reads each side, inspects, and may then start anew aside
_READS = (Action.READ_SOURCE, Action.READ_TARGET)
_WRITES = (Action.COPY, Action.REPLACE)


@dataclass
class RoundReport:
    copied: int = 0  # files
    copied_bytes: int = 0
    left: int = 0  # they have a copy already
    notices: list[str] = field(default_factory=list)
    later: dict[str, str] = field(default_factory=dict)  # by path: why it waits for another round
    failed: dict[str, str] = field(default_factory=dict)  # by path: why it waits for a person
    stopped: str | None = None  # why storage takes nothing, or not all
    away: str | None = None  # why the round broke off with nobody to blame, as when the PC sleeps
    listing_seconds: float = 0


def copy(planner: Planner, scope: str = ".") -> RoundReport:
    """One round, over all at or below `scope`."""
    report, (source, storage, *_) = RoundReport(), planner.route
    there, here = planner.presence(of_storage=True), planner.presence(of_storage=False)
    if isinstance(there, str):
        report.stopped = there
    elif isinstance(here, str):
        report.away = f"the root {source.name} {here}"
    else:
        with turn(planner.catalogue, source, planner.say) as row:
            Round(planner, report, row, here, there).run(scope)
    now = datetime.now(UTC)
    report.notices += planner.catalogue.write(decisions.tell_of_detours, source.id, storage, now)
    if report.stopped or not report.away:
        planner.catalogue.write(
            decisions.stopped, source.id, storage, report.stopped, isinstance(there, str), now
        )
    if not (report.away or isinstance(there, str)):
        planner.catalogue.write(decisions.failed, source.id, scope, report.failed, now)
    return report


class Round:
    def __init__(
        self, planner: Planner, report: RoundReport, row: turns.TurnRow, here: Presence, there: Presence
    ) -> None:
        self._planner, self._report, self._watch = planner, report, planner.config.watch
        source, storage, *_ = planner.route
        self._on_share, self._done, self._total = here.on_share, 0, 0
        self._streams = Streams(
            planner.catalogue, planner.config, here.on_share or there.on_share, self._advance
        )
        place, root_ids = (storage, MountedStorage(storage.path, there.device)), {source.path: source.id}
        self._courier = Courier(
            self._streams, planner.worker, source, row, place, root_ids, self._watch.hang_seconds
        )
        self._awaited: set[str] = set()  # the experiments on storage that a later round will add to

    def _advance(self, size: int) -> None:
        self._done += size
        self._planner.progress(self._done, max(self._total, self._done))

    def run(self, scope: str) -> None:
        report, courier = self._report, self._courier
        try:
            with closing(self._streams):
                if count := courier.sweep():
                    report.notices.append(f"removed {count:,} unfinished files of a copy that was cut off")
                began = time.monotonic()
                for bundles, listed_at in self._planner.batches(scope):
                    report.listing_seconds += max(0, listed_at - began)
                    self._batch(bundles, listed_at)
                    began = time.monotonic()
                self._check_roots()
                if scope == ".":  # what is not awaited now has left the PC, and will never be complete
                    courier.finish(courier.unfinished - self._awaited)
                courier.keep_mtimes()
        except RootAway as error:
            report.away = str(error)
        except SetbackError as error:
            blame, reason = error.setback
            report.stopped, report.away = (reason if blame is Blame.STORAGE else report.stopped), reason

    def _check_roots(self) -> None:
        for of_storage, root in enumerate(self._planner.route[:2]):
            if isinstance(why := self._planner.presence(bool(of_storage)), str):
                raise SetbackError(Blame.CHANGE, f"the root {root.name} {why}")

    def _batch(self, bundles: Sequence[Bundle], listed_at: float) -> None:
        recall, report, inspected = (
            self._planner.recall,
            self._report,
            dict[str, tuple[Inspected, Inspected]](),
        )
        report.failed |= {bundle.path: bundle.error for bundle in bundles if bundle.error}
        bundles = [bundle for bundle in bundles if not recall.is_done(bundle, report.failed)]
        setbacks, delivered, todo = dict[str, Setback](), set[str](), bundles
        for _ in range(_MOST_PLANS):
            if not todo:
                break
            planned = list(zip(todo, self._planner.plan(todo, inspected), strict=True))
            self._wait_until_settled([step for _, steps in planned for step in steps], listed_at)
            todo = self._carry_out(planned, setbacks, delivered)
            if setbacks:
                self._check_roots()
        setbacks |= {
            one.stat.path: reading.CHANGED
            for bundle in todo
            for one in bundle.entries
            if one.stat.path not in delivered
        }
        self._sum_up(bundles, setbacks, delivered)

    def _wait_until_settled(self, steps: Sequence[Step], listed_at: float) -> None:
        """A file is opened only if it is still as it was listed. Only a local ctime is by our own clock."""
        cases = (step.case for step in steps if step.action in (*_READS, *_WRITES))
        if ctimes := [case.entry.stat.ctime_ns for case in cases if not case.sha256]:
            quiet_s = max(
                time.monotonic() - listed_at, 0 if self._on_share else time.time() - max(ctimes) / 1e9
            )
            pause(max(0, self._watch.settle_seconds - quiet_s))

    def _carry_out(
        self, planned: Sequence[tuple[Bundle, list[Step]]], setbacks: dict[str, Setback], delivered: set[str]
    ) -> list[Bundle]:
        """Return the bundles that need another plan. `setbacks` and `delivered` go by the paths on the PC."""
        again, reads, consignments = (
            list[Bundle](),
            list[tuple[Bundle, Step]](),
            list[tuple[Bundle, Consignment]](),
        )
        detours = list[Detour]()
        for bundle, steps in planned:
            steps = [step for step in steps if step.case.entry.stat.path not in setbacks]
            if aside := self._detours(bundle, steps):
                detours += aside
            elif own := [(bundle, step) for step in steps if step.action in _READS]:
                reads += own
            else:
                consignments.append((bundle, self._consignment(bundle, steps, setbacks)))
                continue
            again.append(bundle)
        self._take_detours(detours)
        setbacks |= self._read(reads)
        wanted = [part for _, part in consignments if part.deliveries or part.folders]
        self._total += sum(one.original.stat.size for part in wanted for one in part.deliveries)
        found = self._courier.deliver(wanted) if wanted else {}
        for bundle, part in consignments:
            own_setbacks = {
                one.original.stat.path: found[one.target] for one in part.deliveries if one.target in found
            }
            unmade = (found[one.target] for one in part.folders if one.target in found)
            if not part.deliveries and (setback := next(unmade, None)):
                own_setbacks[bundle.path] = setback
            delivered.update(one.original.stat.path for one in part.deliveries if one.target not in found)
            setbacks |= {path: one for path, one in own_setbacks.items() if one.blame is not Blame.BYTES}
            again += [bundle] * any(one.blame is Blame.BYTES for one in own_setbacks.values())
        return again

    def _detours(self, bundle: Bundle, steps: Sequence[Step]) -> list[Detour]:
        """An experiment goes aside whole, unless only its other files cannot have their names."""
        if not (aside := [step for step in steps if step.action is Action.KEEP_ASIDE]):
            return []
        route, today = self._planner.route, datetime.now(UTC).astimezone().date()
        taken = {one.target for one in self._planner.catalogue.read(turns.detours, route.source.id)}
        if whole := next((step for step in aside if step.case.role is not Role.OTHER), None):
            place = plans.place_aside(route.usual_place(bundle.path), None, today, taken)
            return [Detour(bundle.path, place, whole.reason)]
        around = route.usual_place(bundle.path) if bundle.listing else None
        paths = ((step.case.entry.stat.path, step.reason) for step in aside)
        return [
            Detour(path, plans.place_aside(route.usual_place(path), around, today, taken), why)
            for path, why in paths
        ]

    def _take_detours(self, detours: Sequence[Detour]) -> None:
        planner, route = self._planner, self._planner.route
        if detours:
            planner.catalogue.write(turns.add_detours, route.source.id, detours, datetime.now(UTC))
            planner.route = route._replace(
                detours={**route.detours, **{one.path: one.target for one in detours}}
            )

    def _read(self, reads: Sequence[tuple[Bundle, Step]]) -> dict[str, Setback]:
        planner, (source, storage, *_) = self._planner, self._planner.route
        setbacks, listed = dict[str, Setback](), _Listed(planner.route)
        for action, root in zip(_READS, (source, storage), strict=True):
            own = [(bundle, step.case) for bundle, step in reads if step.action is action]
            originals = [(listed.source if root is source else listed.occupant)(*pair) for pair in own]
            self._total += sum(one.stat.size for one in originals)
            for (_, case), found in zip(own, self._streams.read(root.id, originals), strict=True):
                if isinstance(found, Setback):
                    reason = (
                        found.reason
                        if root is source
                        else f"the file that has its name on storage: {found.reason}"
                    )
                    setbacks[case.entry.stat.path] = found._replace(reason=reason)
        # If a file has other bytes than its copy, the catalogue must say whether that is an edit or rot.
        if any(step.case.written for _, step in reads):
            receipts.redeem_all(planner.catalogue, source.id, Context(datetime.now(UTC), planner.config))
        return setbacks

    def _consignment(
        self, bundle: Bundle, steps: Sequence[Step], setbacks: dict[str, Setback]
    ) -> Consignment:
        route, deliveries = self._planner.route, []
        listed, place = _Listed(route), route.place(bundle) if bundle.listing else None
        for action, case, reason in steps:
            path, is_new = case.entry.stat.path, action is Action.COPY
            if action is Action.HOLD:
                setbacks[path] = Setback(Blame.DOUBT, reason)
            elif action is Action.REPLACE and not self._planner.recall.may_replace(path):
                setbacks[path] = reading.CHANGED
            elif action in _WRITES:
                old = None if is_new else case.occupant and case.occupant.entry
                deliveries.append(
                    Delivery(
                        *(listed.source(bundle, case), case.target, place, case.entry.target),
                        replaces=old.stat if old else None,
                        sha256=None if is_new else case.sha256,
                        is_content=case.role is not Role.OTHER,
                        must_be_sound=not (is_new or case.sha256),
                    )
                )
        main = [step.case for step in steps if step.case.role is not Role.OTHER] or [
            step.case for step in steps
        ]
        is_elsewhere = bool(main) and all(case.is_kept and not case.occupant for case in main)
        is_elsewhere &= not any(one.is_content for one in deliveries)
        mirrors = [
            Mirror(route.target(bundle, one), os.path.normpath(f"{route.source.path}/{one}"))
            for one in bundle.folders
        ]
        fills_a_run = (
            bundle.listing and bundle.listing.is_folder and any(one.is_content for one in deliveries)
        )
        return Consignment(
            deliveries,
            [] if is_elsewhere or (bundle.error and not deliveries) else mirrors,
            mirrors[0] if fills_a_run else None,
        )

    def _sum_up(self, bundles: Sequence[Bundle], setbacks: dict[str, Setback], delivered: set[str]) -> None:
        report, route, complete = self._report, self._planner.route, []
        for path, (blame, reason) in setbacks.items():
            if blame is Blame.STORAGE:
                report.stopped = reason
            (report.failed if blame is Blame.FILE else report.later)[path] = reason
        for bundle in bundles:
            paths = [bundle.path, *(entry.stat.path for entry in bundle.entries)]
            copied = [entry.stat.size for entry in bundle.entries if entry.stat.path in delivered]
            own = {path: setbacks[path] for path in paths if path in setbacks}
            report.copied, report.copied_bytes = (
                report.copied + len(copied),
                report.copied_bytes + sum(copied),
            )
            report.left += sum(one.stat.path not in own for one in bundle.entries) - len(copied)
            passing = [path for path, one in own.items() if one.blame is not Blame.FILE]
            content, coming = (
                roles(bundle) if passing else {},
                (path for path in passing if own[path].is_passing),
            )
            if any(content.get(path, Role.OTHER) is not Role.OTHER for path in coming):
                self._awaited.add(route.place(bundle))
            else:
                complete.append(route.place(bundle))
            if not (passing or bundle.error):
                self._planner.recall.note_done(bundle, {path: one.reason for path, one in own.items()})
        self._courier.finish(complete)


class _Listed:
    """Makes the files of a plan into things to read, each with the listing that its deep check needs."""

    def __init__(self, route: Route) -> None:
        self._route, self._roles, self._moved = route, dict[str, dict[str, Role]](), dict[str, Listing]()

    def _is_listed(self, bundle: Bundle, case: FileCase) -> bool:
        if bundle.listing and bundle.path not in self._roles:
            self._roles[bundle.path] = roles(bundle)
        return bool(bundle.listing) and case.entry.stat.path in self._roles[bundle.path]

    def source(self, bundle: Bundle, case: FileCase) -> Original:
        listing = bundle.listing if self._is_listed(bundle, case) else None
        return Original(self._route.source.path, case.entry.stat, listing)

    def occupant(self, bundle: Bundle, case: FileCase) -> Original:
        """It is examined as the file whose name it has."""
        assert case.occupant and case.occupant.entry
        listing, is_apart = None, case.role is Role.OTHER and case.entry.stat.path in self._route.detours
        if bundle.listing and self._is_listed(bundle, case) and not is_apart:
            listing = self._moved.setdefault(
                bundle.path, bundle.listing._replace(path=self._route.place(bundle))
            )
        return Original(self._route.storage.path, case.occupant.entry.stat, listing)
