"""Makes rows in bulk older than they are."""

from datetime import UTC, datetime, timedelta

from regimewatch.agents.store.partitions import Partition


def age(live, table, condition="true", hours=2):
    """Moves them to a partition of their own."""
    then = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=hours)
    name = Partition(int(then.timestamp()), int(then.timestamp()) + 1).relation(table)
    end = then + timedelta(seconds=1)
    live.query(
        f"CREATE TABLE {name} PARTITION OF {table.name} FOR VALUES FROM ('{then}') TO ('{end}');"
        f"UPDATE {table.name} SET stored_at = '{then}' WHERE {condition}"
    )
