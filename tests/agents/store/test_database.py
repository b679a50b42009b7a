import psycopg
import pytest

from regimewatch.schemas.tables import streams

pytestmark = pytest.mark.integration


def test_a_connection_that_is_lost_in_a_binary_read_is_replaced_without_a_traceback(database, caplog):
    with pytest.raises(psycopg.errors.AdminShutdown):
        database.read_bytes("SELECT pg_terminate_backend(pg_backend_pid()), count(*) FROM {}", streams)
    assert database.read_bytes("SELECT count(*) FROM {}", streams) == [(0,)]
    assert caplog.records == []
