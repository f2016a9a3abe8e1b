"""Who may ask the dashboard what (docs/dashboard.md). These are dependencies of its routes."""

import os
import secrets
from collections.abc import Awaitable, Callable
from typing import Annotated
from urllib.parse import unquote

from fastapi import Depends, Header, HTTPException, Request
from fastapi.security import APIKeyCookie, APIKeyQuery, HTTPAuthorizationCredentials, HTTPBearer

from rxdsp.dashboard.local_user import is_own_user
from rxdsp.errors import ConfigError
from rxdsp.transport.sockets import is_loopback

TOKEN_VARIABLE = "RXDSP_DASHBOARD_TOKEN"
MIN_TOKEN_CHARACTERS = 12


def token_for(host: str) -> str:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if (token or not is_loopback(f"tcp://{host}:0")) and len(token) < MIN_TOKEN_CHARACTERS:
        raise ConfigError(
            f"A dashboard on {host!r} needs a token of at least {MIN_TOKEN_CHARACTERS} characters, unless it is on "
            f"loopback with none. Set the environment variable {TOKEN_VARIABLE}, say to {secrets.token_urlsafe(16)}"
        )
    return token


def holding(token: str, cookie_name: str) -> Callable[..., Awaitable[None]]:
    async def check(
        bearer: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
        query: Annotated[str | None, Depends(APIKeyQuery(name="token", auto_error=False))],
        cookie: Annotated[str | None, Depends(APIKeyCookie(name=cookie_name, auto_error=False))],
    ) -> None:
        offered = bearer.credentials if bearer else "", query or "", unquote(cookie or "")
        if not any(secrets.compare_digest(one.encode(), token.encode()) for one in offered):
            raise HTTPException(401, "This dashboard needs its token. Open the full URL that it printed.")

    return check


async def by_loopback_name(request: Request) -> None:
    """Without a token the Host must be loopback, or a web site could point its own name at us."""
    host = request.headers.get("Host", "").lower()
    if not (is_loopback(f"tcp://{host}") or is_loopback(f"tcp://{host}:0")):
        raise HTTPException(403, "Open this dashboard as localhost or 127.0.0.1.")


def sender_of_command(request: Request) -> str:
    """In words, for the run's log. With no token to tell users apart, only the dashboard's own user may command."""
    client, server = request.scope["client"], request.scope["server"]
    if request.app.state.token:
        return f"the dashboard, for a holder of its token at {client[0]}"
    if not is_own_user(client, server):
        raise HTTPException(
            403, f"Only the user who started this dashboard may command the run. For others, set {TOKEN_VARIABLE}."
        )
    return "the dashboard, for its own user"


async def from_own_page(
    request: Request, origin: Annotated[str, Header(description="Required: http://HOST:PORT of the dashboard")] = ""
) -> None:
    """A browser lets no other site's page send our Origin."""
    host = request.headers.get("Host")
    if origin not in (f"http://{host}", f"https://{host}"):
        raise HTTPException(403, "Commands are taken only with the dashboard's own Origin header.")
