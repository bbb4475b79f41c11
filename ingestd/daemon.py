"""Wires the services together, restarts those that fail, and answers signals and systemd."""

from __future__ import annotations

import math
import signal
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

import structlog

from ingestd import __version__
from ingestd.alerts.backlog import BacklogWatch
from ingestd.alerts.outage import OutageTeller
from ingestd.alerts.recipients import Recipients, each_of, recipients
from ingestd.alerts.sender import AlertSender
from ingestd.alerts.summary import SummaryPoster
from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import roots
from ingestd.config import Config
from ingestd.errors import Refusal
from ingestd.fixity.output_scrub import OutputScrub
from ingestd.fixity.scrub import Scrub, lanes
from ingestd.ingest import leases
from ingestd.ingest.ingester import RootIngester
from ingestd.ingest.profiler import Profiler
from ingestd.ingest.recorder import RootRecorder
from ingestd.jobs.attempt import Work
from ingestd.jobs.conversions import Conversions
from ingestd.jobs.runner import Runner
from ingestd.jobs.scrubs import Scrubs
from ingestd.system import logs, systemd
from ingestd.system.pulse import Pulse
from ingestd.system.service import Service, Stopped
from ingestd.text import one_line

_STALL_SECONDS = 300  # above the longest transaction
_RESTART_SECONDS = 5
_STOP_SECONDS = 4

log = structlog.get_logger()


class ServicePlan(NamedTuple):
    settings: object  # a reload restarts the part only if these differ
    make: Callable[[], Service]


class Supervisor:
    """Keeps a set of services running until a signal says otherwise."""

    def __init__(
        self,
        catalogue: Catalogue,
        load: Callable[[], Config],
        plan: Callable[[Config], Mapping[str, ServicePlan]],
    ) -> None:
        self.catalogue, self._load, self._plan = catalogue, load, plan
        self._config: Config | None = None  # the one in force
        self.services: dict[str, Service] = {}
        self._parts: Mapping[str, ServicePlan] = {}
        self._started_at: dict[str, float] = {}
        self._reload = self._stopping = False
        self._beat = math.inf  # of the main thread; at the start an upgrade may take any time
        self._refused = ""

    def stalled(self) -> list[str]:
        """The loops that are dead or stuck. Waiting out the catalogue is neither."""
        now = time.monotonic()
        return [
            name
            for name, service in list(self.services.items())
            if service.vital
            and (not service.is_alive() or now - max(service.beat, self.catalogue.waited_at) > _STALL_SECONDS)
        ]

    def _is_well(self) -> bool:
        silent = time.monotonic() - max(self._beat, self.catalogue.waited_at)
        return silent < _STALL_SECONDS and not self.stalled()

    def _trouble(self) -> str:
        outage = self.catalogue.outage()
        return f"waiting for the catalogue: {outage.reason}" if outage else self._refused

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._on_stop)
        signal.signal(signal.SIGHUP, self._on_reload)
        self.catalogue.patience_s = math.inf
        pulse = Pulse(self._is_well, self._trouble)
        try:
            pulse.start()
            self._follow(self._load())
            systemd.notify("READY=1")
            log.info("ready", version=__version__, catalogue=self.catalogue)
            self._supervise(until)
        except Stopped:
            log.info("stopping")
        finally:
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, signal.SIG_IGN)
            pulse.stop()
            systemd.notify("STOPPING=1")
            for service in self.services.values():
                service.stop()
            self.catalogue.patience_s = 0
            self._stop(list(self.services))

    def _on_stop(self, *_: object) -> None:
        self._stopping = True  # in case the exception lands where Python drops it, as in a finaliser
        raise Stopped

    def _on_reload(self, *_: object) -> None:
        self._reload = True

    def _supervise(self, until: Callable[[], bool]) -> None:
        while not (self._stopping or until()):
            self._beat = time.monotonic()
            if self._reload:
                self._reload_now()
            for name, service in self.services.items():
                is_due = time.monotonic() > self._started_at[name] + _RESTART_SECONDS
                if is_due and not service.is_alive():
                    log.warning("starting again", part=name)
                    self._start(name, self._parts[name].make())
            time.sleep(0.1)

    def _reload_now(self) -> None:
        self._reload = False
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            self._follow(self._load())
            self._refused = ""
            log.info("reloaded")
        except Refusal as refusal:
            self._refused = logs.scrubbed(one_line(f"not reloaded; the old settings stay: {refusal}"))
            log.error("not reloaded; the old settings stay", reason=refusal)
        systemd.notify("READY=1")

    def _follow(self, config: Config) -> None:
        try:
            self._apply(self._plan(config))
        except Refusal:
            if self._config:
                with suppress(Refusal):
                    self._plan(self._config)  # planning claims the roots, so this takes that back
            raise
        self._config = config

    def _apply(self, parts: Mapping[str, ServicePlan]) -> None:
        kept = {
            name
            for name, part in parts.items()
            if name in self._parts and self._parts[name].settings == part.settings
        }
        new = {name: part.make() for name, part in parts.items() if name not in kept}  # these can refuse
        self._stop([name for name in self.services if name not in kept])
        self._parts = parts
        for name, service in new.items():
            self._start(name, service)

    def _start(self, name: str, service: Service) -> None:
        service.start()
        self.services[name], self._started_at[name] = service, time.monotonic()

    def _stop(self, names: list[str]) -> None:
        for name in names:
            self.services[name].stop()
        deadline = time.monotonic() + _STOP_SECONDS
        for name in names:
            self.services.pop(name).join(max(0, deadline - time.monotonic()))


class Daemon:
    def __init__(self, load: Callable[[], Config], origin: str | None) -> None:
        self._origin, self._url = origin, load().catalogue.url
        self._catalogue = Catalogue(self._url)
        self._supervisor = Supervisor(self._catalogue, load, self._plan)
        self._claimed = False
        self._tellers: dict[tuple[str, float], OutageTeller] = {}

    def run(self) -> None:
        try:
            self._supervisor.run(until=self._check_leases)
        finally:
            with suppress(CatalogueError):
                if self._claimed:
                    self._catalogue.write(roots.release)
            self._catalogue.close()

    def _check_leases(self) -> bool:
        held = self._supervisor.services.get("leases")
        if isinstance(held, leases.Leases) and held.are_lost():
            raise Refusal("another process took a root over while this one could not reach the catalogue")
        return False

    def _is_ingesting(self, name: str | None = None) -> bool:
        services = list(self._supervisor.services.items())
        return any(
            isinstance(service, RootIngester) and service.busy and name in (None, key)
            for key, service in services
        )

    def _tell_outages(self, targets: Recipients, after_seconds: float) -> None:
        """These start before the other parts, which wait for the catalogue."""
        wanted = {(one.id, after_seconds): one for one in each_of(targets)}
        for key in self._tellers.keys() - wanted:
            self._tellers.pop(key).stop()
        for key in wanted.keys() - self._tellers:
            self._tellers[key] = OutageTeller(self._catalogue, wanted[key], after_seconds)
            self._tellers[key].start()

    def _plan(self, config: Config) -> dict[str, ServicePlan]:
        catalogue = self._catalogue
        if config.catalogue.url != self._url:
            raise Refusal("catalogue.url: a change needs a restart")
        logs.hide([config.web.password])
        targets = recipients(config)
        self._tell_outages(targets, config.alerts.catalogue_seconds)
        config, claimed = leases.claim(config, catalogue, self._origin)
        self._claimed, ids = True, [root.id for root in claimed]
        parts = {"leases": ServicePlan(ids, partial(leases.Leases, catalogue, ids))}
        parts["profiles"] = ServicePlan(None, partial(Profiler, catalogue))
        decisive = (  # what verdicts depend on
            config.convert,
            config.alerts.offline_seconds,
            config.groups,
            [config.alert_urls(str(root.path)) for root in config.roots],
        )
        for root in claimed:
            name, recorder = f"ingest {root.settings.name}", RootRecorder(catalogue, root, config)
            parts[name] = ServicePlan((root, config.watch, decisive), partial(RootIngester, recorder))
            backlog = partial(BacklogWatch, catalogue, root.id, root.settings.copy_within_hours)
            parts[f"backlog {root.settings.name}"] = ServicePlan(
                (root.id, root.settings.copy_within_hours), backlog
            )
            for lane in lanes(
                root.id, config.scrub.readers, config.scrub.mb_per_second, config.scrub.jobs_from_bytes
            ):
                scrub = partial(
                    Scrub, catalogue, root.settings.name, lane, config, partial(self._is_ingesting, name)
                )
                label = f"scrub {root.settings.name}{f', reader {lane.number + 1}' * bool(lane.number)}"
                parts[label] = ServicePlan((root, config.scrub, decisive), scrub)
        for one in each_of(targets):
            sender = partial(AlertSender, catalogue, claimed, config, targets, one)
            parts[f"alerts {one.id}"] = ServicePlan(
                (claimed, config.alerts, config.groups, config.web), sender
            )
        if at := config.alerts.summary_at:
            parts["summary"] = ServicePlan((ids, at), partial(SummaryPoster, catalogue, ids, at))
        if config.convert.workers or config.convert.executor == "slurm":
            if config.convert.output:
                conversions = partial(Runner, Conversions(catalogue, config), catalogue, config, ids)
                parts["jobs"] = ServicePlan((ids, decisive), conversions)
            if config.scrub.jobs_from_bytes is not None:
                scrubs = partial(Runner, Scrubs(catalogue, config), catalogue, config, ids)
                parts["scrub jobs"] = ServicePlan((ids, config.scrub, decisive), scrubs)
        if config.convert.output and config.scrub.enabled:
            of_outputs = partial(OutputScrub, catalogue, config, ids, self._is_ingesting)
            parts["scrub of the outputs"] = ServicePlan((ids, config.scrub, decisive), of_outputs)
        if config.web.listen:
            from ingestd.web.server import WebServer

            server = partial(WebServer, catalogue, config, ids, self._supervisor.stalled, self._is_ingesting)
            parts["web"] = ServicePlan((ids, config.web, config.convert.output), server)
        return parts


def work(load: Callable[[], Config], drain: bool) -> Counter[str] | None:
    """Run jobs and nothing else. If that emptied the queue, return how the attempts ended."""
    catalogue, runners = Catalogue(load().catalogue.url), dict[str, Runner]()

    def runner(name: str, work: Work, config: Config) -> Runner:
        runners[name] = Runner(work, catalogue, config, None, drain)
        return runners[name]

    def plan(config: Config) -> dict[str, ServicePlan]:
        catalogue.open(create=False)
        kinds: dict[str, Work] = {"scrub jobs": Scrubs(catalogue, config)}
        if config.convert.output or config.scrub.jobs_from_gb is None:
            kinds["jobs"] = Conversions(catalogue, config)
        settings = config.convert, config.scrub
        return {
            name: ServicePlan(settings, partial(runner, name, work, config)) for name, work in kinds.items()
        }

    def drained() -> bool:
        return bool(runners) and all(one.drained for one in runners.values())

    try:
        Supervisor(catalogue, load, plan).run(until=drained)
    finally:
        catalogue.close()
    return sum((one.endings for one in runners.values()), Counter[str]()) if drained() else None


def copy(load: Callable[[], Config], origin: str | None) -> None:
    """Copy each root that has `copy_to`, for as long as the process runs."""
    from ingestd.transfer.follower import CopyFollower, routes

    catalogue = Catalogue(load().catalogue.url)

    def plan(config: Config) -> dict[str, ServicePlan]:
        return {
            f"copy {route.source.name}": ServicePlan(
                (
                    route.source.path,
                    route.source.ignore_patterns,
                    route.storage.path,
                    route.folder,
                    config.copier,
                    config.watch,
                ),
                partial(CopyFollower, catalogue, config, route),
            )
            for route in routes(catalogue.open(), config, origin)
        }

    with closing(catalogue):
        Supervisor(catalogue, load, plan).run()
