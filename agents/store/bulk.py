"""Writes a shard's scores and windows, and where its keys' are to be found."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from sqlalchemy import Connection

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.partitions import Partitioner
from regimewatch.agents.store.scores import write_scores
from regimewatch.agents.store.windows import write_windows
from regimewatch.pipeline.engine.log import PAGE_KEYS
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.tables import bulk_scores, bulk_windows, key_places

_PLACE_TYPES = {"stream": "text", "key": "text", "page": "int8", "bit": "int4"}


class BulkWriter:
    """For one shard. It must not be used again after a transaction has failed."""

    def __init__(self, database: Database, plan: Plan, first_page: int) -> None:
        self._database, self._plan, self._first_page = database, plan, first_page
        self._scores = Partitioner(database.schema, bulk_scores, database.settings.keep_scores)
        self._windows = Partitioner(database.schema, bulk_windows, database.settings.keep_windows)

    def write(
        self, connection: Connection, now: datetime, results: Results, numbers: Mapping[str, int], new: Sequence[str]
    ) -> None:
        """`now` is the transaction's, `numbers` are the keys' in their shard, and `new` keys have just got theirs."""
        database, plan, first_page = self._database, self._plan, self._first_page
        if new:
            places = ((plan.name, key, first_page + numbers[key] // PAGE_KEYS, numbers[key] % PAGE_KEYS) for key in new)
            database.copy(connection, key_places, _PLACE_TYPES, places)
        if self._scores.keep and (results.scores or results.scored):
            self._scores.ensure(connection, now)
            write_scores(database, connection, results, first_page, numbers)
        if self._windows.keep and (results.windows or results.scored):
            self._windows.ensure(connection, now)
            write_windows(database, connection, plan.stream, results, first_page, numbers)
