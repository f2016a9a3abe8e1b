"""The dashboard's web server, and the rules for who may ask it what (docs/dashboard.md)."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

from rxdsp.config.publishing import Dashboard
from rxdsp.dashboard.feeds import Feed, open_feed
from rxdsp.errors import ConfigError, missing_extra
from rxdsp.transport.sockets import is_loopback
from rxdsp.transport.stream import COMMANDS
from rxdsp.transport.web import WebServer

TOKEN_VARIABLE = "RXDSP_DASHBOARD_TOKEN"
MIN_TOKEN_CHARACTERS = 12
POLL_S = 2.0
FAREWELL_S = 0.7
STATIC = Path(__file__).with_name("static")
TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
SAFETY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def plotly_script() -> Path:
    """The chart library, found in its wheel without the cost of importing it."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise missing_extra("The dashboard", "dashboard")
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def _token_for(host: str) -> str:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if (token or not is_loopback(f"tcp://{_bracketed(host)}:0")) and len(token) < MIN_TOKEN_CHARACTERS:
        raise ConfigError(
            f"A dashboard on {host!r} needs a token of at least {MIN_TOKEN_CHARACTERS} characters, unless it is on "
            f"loopback with none. Set the environment variable {TOKEN_VARIABLE}, say to {secrets.token_urlsafe(16)}"
        )
    return token


class _Server(WebServer):
    request_queue_size = 64
    feed: Feed

    def __init__(self, host: str, port: int) -> None:
        self.token, self.last_poll_s = _token_for(host), -float("inf")
        self.files = {f"/{path.name}": path for path in STATIC.iterdir() if path.suffix in TYPES}
        self.files |= {"/": STATIC / "index.html", "/plotly.js": plotly_script()}
        self.drawing = threading.Lock()
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except (OSError, UnicodeError) as error:
            raise ConfigError(
                f"The dashboard cannot listen on {host} port {port}: {error}. Choose another port; 0 takes a free one."
            ) from None
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else _bracketed(host)
        self.url = f"http://{name}:{self.server_address[1]}/" + (f"?token={quote(self.token)}" if self.token else "")


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 30
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        if not self._admitted():
            return
        if path := self.server.files.get(self._route):
            self._send(path.read_bytes(), f"{TYPES[path.suffix]}; charset=utf-8")
        elif self._route == "/api/updates":
            self.server.last_poll_s = time.monotonic()
            self._send_json(self.server.feed.page_state.updates(self._query.get("cursor", [""])[0], POLL_S))
        elif self._route in ("/api/profile", "/api/profile.csv", "/api/profile.png"):
            self._send_profile(Path(self._route).suffix)
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such page.")

    def do_POST(self) -> None:
        if not self._admitted():
            return
        host, command = self.headers.get("Host"), self._route.removeprefix("/api/")
        if self.headers.get("Origin") not in (f"http://{host}", f"https://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "Commands are taken only with the dashboard's own Origin header.")
        elif command not in COMMANDS:
            self._refuse(HTTPStatus.NOT_FOUND, "There is no such command.")
        else:
            self._send_json({"error": self.server.feed.command(command)})

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: they would bury the run's own output, and may hold the token."""

    def _admitted(self) -> bool:
        """Without a token the Host must be loopback, or a web site could point its own name at us."""
        url = urlsplit(self.path)
        self._route, self._query = url.path, parse_qs(url.query)
        self._cookie = f"rxdsp-{self.server.server_address[1]}="
        if self.server.token:
            if any(secrets.compare_digest(token.encode(), self.server.token.encode()) for token in self._tokens()):
                return True
            self._refuse(HTTPStatus.UNAUTHORIZED, "This dashboard needs its token. Open the full URL that it printed.")
            return False
        host = self.headers.get("Host", "").lower()
        if is_loopback(f"tcp://{host}") or is_loopback(f"tcp://{host}:0"):
            return True
        self._refuse(HTTPStatus.FORBIDDEN, "Open this dashboard as localhost or 127.0.0.1.")
        return False

    def _tokens(self) -> list[str]:
        cookies = [cookie.strip() for cookie in self.headers.get("Cookie", "").split(";")]
        kept = [unquote(cookie.removeprefix(self._cookie)) for cookie in cookies if cookie.startswith(self._cookie)]
        return [*self._query.get("token", []), *kept, self.headers.get("Authorization", "").removeprefix("Bearer ")]

    def _send_profile(self, suffix: str) -> None:
        profile = self.server.feed.page_state.profile
        if profile is None:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, "There is no profile yet.")
        elif suffix == ".csv":
            self._send(profile.to_csv().encode(), "text/csv")
        elif suffix == ".png":
            with self.server.drawing:
                picture = profile.to_png()
            self._send(picture, "image/png")
        else:
            self._send_json(profile.to_dict())

    def _refuse(self, status: HTTPStatus, error: str) -> None:
        self._send_json({"error": error}, status)

    def _send_json(self, content: Any, status: HTTPStatus = HTTPStatus.OK) -> None:
        self._send(json.dumps(content, separators=(",", ":")).encode(), "application/json", status)

    def _send(self, body: bytes, content_type: str, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        for name, value in {**SAFETY_HEADERS, "Content-Type": content_type, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        if self.server.token and status == HTTPStatus.OK and self._route == "/":
            self.send_header("Set-Cookie", f"{self._cookie}{quote(self.server.token)}; HttpOnly; SameSite=Strict")
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def open_dashboard(settings: Dashboard, source: str, keys: Path | None = None) -> Iterator[str]:
    """Serve a stream's address or a run's folder from threads of this process, and yield the page's URL."""
    with _Server(settings.host, settings.port or 0) as server, open_feed(source, settings.otdr, keys) as server.feed:
        threading.Thread(target=server.serve_forever, args=(0.05,), name="dashboard", daemon=True).start()
        try:
            yield server.url
        finally:
            if time.monotonic() - server.last_poll_s < 2 * POLL_S:
                time.sleep(FAREWELL_S)  # an open page gets the last profile before we go
            server.shutdown()
