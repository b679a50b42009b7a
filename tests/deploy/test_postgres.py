import os
import socket
import subprocess

import psycopg
import pytest

from regimewatch.deploy import identity
from regimewatch.deploy.builds import find_postgres
from regimewatch.deploy.postgres import Postgres
from regimewatch.schemas.errors import ServiceError
from tests.deploy.support import sql

pytestmark = pytest.mark.integration

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root needs another identity")
FORBIDDEN = identity.Identity(("false",))


@pytest.fixture
def postgres(tmp_path):
    server = Postgres(tmp_path / "postgres")
    yield server
    server.stop()


def test_text_is_utf8(services):
    assert sql(services.database_url, "SELECT length('Zürich ✈'), current_setting('server_encoding')") == [(8, "UTF8")]


def test_the_password_is_required(services):
    with pytest.raises(psycopg.OperationalError, match="password authentication failed"):
        psycopg.connect(services.database_url, password="wrong")


def test_settings_for_other_databases_are_ignored(postgres, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("PGSSLMODE", "require")
        patch.setenv("PGDATA", "/nowhere")
        postgres.start()
    assert sql(postgres.url, "SELECT current_database()") == [("regimewatch",)]


def test_a_taken_port_stops_a_restart_but_not_a_new_run(postgres):
    postgres.start()
    postgres.stop()
    port = postgres.port
    with socket.create_server(("127.0.0.1", port)):
        with pytest.raises(ServiceError, match=f"another program has taken 127.0.0.1:{port}"):
            postgres.start()
        postgres.launch(may_move=True)
        postgres.wait_until_ready()
    assert postgres.port != port
    assert sql(postgres.url, "SELECT 1") == [(1,)]


def test_a_folder_of_postgres_16_opens_whatever_is_installed(postgres, monkeypatch):
    """Release 0.1.0 made its folders with 16."""
    with monkeypatch.context() as patch:
        patch.setattr("regimewatch.deploy.postgres.find_postgres", lambda progress, _: find_postgres(progress, 16))
        earlier = Postgres(postgres.directory)
        earlier.start()
        sql(earlier.url, "CREATE TABLE kept AS SELECT 1")
        earlier.stop()
    postgres.start()
    assert sql(postgres.url, "SELECT *, current_setting('server_version_num')::int / 10000 FROM kept") == [(1, 16)]
    assert " 16." in subprocess.check_output([postgres.binaries / "pg_dump", "--version"], text=True)


def test_a_failure_quotes_the_log(postgres):
    postgres.start()
    postgres.stop()
    with (postgres.directory / "data" / "postgresql.conf").open("a") as settings:
        settings.write("shared_buffers = banana\n")
    with pytest.raises(ServiceError, match=r"(?s)postgresql\.conf.* contains errors.*REGIMEWATCH_DATABASE_URL"):
        postgres.start()


@as_root
def test_root_can_do_without_user_namespaces(postgres, monkeypatch):
    postgres.start()
    sql(postgres.url, "CREATE TABLE kept AS SELECT 1")
    postgres.stop()
    monkeypatch.setattr(identity, "NAMESPACED", FORBIDDEN)
    postgres.start()
    assert sql(postgres.url, "TABLE kept") == [(1,)]
    assert (postgres.directory / "data").stat().st_uid == identity.DEMOTED.owner


@as_root
def test_root_with_no_other_identity_is_told_what_to_do(postgres, monkeypatch):
    monkeypatch.setattr(identity, "NAMESPACED", FORBIDDEN)
    monkeypatch.setattr(identity, "DEMOTED", FORBIDDEN)
    with pytest.raises(ServiceError, match="Run as an ordinary user"):
        postgres.start()
