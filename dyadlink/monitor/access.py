"""Decides who may read the monitor and work its controls."""

import secrets
from collections.abc import Iterable

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from dyadlink.monitor.listen_socket import Tokens

# Any other name that leads here is one that a web site has pointed at this computer.
LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")
FOR_PARTICIPANTS = ("/participant", "/api/participant", "/static/")
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; object-src 'none'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def access_middleware(tokens: Tokens | None, port: int) -> Middleware:
    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        _require_own_page(request)
        if tokens is None:
            _require_loopback_name(request)
        else:
            # A browser keeps one set of cookies for all the ports of a host.
            accepted = {f"dyadlink-{port}": tokens.operator}
            if request.path.startswith(FOR_PARTICIPANTS):
                accepted[f"dyadlink-{port}-participant"] = tokens.participant
            _require_token(request, accepted)
        return await handler(request)

    return admit


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
    # A browser would write every answer to its disk, brain traces and notes among them.
    is_of_session = request.path.startswith("/api/")
    response.headers["Cache-Control"] = "no-store" if is_of_session else "no-cache"
    # Browsers heed this one only on loopback, and complain of it elsewhere.
    if _host_name(request) not in LOOPBACK_NAMES:
        del response.headers["Cross-Origin-Opener-Policy"]


def _host_name(request: web.Request) -> str:
    host = request.headers.get("Host", "").lower()
    name, _, port = host.rpartition(":")
    return name if port.isdigit() else host


def _require_loopback_name(request: web.Request) -> None:
    if _host_name(request) not in LOOPBACK_NAMES:
        raise web.HTTPForbidden(
            text="This monitor answers only to 127.0.0.1 and localhost. To open it to the lab's "
            "network, start the site with --monitor-host."
        )


def _require_own_page(request: web.Request) -> None:
    headers = request.headers
    own = f"http://{headers.get('Host')}"
    is_link = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
    is_foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    if headers.get("Origin", own) != own or (is_foreign and not is_link):
        raise web.HTTPForbidden(text="Another web page may not use this monitor.")
    # No page can send this type to another origin without asking first, which is refused.
    if request.method == "POST" and request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send JSON, as Content-Type: application/json.")


def _require_token(request: web.Request, accepted: dict[str, str]) -> None:
    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    for cookie, token in accepted.items():
        if _is_among(token, [request.query.get("token", "")]):
            if request.method != "GET" or request.path.startswith("/api/"):
                return
            # Out of the address bar, where a participant or a screenshot would see it.
            onward = web.HTTPSeeOther(request.rel_url.without_query_params("token"))
            onward.set_cookie(cookie, token, httponly=True, samesite="Lax")
            raise onward
    for cookie, token in accepted.items():
        if _is_among(token, [bearer, request.cookies.get(cookie, "")]):
            return
    raise web.HTTPForbidden(
        text="This monitor needs its token. Open the whole address that the site printed when it "
        "started; each start has a new one."
    )


def _is_among(token: str, given: Iterable[str]) -> bool:
    return any(secrets.compare_digest(token.encode(), g.encode(errors="replace")) for g in given)
