"""Changes of alerts, made by hand."""

from datetime import timedelta

from regimewatch.pipeline.alerts.changes import Change, Step
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.fleet.incidents import Incidents, in_order
from regimewatch.schemas.durations import MINUTE
from regimewatch.schemas.messages import Alert, Reason
from tests.support import START


def change(key, start, *subjects, step=Step.OPENED, at=None, score=2.0, **more):
    """Each subject is a channel that rose."""
    started = START + timedelta(minutes=start)
    moment = START + timedelta(minutes=start + 1 if at is None else at)
    ended = {"status": "resolved", "ended_at": moment, "resolution": "recovered"} if step == Step.RESOLVED else {}
    fields = {"status": "open", "ended_at": None, "severity": "warning"} | ended | more
    alert = Alert(
        stream="s",
        key=key,
        id=f"{key}@{start}",
        started_at=started,
        raised_at=started + timedelta(minutes=1),
        score=score,
        detectors=["signal"],
        reasons=[Reason(subject, None, 2, 1, f"spike: {subject}") for subject in subjects],
        **fields,
    )
    return Change(step, alert, from_datetime(moment), from_datetime(moment))


def gather(changes):
    incidents = Incidents("s", MINUTE)
    told = [*incidents.update(in_order(changes)), *incidents.finish()]
    return told, [tally.state("s") for tally in incidents.tallies.values()]
