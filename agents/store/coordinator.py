"""Does for a stream what no shard can do alone: it compares peers, and gathers alerts into incidents."""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

from sqlalchemy import Connection, delete, select, update
from sqlalchemy.dialects.postgresql import insert

from regimewatch.agents.store import queues
from regimewatch.agents.store.actions import COORDINATOR, take_requests
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.history import alert_of_row, write_alerts
from regimewatch.agents.store.incidents import abandon_incidents, apply_changes, tell_growth
from regimewatch.agents.store.outbox import Outgoing, write_outgoing
from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.fleet.peers import Peers, ready
from regimewatch.pipeline.windows.clocks import FOREVER
from regimewatch.schemas.errors import StateError
from regimewatch.schemas.messages import Alert, Incident
from regimewatch.schemas.tables import alert_changes, alerts, coordinators, peer_windows

PEERS_VERSION = 1
"""Of the stored form of `coordinators.peers`."""
_CHANGES_AT_ONCE = 5000
_SUMMARIES_AT_ONCE = 20_000
"""In one transaction, which bounds its memory and its time. One window's summaries are never split."""


class Coordinator:
    """Each step is one transaction under a lock on the stream's row, and keeps nothing in memory.

    So any worker may take a step, and a crash leaves all of it or none.
    """

    def __init__(self, database: Database, plan: Plan) -> None:
        self._database = database
        self._plan = plan
        self._stream = plan.name
        self.written = Counter[str]()
        """The messages that it has put in the outbox, by topic."""

    def register(self, connection: Connection) -> None:
        """Before any shard runs. The alerts that the first release left open get their incidents."""
        first = insert(coordinators).values(stream=self._stream).on_conflict_do_nothing()
        if connection.execute(first.returning(coordinators.c.stream)).first():
            rows = connection.execute(select(alerts).where(alerts.c.stream == self._stream, alerts.c.status == "open"))
            opened = [alert_of_row(row._asdict()) for row in rows]
            times = [from_datetime(alert.raised_at) for alert in opened]
            changes = (Change(Step.OPENED, alert, at, at) for alert, at in zip(opened, times, strict=True))
            queues.add_changes(self._database, connection, self._stream, changes)

    def step(self, connection: Connection, until: int) -> bool:
        """Takes some of what is due by then, and says whether there may be more."""
        own = coordinators.c
        stored = connection.scalar(select(own.peers).where(own.stream == self._stream).with_for_update())
        if (self._plan.stream.peers or stored) and self._compare_peers(connection, stored, until):
            return True
        if changes := queues.take_changes(connection, self._stream, until, _CHANGES_AT_ONCE):
            self._publish(connection, apply_changes(self._database, connection, self._plan, changes))
        return len(changes) == _CHANGES_AT_ONCE

    def finish(self, connection: Connection) -> bool:
        """A step at the end of the input."""
        if self.step(connection, FOREVER):
            return True
        self._publish(connection, tell_growth(connection, self._plan))
        return False

    def reset(self, connection: Connection, ends: Sequence[Change]) -> None:
        """Takes the end of every open alert. It is the remedy for corrupt state, so that cannot stop it."""
        self.register(connection)
        self._forget_peers(connection)
        self._record(connection, ends)
        try:
            with connection.begin_nested():
                while self.finish(connection):
                    pass
        except StateError:
            connection.execute(delete(alert_changes).where(alert_changes.c.stream == self._stream))
            self._publish(connection, abandon_incidents(connection, self._stream))

    def _compare_peers(self, connection: Connection, stored: bytes | None, until: int) -> bool:
        """Says whether more windows are ready. Their alerts must be queued before any change of that time is taken."""
        plan = self._plan
        peers = Peers(plan.name, plan.stream, plan.feedback)
        if stored:
            peers.load(state.unpack(stored, PEERS_VERSION, f"The peers of stream {plan.name!r}"))
        if not plan.stream.peers:
            self._record(connection, peers.abandon())
            self._forget_peers(connection)
            return False
        changes = []
        for key, alert_id in take_requests(connection, plan.name, COORDINATOR):
            changes += peers.close(key, alert_id or "")
        counts = queues.count_summaries(connection, plan.name)
        dues = ready(counts, until)
        taken = sum(total < _SUMMARIES_AT_ONCE for total in accumulate(counts[due] for due in dues)) + 1
        if dues:
            for summaries in queues.take_summaries(connection, plan.name, dues[:taken][-1]):
                changes += peers.update(summaries)
        if (data := state.pack(peers.dump(), PEERS_VERSION)) != stored:
            connection.execute(update(coordinators).where(coordinators.c.stream == plan.name).values(peers=data))
        self._record(connection, changes)
        return taken < len(dues)

    def _forget_peers(self, connection: Connection) -> None:
        connection.execute(update(coordinators).where(coordinators.c.stream == self._stream).values(peers=None))
        connection.execute(delete(peer_windows).where(peer_windows.c.stream == self._stream))

    def _record(self, connection: Connection, changes: Sequence[Change]) -> None:
        """For alerts that no shard stores."""
        if changes:
            write_alerts(connection, self._stream, changes)
            queues.add_changes(self._database, connection, self._stream, changes)
            self._publish(connection, [change.alert for change in changes if change.is_published])

    def _publish(self, connection: Connection, messages: Sequence[Alert | Incident]) -> None:
        outgoing = list(map(Outgoing.of, messages))
        write_outgoing(self._database, connection, self._stream, 0, outgoing)
        self.written.update(message.topic for message in outgoing)
