"""The copier as a service, and finding the routes that a config asks for."""

from __future__ import annotations

from datetime import UTC, datetime

import structlog

from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.store import roots
from ingestd.config import Config, ConfigError, RootSettings
from ingestd.decide import roots as root_decisions
from ingestd.errors import Refusal
from ingestd.lifecycle.facts import Context, Root
from ingestd.lifecycle.roots import has_left
from ingestd.system import mounts
from ingestd.system.service import Service
from ingestd.text import human_size
from ingestd.transfer import copier
from ingestd.transfer.cases import Route
from ingestd.transfer.planner import Planner
from ingestd.watch.health import glance

_AWAY_SECONDS = 60


def routes(catalogue: Catalogue, config: Config, origin: str | None) -> list[Route]:
    """One for each root with `copy_to`. The catalogue need not have met the roots before."""

    def row(settings: RootSettings) -> Root:
        path, is_folder = mounts.resolve(settings.path)
        root = catalogue.write(roots.enrol, settings.model_copy(update={"path": path}), origin)
        if has_left(root) or root.path != str(path) or root.storage != settings.storage:
            raise Refusal(f"the root {root.name} has new settings; let a scan or the daemon meet them first")
        if (
            root.volume is None and is_folder and not mounts.unmounted_point(path)
        ):  # its usual mount, from now on
            context = Context(datetime.now(UTC), config)
            root = catalogue.write(root_decisions.glanced_at, root.id, glance(path).sight, "poll", context)
        return root._replace(ignore_patterns=settings.ignore)

    wanted = ((root, config.destination(root)) for root in config.roots)
    found = [Route(row(root), row(place[0]), place[1]) for root, place in wanted if place]
    if not found:
        raise ConfigError('no root has copy_to, so there is nothing to copy; add copy_to = "NAME OF STORAGE"')
    for source, storage, *_ in found:  # by their real paths, which a link may have brought together
        if f"{source.path}/".startswith(f"{storage.path}/") or f"{storage.path}/".startswith(
            f"{source.path}/"
        ):
            raise ConfigError(f"copy_to: the roots {source.name} and {storage.name} are one folder")
    return found


class CopyFollower(Service):
    vital = False

    def __init__(self, catalogue: Catalogue, config: Config, route: Route) -> None:
        super().__init__(f"copy {route.source.name}")
        self._log, self._watch = structlog.get_logger().bind(root=route.source.name), config.watch
        self._planner = Planner(catalogue, config, route, self._log.info)
        self._told: set[str] = set()

    def step(self) -> float:
        self._planner.recall.begin_round()
        report = copier.copy(self._planner)
        if report.copied:
            self._log.info("copied", files=report.copied, size=human_size(report.copied_bytes))
        for notice in report.notices:
            self._log.warning("notice", reason=notice)
        files = {**report.later, **report.failed}
        troubles = {
            *filter(None, (report.stopped, report.away)),
            *(f"{path}: {why}" for path, why in files.items()),
        }
        for reason in sorted(troubles - self._told)[:20]:
            self._log.warning("not copied yet", reason=reason)
        self._told = troubles
        rest = _AWAY_SECONDS if report.away else max(self._watch.settle_seconds, 10 * report.listing_seconds)
        return max(0.2, min(rest, self._watch.rescan_seconds))

    def close(self) -> None:
        self._planner.close()
