"""Brings a stream's checkpoints from their first format to the present one, a few at a time.

A worker reads either. But it would convert a whole fleet within one window, and fall behind just after an upgrade.
"""

from contextlib import suppress

from sqlalchemy import func, select, update

from regimewatch.agents.store.database import Database
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas.errors import StateError
from regimewatch.schemas.tables import checkpoints, streams

KEYS_AT_ONCE = 256
_BLANK = {"shard": 0, "closed": 0, "latest": 0, "windows": 0, "warm": False, "warmup_left": 0}
"""An upsert must give these, although every row is there already."""


def convert_checkpoints(database: Database, plan: Plan, progress: Progress) -> None:
    """Each batch is a transaction that also records how far it came. Workers that start together take turns."""
    own, ours = checkpoints.c, streams.c.stream == plan.name
    if database.read(select(streams.c.convert_from).where(ours))[0].convert_from is None:
        return
    converted = func.count().filter(own.key < select(streams.c.convert_from).where(ours).scalar_subquery())
    ((done, total),) = database.read(select(converted, func.count()).where(own.stream == plan.name))
    while True:
        progress(f"Upgrading the models of {plan.name}", min(done, total), total)
        with database.takeover() as connection:
            if (first := connection.scalar(select(streams.c.convert_from).where(ours).with_for_update())) is None:
                return
            batch = select(own.key, own.state).where(own.stream == plan.name, own.key >= first).order_by(own.key)
            # The first use of a kernel compiles it, which may take longer than a transaction may otherwise idle.
            connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '600s'")
            rows = connection.execute(batch.limit(KEYS_AT_ONCE + 1)).all()
            states = {}
            for key, state in rows[:KEYS_AT_ONCE]:
                with suppress(StateError):  # the stream stops when that key is next needed, and says why
                    monitor = Monitor(plan, key)
                    monitor.load(state)
                    states[key] = monitor.dump()
            if states:
                columns = {"key": list(states), "state": list(states.values())}
                database.upsert(connection, checkpoints, columns, {"stream": plan.name} | _BLANK, ["state"])
            following = rows[-1].key if len(rows) > KEYS_AT_ONCE else None
            connection.execute(update(streams).where(ours).values(convert_from=following))
        done += KEYS_AT_ONCE
