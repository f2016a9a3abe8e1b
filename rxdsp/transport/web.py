"""Serving an application with uvicorn, from a thread, for the metrics and the dashboard."""

import logging
import socket
import threading

import uvicorn
from starlette.types import ASGIApp

CLOSING_S = 1


class WebServer:
    """It listens once it is made, and raises OSError for a port that is in use, on every system."""

    def __init__(self, host: str, port: int) -> None:
        self._socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, proto=socket.IPPROTO_TCP)
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None
        try:
            # On Windows, to reuse an address is to share it with a server that is still there.
            self._socket.setsockopt(socket.SOL_SOCKET, getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR), 1)
            self._socket.bind((host, port))
            self._socket.listen()
        except BaseException:
            self._socket.close()
            raise
        self.port: int = self._socket.getsockname()[1]

    def serve(self, app: ASGIApp) -> None:
        """Requests are not logged: they would bury the run's own output, and may hold a token."""
        config = uvicorn.Config(
            app,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=CLOSING_S,
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([self._socket],), name="web", daemon=True)
        self._running = server, thread
        # Requests that are cut off by the end are no fault, and uvicorn would print a traceback for each.
        logging.getLogger("uvicorn.error").addFilter(
            lambda record: not (record.thread == thread.ident and server.should_exit)
        )
        thread.start()

    def close(self) -> None:
        if self._running:
            server, thread = self._running
            server.should_exit = True
            thread.join(2 * CLOSING_S)
        self._socket.close()
