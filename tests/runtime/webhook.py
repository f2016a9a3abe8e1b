"""A receiver of posts on loopback."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def webhook(tls=None):
    """It has the bodies that it was `offered` and has `taken`. Its `answer` gives the status for a body.

    A refusal has its `headers` and `text`. `tls` is a server's SSL context.
    """
    hook = SimpleNamespace(offered=[], taken=[], keys=[], answer=lambda body: 204, headers={}, text="")

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            hook.offered.append(body)
            if (status := hook.answer(body)) < 300:
                hook.taken.append(body)
                hook.keys.append(self.headers["Idempotency-Key"])
            self.send_response(status)
            for name, value in hook.headers.items() if status >= 300 else ():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(hook.text.encode() if status >= 300 else b"")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        hook.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}/hooks/secret-path"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield hook
        finally:
            server.shutdown()
