"""Serving the page from a thread of the daemon."""

from __future__ import annotations

import socket
from collections.abc import Callable, Collection

import structlog
import uvicorn

from ingestd.catalogue.db.database import Catalogue
from ingestd.config import Config
from ingestd.system.service import Service
from ingestd.web.app import application
from ingestd.web.previews import Previews

_RETRY_SECONDS = 60

log = structlog.get_logger()


class WebServer(Service):
    vital = False

    def __init__(
        self,
        catalogue: Catalogue,
        config: Config,
        root_ids: Collection[int],
        stalled: Callable[[], list[str]],
        ingesting: Callable[[], bool],
    ) -> None:
        super().__init__("web")
        self._settings, self._previews = config.web, Previews(catalogue, root_ids, ingesting)
        # A visitor is told at once that the catalogue is down, where the other services wait for it.
        app = application(catalogue.impatient(), config, self._previews, stalled, self.stopping)
        self._server = uvicorn.Server(
            uvicorn.Config(
                app,
                log_config=None,
                access_log=False,
                lifespan="off",
                ws="none",
                proxy_headers=False,
                timeout_graceful_shutdown=1,
            )
        )

    def step(self) -> float:
        host, port = self._settings.address
        try:
            listener = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
            )
        except OSError as error:
            log.error(
                "there is no web page for now; the rest goes on",
                listen=self._settings.listen,
                reason=error.strerror,
            )
            return _RETRY_SECONDS
        with listener:
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            log.info(
                "serving", url=self._settings.url if port else f"http://{host}:{listener.getsockname()[1]}"
            )
            self._previews.start()
            self._server.run([listener])
        self.stopping.set()
        return 0

    def stop(self) -> None:
        super().stop()
        self._server.should_exit = True

    def close(self) -> None:
        self._previews.stop()
        if self._previews.is_alive():
            self._previews.join(1)
