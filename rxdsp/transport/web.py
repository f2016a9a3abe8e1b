"""The web server under the metrics and the dashboard."""

import socket
import socketserver
import sys
from http.server import ThreadingHTTPServer
from typing import Any


class WebServer(ThreadingHTTPServer):
    """Raises OSError for a port that is in use, on every system."""

    def server_bind(self) -> None:
        # On Windows, to reuse an address is to share it with a server that is still there.
        if exclusive := getattr(socket, "SO_EXCLUSIVEADDRUSE", None):
            self.allow_reuse_address = False
            self.socket.setsockopt(socket.SOL_SOCKET, exclusive, 1)
        socketserver.TCPServer.server_bind(self)  # HTTPServer's would look up our name, which is slow offline.

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # A client that hangs up is no news.
            super().handle_error(request, client_address)
