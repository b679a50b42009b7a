"""Enough of Docker's HTTP API for testcontainers to go through its motions. It runs nothing."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

PUBLISHED = {"5432/tcp": "45432", "9093/tcp": "49093"}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = self._answer(re.sub(r"^/v[\d.]+", "", urlsplit(self.path).path).split("/")[1:], body)
        data = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    do_POST = do_PUT = do_DELETE = do_GET

    def _answer(self, path, body):
        engine = self.server
        match path:
            case ["version"]:
                return {"ApiVersion": "1.47"}
            case ["images", *_]:
                return {"Id": "image"}
            case ["containers", "create"]:
                engine.created.append(json.loads(body))
                return {"Id": str(len(engine.created))}
            case ["containers", name, "json"]:
                ports = {port: [{"HostPort": published}] for port, published in PUBLISHED.items()}
                running = {"State": {"Status": "running"}, "Config": {"Tty": True}}
                return {"Id": name, "NetworkSettings": {"Ports": ports}} | running
            case ["containers", _, "logs"]:
                return b"Kafka Server started\n"
            case ["containers", _, "exec"] | ["exec", _, "json"]:
                return {"Id": "exec", "ExitCode": 0}
            case ["containers", name] if self.command == "DELETE":
                engine.removed.append(name)
        return b""

    def log_message(self, *_):
        pass


@contextmanager
def mock_engine():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as engine:
        engine.created, engine.removed, engine.url = [], [], f"tcp://127.0.0.1:{engine.server_port}"
        threading.Thread(target=engine.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield engine
        finally:
            engine.shutdown()
