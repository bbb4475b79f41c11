"""Answers as HTML, in which every value is escaped, or as JSON."""

from __future__ import annotations

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from ingestd import __version__
from ingestd.text import (
    archived_words,
    human_duration,
    human_size,
    jsonable,
    shown_history,
    shown_state,
    storable,
)
from ingestd.web import charts

TEMPLATES = Path(__file__).parent / "templates"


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


_JINJA = jinja2.Environment(
    loader=jinja2.FileSystemLoader(TEMPLATES),
    autoescape=True,
    finalize=_shown,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_JINJA.filters |= {
    "size": human_size,
    "number": "{:,}".format,
    "ago": _ago,
    "duration": human_duration,
    "signal": charts.signal,
    "shown_history": shown_history,
    "shown_state": shown_state,
    "archived": archived_words,
}
_JINJA.globals |= {"version": __version__}


def as_json(data: Any, status: int = 200) -> Response:
    return Response(json.dumps(jsonable(data)), status, media_type="application/json")


def as_html(request: Request, template: str, status: int = 200, **data: Any) -> Response:
    def here_with(**changes: object) -> str:
        asked = {**request.query_params, "page": None, **changes}
        return "?" + urlencode({key: value for key, value in asked.items() if value})

    page = _JINJA.get_template(template).render(here_with=here_with, here=request.url.path, **data)
    return HTMLResponse(page, status)
