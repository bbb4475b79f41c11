"""The routes. Each page is also served as JSON, under `/api`."""

from __future__ import annotations

import json
from collections.abc import Callable
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ingestd import __version__
from ingestd.catalogue import CatalogueError, contents, queries, runs, search
from ingestd.catalogue.database import Catalogue
from ingestd.config import Web
from ingestd.formats import FORMATS
from ingestd.model import State
from ingestd.text import human_size, jsonable, storable
from ingestd.web import charts, metrics
from ingestd.web.cached import CachedAnswer
from ingestd.web.guard import Guard
from ingestd.web.previews import Previews

RECORDINGS_SHOWN = 50
_UNMEASURED: Data = dict.fromkeys(("background", "bright", "saturated_share"))  # these differ in every image
ROWS_SHOWN = 200
_TEMPLATES = Path(__file__).parent / "templates"

Data = dict[str, Any]


def _shown(value: Any) -> Any:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, str) and not isinstance(value, Markup):
        return storable(value)
    return "" if value is None else value


def _ago(moment: datetime) -> str:
    minutes = max(0, round((datetime.now(UTC) - moment).total_seconds() / 60))
    return f"{minutes // 60} h {minutes % 60} min ago" if minutes >= 60 else f"{minutes} min ago"


def _json(data: Any, status: int = 200) -> Response:
    return Response(json.dumps(jsonable(data)), status, media_type="application/json")


def _page_number(request: Request) -> int:
    text = request.query_params.get("page") or "1"
    if not (text.isdecimal() and len(text) < 9 and int(text)):
        raise HTTPException(400, "page must be a number from 1 on")
    return int(text)


def _filter(request: Request) -> search.Filter:
    given: Data = {name: storable(request.query_params.get(name, "")) for name in search.Filter._fields}
    try:
        for name in ("since", "until"):
            given[name] = date.fromisoformat(given[name]) if given[name] else None
    except ValueError:
        raise HTTPException(400, "a date must look like 2025-01-31") from None
    return search.Filter(**given)


class Pages:
    def __init__(self, catalogue: Catalogue, previews: Previews, stalled: Callable[[], list[str]]) -> None:
        self._read, self._previews, self._stalled = catalogue.read, previews, stalled
        self._outage = catalogue.outage
        self._safe = CachedAnswer(lambda: catalogue.read(queries.safe_by_root))
        self._safe.refresh_in_background()
        self._templates = jinja2.Environment(
            loader=jinja2.FileSystemLoader(_TEMPLATES),
            autoescape=True,
            finalize=_shown,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
        )
        self._templates.filters |= {
            "size": human_size,
            "number": "{:,}".format,
            "ago": _ago,
            "signal": charts.signal,
        }
        self._templates.globals |= {"version": __version__}

    def _html(self, request: Request, template: str, status: int = 200, **data: Any) -> Response:
        def page_url(page: int) -> str:
            return "?" + urlencode(
                {key: value for key, value in request.query_params.items() if value} | {"page": page}
            )

        return HTMLResponse(
            self._templates.get_template(template).render(page_url=page_url, here=request.url.path, **data),
            status,
        )

    @staticmethod
    def _wants_json(request: Request) -> bool:
        return request.url.path.startswith("/api/")

    def front(self, request: Request) -> Response:
        status, days = (
            self._read(queries.status, advise=self._wants_json(request)),
            self._read(queries.bytes_per_day),
        )
        status["runs"] = self._read(runs.live, datetime.now(UTC))
        if self._wants_json(request):
            return _json(status | {"bytes_per_day": {str(day): size for day, size in days}})
        return self._html(request, "front.html", days=charts.bars(days), **status)

    def search(self, request: Request) -> Response:
        wanted = _filter(request)
        found = self._read(search.search, wanted, _page_number(request))
        if self._wants_json(request):
            return _json(found)
        choices = self._read(search.choices) | {"state": list(State), "format": list(FORMATS)}
        return self._html(request, "search.html", wanted=wanted._asdict(), choices=choices, **found)

    def experiment(self, request: Request) -> Response:
        id = min(request.path_params["id"], 2**62)
        if (found := self._read(queries.experiment, id, ROWS_SHOWN)) is None:
            raise HTTPException(404, "There is no such experiment.")
        recordings = self._read(contents.load_recordings, id, RECORDINGS_SHOWN)
        layout = self._read(queries.layout, id)
        found["run"] = next(iter(self._read(runs.live, datetime.now(UTC), id)), None)
        if self._wants_json(request):
            return _json(found | layout | {"recordings": [recording.as_data() for recording in recordings]})
        return self._html(
            request,
            "experiment.html",
            experiment=found,
            recordings=recordings,
            channels=list(
                dict.fromkeys(c._replace(track=None, **_UNMEASURED) for r in recordings for c in r.channels)
            )[:ROWS_SHOWN],
            lines=list(
                dict.fromkeys(i._replace(track=None) for r in recordings for i in r.illuminations if i.in_use)
            ),
            lasers=list({laser.name: laser for r in recordings for laser in r.lasers}.values()),
            events=[event for r in recordings for event in r.events][:ROWS_SHOWN],
            stage=charts.stage_map(layout["places"]),
            intervals=charts.intervals(layout["cells"], recordings),
            grid=charts.grid(layout["cells"]),
        )

    def preview(self, request: Request) -> Response:
        if jpeg := self._previews.fetch(min(request.path_params["id"], 2**62)):
            return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": "private, max-age=60"})
        return Response((_TEMPLATES / "no-preview.svg").read_bytes(), media_type="image/svg+xml")

    def safe_to_delete(self, request: Request) -> Response:
        page, root = _page_number(request), storable(request.query_params.get("root", ""))
        chosen = [tally for name, tally in self._safe.get().items() if root in ("", name)]
        ids = [id for own, _ in chosen for id in own]
        # The count may be a little old, but each experiment that is listed is safe by the last scan.
        shown = self._read(queries.safe_to_delete, None, ids[(page - 1) * queries.PAGE : page * queries.PAGE])
        found: Data = {"total": len(ids), "size_bytes": sum(size for _, size in chosen), "experiments": shown}
        found |= {"page": page, "pages": max(1, -(-len(ids) // queries.PAGE))}
        found |= {"scanned_at": self._read(queries.oldest_scan)}
        return _json(found) if self._wants_json(request) else self._html(request, "safe.html", **found)

    def style(self, _request: Request) -> Response:
        return Response(
            (_TEMPLATES / "style.css").read_bytes(),
            media_type="text/css",
            headers={"Cache-Control": "max-age=600"},
        )

    def healthz(self, _request: Request) -> Response:
        """Whether the daemon works. A broken experiment is no fault of the daemon's."""
        self._read(queries.ping)
        if outage := self._outage():
            raise CatalogueError(f"the catalogue cannot be written: {outage.reason}")
        stalled = self._stalled()
        return _json({"status": "stalled" if stalled else "ok", "stalled": stalled}, 503 if stalled else 200)

    def metrics(self, _request: Request) -> Response:
        return PlainTextResponse(
            metrics.exposition(self._read(queries.health), self._stalled()), media_type=metrics.TYPE
        )

    def error(self, request: Request, error: Exception) -> Response:
        status, reason = (
            (error.status_code, error.detail)
            if isinstance(error, HTTPException)
            else (503, "The catalogue is not available.")
        )
        if self._wants_json(request) or request.url.path == "/healthz":
            return _json({"status": "error", "error": reason}, status)
        return self._html(request, "error.html", status, reason=reason)


def application(
    catalogue: Catalogue, settings: Web, previews: Previews, stalled: Callable[[], list[str]]
) -> ASGIApp:
    pages = Pages(catalogue, previews, stalled)
    both: dict[str, Callable[[Request], Response]] = {
        "/experiments": pages.search,
        "/experiments/{id:int}": pages.experiment,
        "/safe-to-delete": pages.safe_to_delete,
    }
    routes = (
        both
        | {f"/api{path}": page for path, page in both.items()}
        | {"/": pages.front, "/api/status": pages.front}
    )
    routes |= {"/experiments/{id:int}/preview": pages.preview, "/style.css": pages.style}
    routes |= {"/healthz": pages.healthz, "/metrics": pages.metrics}
    handlers = {HTTPException: pages.error, CatalogueError: pages.error}
    return Guard(
        Starlette(routes=[Route(*route) for route in routes.items()], exception_handlers=handlers), settings
    )
