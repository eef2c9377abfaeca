"""Access control: who may read the monitor and use its controls.

Every request must come from the monitor's own page or from no page at all, which prevents
cross-site request forgery. On loopback its Host header must be a loopback name, which prevents DNS
rebinding. On the lab's network it must carry a token instead.
"""

import secrets

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from dyadlink.monitor.listen_socket import Tokens

# Any other name that leads here is one that a web site has pointed at this computer.
LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")
# The participant's token is valid for the paths that begin with one of these.
PARTICIPANT_PATHS = ("/participant", "/api/participant", "/static/")
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; object-src 'none'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def access_middleware(tokens: Tokens | None, port: int) -> Middleware:
    """Returns the middleware that refuses requests. `tokens` is None for a monitor on loopback."""

    @web.middleware
    async def check_access(request: web.Request, handler: Handler) -> web.StreamResponse:
        _require_same_origin(request)
        if tokens is None:
            _require_loopback_name(request)
        else:
            _require_token(request, _tokens_by_cookie(request, tokens, port))
        return await handler(request)

    return check_access


async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
    """Adds the security and cache headers to a response."""
    response.headers.update(SECURITY_HEADERS)
    # A browser would write every response to its disk, EEG traces and notes among them.
    has_session_data = request.path.startswith("/api/")
    response.headers["Cache-Control"] = "no-store" if has_session_data else "no-cache"
    # Browsers honour this header only on loopback, and log an error for it elsewhere.
    if _host_name(request) not in LOOPBACK_NAMES:
        del response.headers["Cross-Origin-Opener-Policy"]


def _host_name(request: web.Request) -> str:
    """Returns the Host header without its port."""
    host = request.headers.get("Host", "").lower()
    name, _, port = host.rpartition(":")
    return name if port.isdigit() else host


def _require_loopback_name(request: web.Request) -> None:
    if _host_name(request) not in LOOPBACK_NAMES:
        raise web.HTTPForbidden(
            text="This monitor answers only to 127.0.0.1 and localhost. To open it to the lab's "
            "network, start the site with --monitor-host."
        )


def _require_same_origin(request: web.Request) -> None:
    """Refuses a request that another web page has made. A link from another page is allowed."""
    headers = request.headers
    own_origin = f"http://{headers.get('Host')}"
    has_other_origin = headers.get("Origin", own_origin) != own_origin
    is_cross_site = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    is_navigation = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
    if has_other_origin or (is_cross_site and not is_navigation):
        raise web.HTTPForbidden(text="Another web page may not use this monitor.")
    # To send JSON to another origin, a page needs a CORS preflight request, which is refused.
    if request.method == "POST" and request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="Send JSON, as Content-Type: application/json.")


def _tokens_by_cookie(request: web.Request, tokens: Tokens, port: int) -> dict[str, str]:
    """Returns the tokens that are valid for the request's path, by the name of their cookie."""
    # A browser keeps one set of cookies for all the ports of a host.
    accepted = {f"dyadlink-{port}": tokens.operator}
    if request.path.startswith(PARTICIPANT_PATHS):
        accepted[f"dyadlink-{port}-participant"] = tokens.participant
    return accepted


def _require_token(request: web.Request, tokens_by_cookie: dict[str, str]) -> None:
    """Requires one of the tokens: in the query, as a bearer token, or in its cookie."""
    in_query = request.query.get("token", "")
    for cookie, token in tokens_by_cookie.items():
        if not _matches(token, in_query):
            continue
        if request.method != "GET" or request.path.startswith("/api/"):
            return
        # Move it from the address bar, where a participant or a screenshot would see it.
        redirect = web.HTTPSeeOther(request.rel_url.without_query_params("token"))
        redirect.set_cookie(cookie, token, httponly=True, samesite="Lax")
        raise redirect

    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    for cookie, token in tokens_by_cookie.items():
        if _matches(token, bearer) or _matches(token, request.cookies.get(cookie, "")):
            return
    raise web.HTTPForbidden(
        text="This monitor needs its token. Open the whole address that the site printed when it "
        "started; each start has a new one."
    )


def _matches(token: str, given: str) -> bool:
    """Compares in constant time."""
    return secrets.compare_digest(token.encode(), given.encode(errors="replace"))
