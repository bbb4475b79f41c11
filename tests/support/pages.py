"""The web page, with no daemon."""

import asyncio
import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import httpx

from ingestd import config
from ingestd.web import app
from ingestd.web.previews import Previews


@contextmanager
def page(site, stalled=()):
    """The routes, in this process and with no socket."""
    site.configure(web={"listen": "127.0.0.1:1"})
    with closing(Previews(site.catalogue, [1], lambda: False)) as previews:
        settings, stopping = config.load(site.config), threading.Event()
        routes = app.application(site.catalogue, settings, previews, lambda: list(stalled), stopping)

        async def get(path, **options):
            transport = httpx.ASGITransport(routes)
            async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
                return await client.get(path, **options)

        yield SimpleNamespace(get=lambda path, **options: asyncio.run(get(path, **options)))
