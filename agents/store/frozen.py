"""Ends the transaction of a frozen worker that holds up another.

`idle_in_transaction_session_timeout` does that between statements. No timeout does while the server waits for the
rest of a statement or a COPY, and it ignores a cancel then too.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sqlalchemy import Connection, Engine, exc, func, select, text

log = logging.getLogger("regimewatch")

FROZEN_AFTER_SECONDS = 8
"""A worker that keeps Postgres waiting so long inside a transaction is taken for frozen."""
_LOOK_SECONDS = 1.0
# It follows the queue, since a lock may be awaited behind another waiter. Only sessions like our own are ended.
_END_BLOCKERS = text("""
    WITH RECURSIVE blockers(pid) AS (
        SELECT unnest(pg_blocking_pids(:waiter)) UNION SELECT unnest(pg_blocking_pids(pid)) FROM blockers
    )
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity JOIN blockers USING (pid)
    WHERE usename = session_user AND application_name = current_setting('application_name')
        AND state = 'active' AND wait_event_type = 'Client' AND query_start < now() - make_interval(secs => :seconds)
""")


@contextmanager
def ending_frozen_blockers(engine: Engine, waiter: Connection) -> Iterator[None]:
    """While this lasts, no frozen worker keeps `waiter` from a lock. What it had not committed is done again."""
    parameters = {"waiter": waiter.scalar(select(func.pg_backend_pid())), "seconds": FROZEN_AFTER_SECONDS}
    ended = threading.Event()

    def look() -> None:
        while not ended.wait(_LOOK_SECONDS):
            # The waiter meets any outage too, and reports it.
            with suppress(exc.SQLAlchemyError), engine.connect() as connection:
                if any(connection.scalars(_END_BLOCKERS, parameters)):
                    log.warning("Another worker froze while it wrote to Postgres, so its transaction was ended")

    threading.Thread(target=look, name="frozen-blockers", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
