"""What a stream's coordinator does, where one process has all of the keys."""

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.fleet.incidents import Incidents, in_order
from regimewatch.pipeline.fleet.peers import PeerQueue, Peers
from regimewatch.schemas.messages import Incident


def peer_queue(plan: Plan) -> PeerQueue:
    return PeerQueue(Peers(plan.name, plan.stream, plan.feedback))


def take_results(engine: Engine, peers: PeerQueue, *, has_ended: bool) -> Results:
    """The engine's, with the alerts that a comparison of peers adds."""
    results = engine.take_results()
    results.add_changes(peers.update(results.summaries, has_ended=has_ended))
    results.summaries = []
    return results


def gather(plan: Plan, changes: list[Change]) -> tuple[Incidents, list[Incident]]:
    """The incidents of a whole input, and their messages."""
    incidents = Incidents(plan.name, plan.stream.window)
    return incidents, [*incidents.update(in_order(changes)), *incidents.finish()]
