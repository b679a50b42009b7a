import time

import pytest
from sqlalchemy import delete, text

from regimewatch.agents.store import wakeups as module
from regimewatch.agents.store.wakeups import Wakeups, Watch
from regimewatch.schemas.tables import labels, outbox

pytestmark = pytest.mark.integration


def test_a_watch_wakes_for_its_table_alone_and_after_a_lost_connection(database, monkeypatch):
    monkeypatch.setattr(module, "_BACKSTOP_SECONDS", 3600)
    wakeups = Wakeups()
    own, other = Watch(wakeups, labels, poll=3600), Watch(wakeups, outbox, poll=3600)
    assert own.wait()
    with wakeups.listening(database):
        assert own.wait(30)  # what came before it listened was not announced
        assert other.wait()
        with database.transaction() as connection:
            connection.execute(delete(labels))
            assert not own.wait(0.1)
        assert own.wait(30)
        assert (own.wait(), other.wait()) == (False, False)

        end = text("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query = :query")
        assert database.read(end.bindparams(query=f'LISTEN "{database.schema}"')) == [(True,)]
        assert other.wait(30)


def test_a_watch_polls_while_nothing_listens():
    watch = Watch(Wakeups(), labels, poll=0.01)
    assert watch.wait()
    time.sleep(0.02)
    assert watch.wait()
