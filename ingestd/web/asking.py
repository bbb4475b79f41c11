"""What a request asks for. A value that makes no sense is answered with 400."""

from __future__ import annotations

from datetime import date
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request

from ingestd.catalogue.read import search
from ingestd.text import storable


def wants_json(request: Request) -> bool:
    return request.url.path.startswith("/api/")


def text(request: Request, name: str) -> str:
    return storable(request.query_params.get(name, ""))


def number(request: Request, name: str, least: int) -> int:
    given = text(request, name) or str(least)
    if not (given.isdecimal() and len(given) < 9 and int(given) >= least):
        raise HTTPException(400, f"{name} must be a number from {least} on")
    return int(given)


def experiment_id(request: Request) -> int:
    return int(min(request.path_params["id"], 2**62))


def filter_of(request: Request) -> search.Filter:
    given: dict[str, Any] = {name: text(request, name) for name in search.Filter._fields}
    flags = (name for name, default in search.Filter._field_defaults.items() if default is False)
    given |= {name: given[name].lower() not in ("", "0", "false") for name in flags}
    try:
        given |= {
            name: date.fromisoformat(given[name]) if given[name] else None for name in ("since", "until")
        }
    except ValueError:
        raise HTTPException(400, "a date must look like 2025-01-31") from None
    return search.Filter(**given)


def arrangement(request: Request) -> search.Arrangement:
    """A program gets each copy, the last catalogued first; a person each acquisition, the newest first."""
    usual = ("-id", "each") if wants_json(request) else ("-acquired", "one")
    sort, twins = text(request, "sort") or usual[0], text(request, "twins") or usual[1]
    if sort.removeprefix("-") not in search.ORDERS:
        raise HTTPException(400, f"sort must be one of {', '.join(search.ORDERS)}")
    if twins not in ("one", "each"):
        raise HTTPException(400, "twins must be one or each")
    return search.Arrangement(sort, twins == "one")
