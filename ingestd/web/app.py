"""The routes. Each page is also served as JSON, under `/api`."""

from __future__ import annotations

import io
import json
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from ingestd.catalogue import CatalogueError
from ingestd.catalogue.db.database import Catalogue
from ingestd.catalogue.read import archived, attention, backlog, live_runs, queries, search
from ingestd.catalogue.store import recordings as stored
from ingestd.config import Config
from ingestd.formats import FORMATS
from ingestd.model import OutputFormat, State, Use
from ingestd.reports import methods, spreadsheet, usage
from ingestd.web import asking, charts, metrics, viewer
from ingestd.web.cached import CachedAnswer
from ingestd.web.guard import Guard
from ingestd.web.previews import Previews
from ingestd.web.rendering import TEMPLATES, as_html, as_json
from ingestd.web.stores import Stores

RECORDINGS_SHOWN = 50
_UNMEASURED: Data = dict.fromkeys(("background", "bright", "saturated_share"))  # these differ in every image
ROWS_SHOWN = 200

Data = dict[str, Any]


class Pages:
    def __init__(
        self,
        catalogue: Catalogue,
        previews: Previews,
        stalled: Callable[[], list[str]],
        viewable: Stores | None,
        public_url: str,
    ) -> None:
        self._viewable, self._public_url = viewable, public_url
        self._read, self._previews, self._stalled = catalogue.read, previews, stalled
        self._catalogue = catalogue
        self._safe = CachedAnswer(lambda: catalogue.read(queries.safe_by_root))
        self._usage = CachedAnswer(lambda: usage.by_year(catalogue.read(queries.usage)))
        self._pcs = CachedAnswer(lambda: catalogue.read(backlog.of_pcs))
        for answer in (self._safe, self._usage, self._pcs):
            answer.refresh_in_background()

    def front(self, request: Request) -> Response:
        status, days = (
            self._read(attention.status, as_json=asking.wants_json(request), quickly=True),
            self._read(queries.bytes_per_day),
        )
        status["pcs"] = self._pcs.get()
        if asking.wants_json(request):
            return as_json(status | {"bytes_per_day": {str(day): size for day, size in days}})
        return as_html(request, "front.html", days=charts.bars(days), **status)

    def search(self, request: Request) -> Response:
        wanted, arrangement = asking.filter_of(request), asking.arrangement(request)
        found = search.search(self._catalogue, wanted, asking.number(request, "page", 1), arrangement)
        if asking.wants_json(request):
            return as_json(found)
        choices = self._read(search.choices) | {"state": list(State), "format": list(FORMATS)}
        shown: Data = {"arrangement": arrangement, "gallery": asking.text(request, "view") == "gallery"}
        shown["archived_files"] = self._read(archived.matching, wanted, arrangement.page_size)
        return as_html(request, "search.html", wanted=wanted._asdict(), choices=choices, **shown, **found)

    def experiment(self, request: Request) -> Response:
        id = asking.experiment_id(request)
        if (found := self._read(queries.experiment, id, ROWS_SHOWN)) is None:
            raise HTTPException(404, "There is no such experiment.")
        recordings = self._read(stored.of_experiment, id, RECORDINGS_SHOWN)
        layout = self._read(queries.layout, id)
        found["run"] = next(iter(self._read(live_runs.live, datetime.now(UTC), id)), None)
        setups = self._read(stored.load, self._read(queries.first_time_point, id))
        found["methods"] = methods.paragraph(list(setups.values()), layout["cells"])
        if asking.wants_json(request):
            return as_json(found | layout | {"recordings": [recording.as_data() for recording in recordings]})
        # A long run's first recordings are all of one channel.
        each_kind = [*setups.values(), *recordings]
        return as_html(
            request,
            "experiment.html",
            experiment=found,
            viewable=self._viewable
            and next((made["id"] for made in found["outputs"] if self._can_show(made)), None),
            recordings=recordings,
            channels=list(
                dict.fromkeys(c._replace(track=None, **_UNMEASURED) for r in each_kind for c in r.channels)
            )[:ROWS_SHOWN],
            lines=list(
                dict.fromkeys(i._replace(track=None) for r in each_kind for i in r.illuminations if i.in_use)
            ),
            lasers=list({laser.name: laser for r in recordings for laser in r.lasers}.values()),
            events=[event for r in recordings for event in r.events][:ROWS_SHOWN],
            stage=charts.stage_map(layout["places"]),
            intervals=charts.intervals(layout["cells"], recordings),
            grid=charts.grid(layout["cells"]),
        )

    def _can_show(self, made: Data) -> bool:
        is_whole = made["format"] is OutputFormat.ZARR and made["state"] == "intact" and made["images"]
        return bool(is_whole and self._viewable and self._viewable.url_of(made["path"]))

    def view(self, request: Request) -> Response:
        """On to the viewer, with one image of the experiment's newest store."""
        position = asking.number(request, "image", 0)
        found = self._read(queries.outputs_of, asking.experiment_id(request), position + 1)
        images: list[Data] = next((made["images"] for made in found if self._can_show(made)), [])
        if not (self._viewable and position < len(images)):
            raise HTTPException(404, "There is no such image to look through.")
        url = str(self._viewable.url_of(images[position]["path"]))
        files = (self._viewable.file(f"{url}/{name}".encode()) for name in ("zarr.json", "0/zarr.json"))
        public = self._public_url.rstrip("/")
        origin = public or str(request.base_url).rstrip("/")
        try:
            link = viewer.link(origin + url, *(json.loads(file.read_bytes()) for file in files))
        except (OSError, ValueError, LookupError, TypeError, ZeroDivisionError):
            raise HTTPException(404, "The store's description cannot be read.") from None
        # The viewer may read only from its own origin, whatever name this request came by.
        return RedirectResponse(public + link)

    def usage(self, request: Request) -> Response:
        years, year = self._usage.get(), asking.text(request, "year")
        if (report := years.get(year)) is None:
            raise HTTPException(404, "Nothing was acquired in that year.")
        if asking.wants_json(request):
            return as_json(report)
        measure = next(
            (name for name in ("hours", "size_bytes") if name == asking.text(request, "chart")),
            "acquisitions",
        )
        months = charts.months(
            {total.name: getattr(total, measure) for total in report.by["month"] if total.name}
        )
        return as_html(
            request, "usage.html", report=report, years=list(years), year=year, measure=measure, months=months
        )

    def usage_csv(self, request: Request) -> Response:
        year, text = asking.text(request, "year"), io.StringIO()
        uses = (use for use in self._read(queries.usage) if year in ("", (use.month or "")[:4]))
        spreadsheet.write(text, Use._fields, usage.in_order(uses))
        return Response(
            text.getvalue(), 200, {"Content-Disposition": 'attachment; filename="usage.csv"'}, "text/csv"
        )

    def preview(self, request: Request) -> Response:
        if jpeg := self._previews.fetch(asking.experiment_id(request)):
            return Response(jpeg, media_type="image/jpeg", headers={"Cache-Control": "private, max-age=60"})
        return Response((TEMPLATES / "no-preview.svg").read_bytes(), media_type="image/svg+xml")

    def safe_to_delete(self, request: Request) -> Response:
        page, root = asking.number(request, "page", 1), asking.text(request, "root")
        chosen = [tally for name, tally in self._safe.get().items() if root in ("", name)]
        ids = [id for own, _ in chosen for id in own]
        # The count may be a little old, but each experiment that is listed is safe by the last scan.
        shown = self._read(queries.safe_to_delete, None, ids[(page - 1) * queries.PAGE : page * queries.PAGE])
        found: Data = {"total": len(ids), "size_bytes": sum(size for _, size in chosen), "experiments": shown}
        found |= {"page": page, "pages": max(1, -(-len(ids) // queries.PAGE))}
        found |= {"scanned_at": self._read(queries.oldest_scan)}
        return as_json(found) if asking.wants_json(request) else as_html(request, "safe.html", **found)

    def style(self, _request: Request) -> Response:
        return Response(
            (TEMPLATES / "style.css").read_bytes(),
            media_type="text/css",
            headers={"Cache-Control": "max-age=600"},
        )

    def healthz(self, _request: Request) -> Response:
        """Whether the daemon works. A broken experiment is no fault of the daemon's."""
        self._read(queries.ping)
        if outage := self._catalogue.outage():
            raise CatalogueError(f"the catalogue cannot be written: {outage.reason}")
        stalled = self._stalled()
        return as_json(
            {"status": "stalled" if stalled else "ok", "stalled": stalled}, 503 if stalled else 200
        )

    def metrics(self, _request: Request) -> Response:
        return PlainTextResponse(
            metrics.exposition(self._read(attention.health), self._pcs.get(), self._stalled()),
            media_type=metrics.TYPE,
        )

    def error(self, request: Request, error: Exception) -> Response:
        status, reason = (
            (error.status_code, error.detail)
            if isinstance(error, HTTPException)
            else (503, "The catalogue is not available.")
        )
        if asking.wants_json(request) or request.url.path == "/healthz":
            return as_json({"status": "error", "error": reason}, status)
        return as_html(request, "error.html", status, reason=reason)


def application(
    catalogue: Catalogue,
    config: Config,
    previews: Previews,
    stalled: Callable[[], list[str]],
    stopping: threading.Event,
) -> ASGIApp:
    settings, output = config.web, config.convert.output
    stores = Stores(output, bool(settings.password)) if settings.serve_stores and output else None
    client = stores and viewer.client()
    pages = Pages(catalogue, previews, stalled, stores if client else None, settings.public_url)
    both: dict[str, Callable[[Request], Response]] = {
        "/experiments": pages.search,
        "/experiments/{id:int}": pages.experiment,
        "/safe-to-delete": pages.safe_to_delete,
        "/usage": pages.usage,
    }
    plain = both | {f"/api{path}": page for path, page in both.items()}
    plain |= {"/": pages.front, "/api/status": pages.front, "/usage.csv": pages.usage_csv}
    plain |= {"/experiments/{id:int}/preview": pages.preview, "/experiments/{id:int}/view": pages.view}
    plain |= {"/style.css": pages.style, "/healthz": pages.healthz, "/metrics": pages.metrics}
    plain |= {"/stores/{path:path}": stores.serve} if stores else {}
    routes = [
        *(Route(*route) for route in plain.items()),
        *(viewer.routes(client, stopping) if client else ()),
    ]
    handlers = {HTTPException: pages.error, CatalogueError: pages.error}
    return Guard(Starlette(routes=routes, exception_handlers=handlers), settings)
