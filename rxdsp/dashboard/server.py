"""Serving the dashboard."""

import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from rxdsp.config.publishing import Dashboard
from rxdsp.dashboard.access import token_for
from rxdsp.dashboard.app import make_app
from rxdsp.dashboard.feeds import open_feed
from rxdsp.dashboard.routes import POLL_S
from rxdsp.errors import ConfigError
from rxdsp.transport.web import WebServer

FAREWELL_S = 0.7


def _listening(host: str, port: int) -> WebServer:
    try:
        return WebServer(host, port)
    except (OSError, UnicodeError) as error:
        raise ConfigError(
            f"The dashboard cannot listen on {host} port {port}: {error}. Choose another port; 0 takes a free one."
        ) from None


@contextmanager
def open_dashboard(settings: Dashboard, sources: str | Sequence[str], keys: Path | None = None) -> Iterator[str]:
    """Serve streams' addresses or runs' folders from threads of this process, and yield the page's URL."""
    host, token = settings.host, token_for(settings.host)
    sources = [sources] if isinstance(sources, str) else sources
    if settings.otdr and len(sources) > 1:
        raise ConfigError("OTDR traces are of one link. Give --otdr with one address or folder.")
    with ExitStack() as feeds, closing(_listening(host, settings.port or 0)) as server:
        opened = [feeds.enter_context(open_feed(one, settings.otdr, keys)) for one in sources]
        app = make_app(opened, token, server.port)
        server.serve(app)
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        try:
            yield f"http://{name}:{server.port}/" + (f"?token={quote(token)}" if token else "")
        finally:
            with suppress(KeyboardInterrupt):  # A second Ctrl-C only cuts this short.
                if time.monotonic() - app.state.last_poll_s < 2 * POLL_S:
                    time.sleep(FAREWELL_S)  # an open page gets the last profile before we go
            app.state.is_closing = True
            for feed in opened:
                feed.stop_waiting()
