"""The real client, against a stand-in on loopback for a registry and for whatever stands before it."""

import json
import logging
import ssl
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from confluent_kafka import KafkaException

from regimewatch.agents.kafka.clients import is_lasting
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.deploy.ports import HOST
from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.schemas.connections import Kafka
from regimewatch.schemas.errors import ConfigError
from tests.agents.certificates import certify

SCHEMA = {"schema": json.dumps({"type": "record", "name": "R", "fields": [{"name": "n", "type": "int"}]})}
BY_ID, BY_GUID, READING = b"\0\0\0\0\1\2", b"\1" + bytes(range(16)) + b"\2", {"n": 1}
NO_SCHEMA = 404, {"error_code": 40403, "message": "Schema not found"}
NO_ROUTE = 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.authorization = self.headers["Authorization"]
        status, body = self.server.answer(self.path)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def stand_in(tls=None):
    with HTTPServer((HOST, 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.url = f"{'https' if tls else 'http'}://{HOST}:{server.server_port}"
        server.answer = lambda _: (200, SCHEMA)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def server():
    with stand_in() as server:
        yield server


@pytest.fixture
def frames(server):
    return open_registry(Kafka(schema_registry=server.url))


@pytest.mark.parametrize("record", [BY_ID, BY_GUID], ids=["id", "guid"])
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((400, b"<h1>Bad Request</h1>"), "answered 400.*proxy"),
        ((404, b"default backend - 404"), "answered 404.*proxy"),
        ((404, {"message": "no Route matched"}), "answered 404.*proxy"),
        ((422, {"error_code": [1]}), "answered 422.*proxy"),
        (NO_ROUTE, "answered 404.*proxy"),
        ((401, {"error_code": 40101}), "answered 401.*password"),
        ((500, {"error_code": 50001}), "answered 500"),
        ((200, b"<h1>Sign in</h1>"), "proxy"),
        ((200, {"status": "sign in"}), "not a schema"),
    ],
)
def test_what_is_not_the_registrys_verdict_is_waited_out(server, frames, record, answer, cause):
    server.answer = lambda _: answer
    with pytest.raises(KafkaException, match=f"Schema Registry failed: .*{cause}") as caught:
        frames(record, [])
    assert not is_lasting(caught.value)
    server.answer = lambda _: (200, SCHEMA)
    assert frames(record, []) == READING


def test_an_outage_while_a_record_is_read_is_no_bad_record(server, frames):
    answers = iter([(200, SCHEMA), (404, b"gone")])  # without a GUID in it, the client does not keep the first
    server.answer = lambda _: next(answers)
    with pytest.raises(KafkaException, match="answered 404"):
        frames(BY_GUID, [])


@pytest.mark.parametrize(
    ("record", "answers"),
    [
        (BY_ID, {"ids": NO_SCHEMA}),
        (BY_GUID, {"guids": NO_SCHEMA}),
        (BY_GUID, {"guids": NO_ROUTE, "ids": NO_SCHEMA}),
        (b"\0\xff\xff\xff\xffx", {"ids": NO_ROUTE}),
        (
            BY_ID,
            {
                "ids": (200, SCHEMA | {"references": [{"name": "S", "subject": "lost", "version": 1}]}),
                "lost": (404, {"error_code": 40401, "message": "Subject not found"}),
            },
        ),
    ],
    ids=["id", "guid", "a registry without GUIDs", "an impossible id", "a lost reference"],
)
def test_a_record_with_no_schema_holds_up_no_other(server, frames, record, answers):
    server.answer = lambda path: answers[path.split("/")[2]]
    with pytest.raises(UnusableError, match="has no schema"):
        frames(record, [])


def test_a_frame_with_nothing_in_it_is_a_bad_record(frames):
    with pytest.raises(UnusableError, match="does not fit its schema"):
        frames(BY_ID[:5], [])


def test_the_password_is_sent_but_not_logged(server, caplog):
    caplog.set_level(logging.DEBUG)
    frames = open_registry(Kafka(schema_registry=server.url.replace("//", "//me:hunter2%40@")))
    assert frames(BY_ID, []) == READING
    assert server.authorization == f"Basic {b64encode(b'me:hunter2@').decode()}"
    assert "/schemas/ids/1" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """It asks for a client certificate."""
    folder = tmp_path_factory.mktemp("registry")
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    certify(folder, "ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certify(folder, "server", "-nodes", *signed, "-addext", f"subjectAltName=IP:{HOST}")
    certify(folder, "client", "-passout", "pass:hunter2", *signed)
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=folder / "ca.pem")
    tls.load_cert_chain(folder / "server.pem", folder / "server.key")
    tls.verify_mode = ssl.CERT_REQUIRED
    with stand_in(tls) as server:
        files = {"ca_file": "ca.pem", "certificate_file": "client.pem", "key_file": "client.key"}
        settings = {f"schema_registry_{name}": str(folder / file) for name, file in files.items()}
        yield settings | {"schema_registry": server.url, "schema_registry_key_password": "hunter2"}


def test_tls_with_a_client_certificate(secure):
    assert open_registry(Kafka(**secure, ca_file="the-brokers.pem"))(BY_ID, []) == READING
    shared = secure | {"schema_registry_ca_file": None, "ca_file": secure["schema_registry_ca_file"]}
    assert open_registry(Kafka(**shared))(BY_ID, []) == READING


def test_a_failed_handshake_is_an_outage(secure):
    with pytest.raises(KafkaException, match=r"certificate was refused.*schema_registry_ca_file"):
        open_registry(Kafka(**secure | {"schema_registry_ca_file": None}))(BY_ID, [])
    anonymous = {name: secure[name] for name in ("schema_registry", "schema_registry_ca_file")}
    with pytest.raises(KafkaException, match="schema_registry_certificate_file"):
        open_registry(Kafka(**anonymous))(BY_ID, [])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"schema_registry_ca_file": "lost.pem"}, r"lost\.pem.*No such file"),
        ({"schema_registry_key_password": "hunter3"}, "schema_registry_key_password"),
        ({"schema_registry_key_password": None}, "schema_registry_key_password"),
        ({"schema_registry": f"http://me:hunter2@{HOST}:1"}, "plain HTTP"),
    ],
)
def test_tls_settings_that_cannot_work_are_refused_at_start(secure, change, cause):
    with pytest.raises(ConfigError, match=cause) as caught:
        open_registry(Kafka(**secure | change))
    assert "hunter" not in str(caught.value)
