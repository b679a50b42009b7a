"""Regimewatch behind a real PgBouncer in transaction mode."""

import os
import re
import secrets
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest

from regimewatch.deploy.files import write_private
from regimewatch.deploy.identity import choose_identity
from regimewatch.deploy.ports import HOST
from regimewatch.deploy.process import Process
from regimewatch.deploy.server import Server
from tests.agents.checks import assert_equals_scan
from tests.support import SHOP, scan, shop_events

pytestmark = pytest.mark.integration

POOL_SIZE = 2
"""Fewer than a worker's connections, so that they must share."""
SESSION_STATE = """
SELECT 'prepared: ' || statement FROM pg_prepared_statements
UNION ALL SELECT 'cursor: ' || name FROM pg_cursors WHERE is_holdable
UNION ALL SELECT 'lock: ' || objid FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
UNION ALL SELECT 'listening: ' || pg_listening_channels()
UNION ALL SELECT 'temporary: ' || relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()
UNION ALL SELECT 'setting: ' || name FROM pg_settings
    WHERE source = 'session' AND name NOT IN ('application_name', 'client_encoding')  -- PgBouncer sets these
"""


class PgBouncer(Server):
    name = "PgBouncer"
    remedy = "Install Debian's or conda-forge's pgbouncer."

    def __init__(self, directory, program, database_url):
        super().__init__(directory)
        self._program, self._postgres, self._password = program, urlsplit(database_url), secrets.token_hex(16)

    @property
    def url(self):
        return f"postgresql://pooled:{self._password}@{HOST}:{self.port}/pooled"

    def _spawn(self):
        postgres = self._postgres
        version = re.search(r"(\d+)\.(\d+)", subprocess.check_output([self._program, "--version"], text=True))
        lines = [
            "[databases]",
            f"pooled = host={postgres.hostname} port={postgres.port} dbname={postgres.path[1:]} "
            f"user={postgres.username} password={postgres.password}",
            "[pgbouncer]",
            f"listen_addr = {HOST}",
            f"listen_port = {self.port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            "auth_file = users",
            "pool_mode = transaction",
            f"default_pool_size = {POOL_SIZE}",
            "server_round_robin = 1",  # or a client would mostly get its last session again
        ]
        if tuple(map(int, version.groups())) >= (1, 21):  # these can hide the use of prepared statements
            lines.append("max_prepared_statements = 0")
        write_private(self.directory / "pgbouncer.ini", "\n".join(lines) + "\n")
        write_private(self.directory / "users", f'"pooled" "{self._password}"\n')
        identity = choose_identity(self._program, self.directory)  # like Postgres, it refuses root
        return Process([*identity.prefix, self._program, "pgbouncer.ini"], self.log, stop_signal=signal.SIGQUIT)

    def _is_ready(self, process):
        return "process up" in process.output()


@pytest.fixture
def pooler(services, tmp_path):
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"There is no pgbouncer. {PgBouncer.remedy}")
    server = PgBouncer(tmp_path / "pgbouncer", Path(program).absolute(), services.database_url)
    server.start()
    yield server
    server.kill()


@contextmanager
def through(pooler, live):
    """For the commands started inside. The test's own queries go straight to Postgres, since they set a session up."""
    direct = live.database_url
    live.database_url = pooler.url
    try:
        yield
    finally:
        live.database_url = direct


def in_every_session(pooler, statement):
    """The rows from each of the pool's sessions, which open transactions keep apart."""
    connections = [psycopg.connect(pooler.url) for _ in range(POOL_SIZE)]
    try:
        rows = [row for connection in connections for row in connection.execute(statement)]
        for connection in connections:
            connection.commit()
        return rows
    finally:
        for connection in connections:
            connection.close()


def test_workers_share_a_pool_and_leave_nothing_in_its_sessions(pipeline, pooler):
    live, events = pipeline(SHOP), shop_events()
    cut = len(events) * 61 // 100
    sessions = in_every_session(pooler, "SELECT pg_backend_pid()")
    assert len(set(sessions)) == POOL_SIZE

    with through(pooler, live):
        live.start()  # both migrate, under the advisory lock
        live.start()
    live.produce(events[:cut])
    live.wait_for_alert(status="open")
    assert in_every_session(pooler, SESSION_STATE) == []

    for (pid,) in sessions:  # the workers hear of this from PgBouncer, in its words
        live.query("SELECT pg_terminate_backend(%s)", [pid])
    live.produce(events[cut:])
    with through(pooler, live):
        live.drain()
    live.stop()

    assert_equals_scan(live, scan(SHOP, events, scores=True))
    assert in_every_session(pooler, SESSION_STATE) == []
    assert "Traceback" not in live.log()
    assert "prepared statement" not in live.log()
