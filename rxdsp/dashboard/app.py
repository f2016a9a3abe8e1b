"""The web application: the routes of each link, the overview, the page's files, and what guards them all."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import fastapi
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException as Refusal
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rxdsp import __version__
from rxdsp.dashboard import routes
from rxdsp.dashboard.access import by_loopback_name, holding
from rxdsp.dashboard.feeds import Feed
from rxdsp.dashboard.overview import overview
from rxdsp.dashboard.routes import as_json
from rxdsp.errors import RxdspError, missing_extra

STATIC = Path(__file__).with_name("static")
# Windows takes these from its registry, where a script may be listed as plain text.
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
SAFETY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}
# The longest comment fits, in any script.
MAX_BODY_BYTES = 16_384
site = APIRouter()


def plotly_script() -> Path:
    """The chart library, found in its wheel without the cost of importing it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise missing_extra("The dashboard", "dashboard")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


@site.get("/api/links")
def links(request: Request) -> Response:
    """Each link's `name`, `path`, `state`, worst `severity` and open `incidents`. The worst link comes first."""
    return as_json(overview({number: feed.page_state for number, feed in request.app.state.feeds.items()}))


@site.get("/openapi.json", include_in_schema=False)
def description(request: Request) -> Response:
    return as_json(request.app.openapi())


@site.api_route("/{name:path}", methods=["GET", "POST"], include_in_schema=False)
@site.api_route("/links/{link}/{name:path}", methods=["GET", "POST"], include_in_schema=False)
def file(request: Request, name: str) -> Response:
    """Whatever no other route takes, so that it too needs the token. The lower of the two routes is tried first."""
    state, link = request.app.state, request.path_params.get("link")
    path = state.files.get(name or ("overview.html" if link is None and len(state.feeds) > 1 else "index.html"))
    if path is None or request.method != "GET" or (link or "1") not in state.feeds:
        raise HTTPException(404, "There is no such page or command.")
    response = Response(path.read_bytes(), media_type=TYPES[path.suffix])
    if name == "plotly.js":  # The browser then keeps its compiled code too.
        response.headers["Cache-Control"] = "private, max-age=86400"
    if state.token and path.suffix == ".html":
        response.set_cookie(state.cookie, quote(state.token, safe=""), httponly=True, samesite="strict")
    return response


async def _numbered(link: Annotated[int, fastapi.Path(description="In the order of the sources, from 1")]) -> None:
    """Describes the parameter, which the routes read for themselves."""


async def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, Refusal):
        return as_json({"error": error.detail}, error.status_code)
    if isinstance(error, RequestValidationError):
        causes = (f"{'.'.join(map(str, one['loc']))}: {one['msg']}" for one in error.errors())
        return as_json({"error": "; ".join(causes)}, 422)
    return as_json({"error": str(error)}, 503)


class SafetyHeaders:
    """Middleware."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(SAFETY_HEADERS)
                headers.setdefault("Cache-Control", "no-store")
            await send(message)

        await self._app(scope, receive, with_headers)


class BodyLimit:
    """Middleware. FastAPI reads a whole body before it runs the dependency that checks the token."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        size_bytes = 0

        async def counting() -> Message:
            nonlocal size_bytes
            size_bytes += len((message := await receive()).get("body", b""))
            if size_bytes > MAX_BODY_BYTES:
                raise HTTPException(413, f"A request's body has at most {MAX_BODY_BYTES} bytes.")
            return message

        await self._app(scope, counting, send)


def make_app(feeds: Sequence[Feed], token: str, port: int) -> FastAPI:
    """The first link's routes also stand at the root. A cookie is for all ports of a host, so its name has ours."""
    cookie = f"rxdsp-{port}"
    app = FastAPI(
        title="rxdsp dashboard",
        version=__version__,
        openapi_url=None,  # FastAPI's own route would need no token, and its pages load scripts from the internet.
        dependencies=[Depends(holding(token, cookie) if token else by_loopback_name)],
        exception_handlers=dict.fromkeys((Refusal, RequestValidationError, RxdspError), _refused),
    )
    state = app.state
    state.feeds = {str(number): feed for number, feed in enumerate(feeds, 1)}
    state.files = {path.name: path for path in STATIC.iterdir() if path.suffix in TYPES} | {
        "plotly.js": plotly_script()
    }
    state.token, state.cookie, state.last_poll_s, state.is_closing = token, cookie, -float("inf"), False
    for router in (routes.router, routes.commands):
        app.include_router(router)
        app.include_router(router, prefix="/links/{link}", dependencies=[Depends(_numbered)])
    app.include_router(site)
    app.add_middleware(BodyLimit)
    app.add_middleware(SafetyHeaders)
    return app
