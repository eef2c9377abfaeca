"""The monitor's HTTP server: the static files and the panels' routes, behind access control."""

import asyncio
import contextlib
import logging
import mimetypes
import threading
from collections.abc import AsyncIterator, Callable, Sequence

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware

from dyadlink.monitor.access import access_middleware, add_headers
from dyadlink.monitor.listen_socket import ListenSocket
from dyadlink.monitor.panel import STATIC, Panel

MAX_REQUEST_BYTES = 65_536
# The longest that a page which has stopped reading can delay the end of a site.
SHUTDOWN_S = 0.5
STOP_POLL_S = 0.1


@contextlib.asynccontextmanager
async def serving(
    listen_socket: ListenSocket,
    panels: Sequence[Panel],
    on_error: Callable[[Exception], None] | None = None,
) -> AsyncIterator[None]:
    """Serves while the context is open.

    `on_error` is called with any exception that a route raises. Without it, aiohttp logs them.
    """
    # Windows reads these types from its registry, where other programs often leave text/plain.
    mimetypes.add_type("text/javascript", ".js")
    mimetypes.add_type("text/css", ".css")
    logging.getLogger("aiohttp.server").addFilter(_is_server_error)

    port = listen_socket.listener.getsockname()[1]
    middlewares = [access_middleware(listen_socket.tokens, port)]
    if on_error is not None:
        middlewares.append(_error_middleware(on_error))
    app = web.Application(middlewares=middlewares, client_max_size=MAX_REQUEST_BYTES)
    app.on_response_prepare.append(add_headers)
    for panel in panels:
        app.add_routes(panel.routes())
    app.add_routes([web.get("/", _index_page), web.static("/static", STATIC)])
    app.add_routes([web.get("/service_worker.js", _service_worker)])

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
    """Serves in the calling thread until `stop` is set."""

    async def serve() -> None:
        async with serving(listen_socket, panels):
            while not stop.is_set():
                await asyncio.sleep(STOP_POLL_S)

    asyncio.run(serve())


def _error_middleware(on_error: Callable[[Exception], None]) -> Middleware:
    @web.middleware
    async def report_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            return await handler(request)
        except (web.HTTPException, ConnectionError):
            raise
        except Exception as error:
            on_error(error)
            raise web.HTTPInternalServerError from error

    return report_errors


def _is_server_error(record: logging.LogRecord) -> bool:
    """A filter for the log, which omits malformed requests and clients that have disconnected."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | ConnectionError)


async def _index_page(_: web.Request) -> web.FileResponse:
    return web.FileResponse(STATIC / "index.html")


async def _service_worker(_: web.Request) -> web.FileResponse:
    """A service worker can act only for the addresses below its own."""
    return web.FileResponse(STATIC / "service_worker.js")
