"""The interface of a part of the monitor, and what all parts need to answer a request."""

import math
from pathlib import Path
from typing import Any, Protocol

from aiohttp import web

from dyadlink.runtime.json_text import encode_json

STATIC = Path(__file__).with_name("static")


class Panel(Protocol):
    """A part of the monitor: it receives the daemon's messages, and answers HTTP requests."""

    def handle(self, topic: str, payload: Any) -> None:
        """Is called with every message. It runs on the event loop, so it must be quick."""

    def routes(self) -> list[web.RouteDef]:
        """Returns the routes that this panel answers."""


def json_response(value: object, status: int = 200) -> web.Response:
    """Encodes `value`, which may contain NumPy's arrays and numbers. NaN becomes null."""
    body = encode_json(value, enc_hook=lambda array: array.tolist())
    return web.Response(body=body, status=status, content_type="application/json")


def query_number(request: web.Request, name: str, default: float) -> float:
    """Returns a parameter of the query. Anything but a finite number is a bad request."""
    if name not in request.query:
        return default
    try:
        value = float(request.query[name])
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise web.HTTPBadRequest(text=f"Give a number for {name}.")
    return value
