"""What a part of the monitor is: it takes the daemon's messages, and answers the page."""

import math
from pathlib import Path
from typing import Any, Protocol

import msgspec
from aiohttp import web

STATIC = Path(__file__).with_name("static")


class Panel(Protocol):
    def handle(self, topic: str, payload: Any) -> None:
        """Is given every message, on the event loop, and so has to be quick."""

    def routes(self) -> list[web.RouteDef]: ...


def json_response(value: object, status: int = 200) -> web.Response:
    """NaN becomes null. NumPy's arrays and numbers may be among the values."""
    body = msgspec.json.encode(value, enc_hook=lambda array: array.tolist())
    return web.Response(body=body, status=status, content_type="application/json")


def query_number(request: web.Request, name: str, default: float) -> float:
    """A parameter of the query."""
    if name not in request.query:
        return default
    try:
        value = float(request.query[name])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise web.HTTPBadRequest(text=f"Give a number for {name}.")
    return value
