"""A stand-in for a webhook or Slack, on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class StandIn(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answer = lambda path, body: (200, {})
        self.requests = []  # (path, headers, body, status)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def taken(self, path):
        return [body for at, _, body, status in self.requests if at == path and status == 200]

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status, headers = self.server.answer(self.path, body)
        self.server.requests.append((self.path, self.headers, body, status))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


def delivered(server, path, **fields):
    """The alerts or incidents with these fields that a webhook has taken."""
    entries = (each for body in server.taken(path) for each in body.get("alerts") or body["incidents"])
    return [each for each in entries if fields.items() <= each.items()]
