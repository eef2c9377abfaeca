"""Serves the page and its panels."""

import asyncio
import contextlib
import logging
import mimetypes
import threading
from collections.abc import AsyncIterator, Callable, Sequence

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from dyadlink.monitor.access import access_middleware, add_headers
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.panel import STATIC, Panel

MAX_REQUEST_BYTES = 65_536
# What a page that has stopped reading may add to a site's end.
SHUTDOWN_S = 0.5


@contextlib.asynccontextmanager
async def serving(
    listen_socket: ListenSocket,
    panels: Sequence[Panel],
    on_fault: Callable[[Exception], None] | None = None,
) -> AsyncIterator[None]:
    """`on_fault` is given what a panel raises. Without it, aiohttp logs that."""

    @web.middleware
    async def report(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except (web.HTTPException, ConnectionError):
            raise
        except Exception as error:
            if on_fault is None:
                raise
            on_fault(error)
            raise web.HTTPInternalServerError from error

    # Windows takes these from its registry, where other programs often leave text/plain.
    for kind, suffix in (("text/javascript", ".js"), ("text/css", ".css")):
        mimetypes.add_type(kind, suffix)
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    admit = access_middleware(listen_socket.tokens, listen_socket.listener.getsockname()[1])
    app = web.Application(middlewares=[admit, report], client_max_size=MAX_REQUEST_BYTES)
    app.on_response_prepare.append(add_headers)
    app.add_routes([route for panel in panels for route in panel.routes()])
    app.add_routes([web.get("/", _page), web.static("/static", STATIC)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_S)
    await runner.setup()
    try:
        await web.SockSite(runner, listen_socket.listener).start()
        yield
    finally:
        await runner.cleanup()


def serve_until(
    listen_socket: ListenSocket, panels: Sequence[Panel], stop: threading.Event
) -> None:
    async def serve() -> None:
        async with serving(listen_socket, panels):
            while not stop.is_set():
                await asyncio.sleep(0.1)

    asyncio.run(serve())


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A stray client's malformed request, or a page that has gone, is no news for the log."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


async def _page(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STATIC / "index.html")
