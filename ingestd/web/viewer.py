"""Neuroglancer, from its wheel: the client, what it asks of a server, and its state for an image."""

from __future__ import annotations

import asyncio
import json
import re
import threading
from collections.abc import AsyncIterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from ingestd.formats.values import label, number, table, tables
from ingestd.web.picture import upright_axis

PAGE = "/ng/v/x/"

# It needs scripts and workers, as no other page does. It may still ask nothing of any other host.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-eval'; worker-src 'self' blob:; connect-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; font-src 'self' data:; "
    "frame-ancestors 'none'"
)
_UNITS = {"micrometer": (1e-6, "m"), "second": (1, "s")}
_MOST_LAYERS = 64
_SHADER = """#uicontrol invlerp contrast(range=[{low!r}, {high!r}])
#uicontrol vec3 colour color(default="#{colour}")
void main() {{ emitRGB(colour * contrast()); }}
"""


def client() -> Path | None:
    """None without the `viewer` extra. The package itself is never imported."""
    package = find_spec("neuroglancer")
    folder = Path(package.origin).parent / "static/client" if package and package.origin else None
    return folder if folder and folder.is_dir() else None


class _Client(StaticFiles):
    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers["Content-Security-Policy"] = _POLICY
        return response


def routes(folder: Path, stopping: threading.Event) -> list[BaseRoute]:
    async def silence() -> AsyncIterator[str]:
        while not stopping.is_set():
            yield ":\n\n"
            await asyncio.sleep(0.5)

    async def events(_request: Request) -> Response:
        return StreamingResponse(silence(), media_type="text/event-stream")

    async def state(_request: Request) -> Response:
        """The client reports each move to its server. Nothing of that is read or kept."""
        return JSONResponse({"g": "0"})

    return [
        Mount(PAGE.rstrip("/"), _Client(directory=folder, html=True)),
        Route("/ng/events/x", events),
        Route("/ng/state/x", state, methods=["POST"]),
    ]


def link(source: str, group: Any, array: Any) -> str:
    """To the image at the URL `source`, given the `zarr.json` of its group and of its finest level."""
    ome = table(group, "attributes", "ome")
    (multiscale,) = tables(ome.get("multiscales"))
    steps = {one["type"]: one[one["type"]] for one in multiscale["datasets"][0]["coordinateTransformations"]}
    axes = {axis["name"]: (index, axis.get("unit")) for index, axis in enumerate(multiscale["axes"])}
    sizes = {name: array["shape"][index] for name, (index, _) in axes.items()}
    rows = upright_axis(sizes)
    dimensions: dict[str, tuple[float, str]] = {}
    position = []
    for name in dict.fromkeys(f"x{rows}yzt"):
        index, unit = axes[name]
        factor, symbol = _UNITS.get(unit, (1, ""))
        dimensions[name] = steps["scale"][index] * factor, symbol
        middle = 0 if name == "t" != rows else sizes[name] // 2
        position.append(steps["translation"][index] / steps["scale"][index] + middle)
    state = {
        "title": label(multiscale.get("name")),
        "dimensions": dimensions,
        "position": position,
        "crossSectionScale": max(sizes["x"], sizes[rows]) / 700,
        "crossSectionBackgroundColor": "#000000",
        "layers": _layers(source, tables(table(ome, "omero").get("channels"))),
        "layout": "xy",
        "showAxisLines": False,
        "showScaleBar": True,
    }
    if rows != "y":  # its two axes have no common scale
        state["relativeDisplayScales"] = {rows: dimensions["x"][0] / dimensions[rows][0]}
    return f"{PAGE}#!{quote(json.dumps(state, separators=(',', ':')), safe='')}"


def _layers(source: str, channels: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A name goes only into the JSON. The shader gets nothing but numbers."""
    layers: dict[str, dict[str, Any]] = {}
    for index, channel in enumerate(channels[:_MOST_LAYERS]):
        name, colour = label(channel.get("label")) or "channel", str(channel.get("color"))
        low, high = (number(table(channel, "window").get(end)) or 0.0 for end in ("start", "end"))
        layers[name if name not in layers else f"{name} ({index})"] = {
            "type": "image",
            "source": f"{source}/|zarr3:",
            "localPosition": [index],
            "shader": _SHADER.format(
                low=low, high=high, colour=colour if re.fullmatch("[0-9A-F]{6}", colour) else "FFFFFF"
            ),
            "blend": "additive",
            "opacity": 1,
            "visible": channel.get("active") is not False,
        }
    return [layer | {"name": name} for name, layer in layers.items()]
