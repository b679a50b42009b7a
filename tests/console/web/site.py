"""Streams whose keys and categories hold markup, and their results stored as a worker stores them."""

from datetime import timedelta
from functools import cache

from sqlalchemy import func, insert, select, update

from regimewatch.agents.store.bulk import BulkWriter
from regimewatch.agents.store.history import write_results
from regimewatch.agents.store.incidents import apply_changes
from regimewatch.agents.store.models import add_version
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.detectors.trained import Example
from regimewatch.pipeline.fleet.incidents import in_order
from regimewatch.pipeline.training.sets import fit, trainable
from regimewatch.schemas import config
from regimewatch.schemas.messages import Alert, Reason
from regimewatch.schemas.tables import alerts, checkpoints, incidents
from tests.pipeline.detectors.shapelets.cycles import cycles
from tests.support import PUMPS, SHOP, START, decode, plan_of, pump_readings, shop_events

KEY = '=a/../<img src=x onerror="window.ran=1"></script>&amp;?#%2F é\U0001f525'
CATEGORY = '<a href="/x">bad</a><b>%{y}'
STORY = "a" * 45 + "b" * 4 + "a" * 15 + "b" * 4 + "a" * 8
PRESS = """
[streams.press]
kind = "sensors"
time = "time"
channels = ["heat", "force"]
cycle = "batch"
[streams.press.detectors.shapelets]
count = 8
"""
CONFIG = SHOP + PUMPS.replace('key = "device"\n', "") + PRESS


def events():
    found = shop_events(STORY, (KEY,), rate=100) + shop_events("a" * len(STORY), ("north",), rate=30)
    found += shop_events("a" * 5, ("new_site",), rate=30)
    return [each | {"status": CATEGORY} if each["status"] == "error" else each for each in found]


def overlapping_alerts():
    """On `north`, one accepted, three that start together, and a later one. On `new_site`, two that end together."""

    def alert(name, start, end=None, key="north", score=2, **more):
        started, raised, ended = (n and START + timedelta(minutes=n) for n in (start, start + 1, end))
        return Alert(
            stream="shop",
            key=key,
            id=name,
            status="resolved" if end else "open",
            started_at=started,
            raised_at=raised,
            ended_at=ended,
            severity="critical" if score >= 3 else "warning",
            score=score,
            detectors=["slices"],
            reasons=[Reason("page", name, 9, 1, f"page={name} rose")],
            **more,
        )

    accepted = alert("accepted", 35, 40, resolution="accepted")
    return [
        accepted,
        alert("mild", 50),
        alert("grave", 50, score=5, previous=accepted.id, last_seen=accepted.ended_at),
        alert("mild-too", 50),
        alert("brief", 60, 62, score=9, resolution="recovered"),
        alert("twin-2", 1, 3, key="new_site", resolution="reset"),
        alert("twin-1", 1, 3, key="new_site"),
    ]


@cache
def model():
    stream = config.parse(PRESS).streams["press"]
    windows, labels = cycles(60, 20)
    labels[:6] = ~labels[:6]  # or the ROC curve would be perfect, and the same in every range
    examples = [Example("", n, n + 1, each, int(labels[n])) for n, each in enumerate(windows)]
    return fit(stream, trainable("press", stream, "shapelets"), examples, 0, lambda *_: None)


def store(database):
    add_version(database, "press", model())
    for stream, records, first_page in (("shop", events(), 0), ("pumps", pump_readings(), 100)):
        plan = plan_of(CONFIG, stream)
        backtest = Backtest(plan)
        runs = list(backtest.of_batches([decode(plan, records).batch]))
        numbers = backtest.engine.windower.numbers
        bulk = BulkWriter(database, plan, first_page)
        with database.transaction() as connection:
            for at, results in enumerate(runs):
                write_results(database, connection, stream, results)
                bulk.write(
                    connection, connection.scalar(select(func.now())), results, numbers, [] if at else list(numbers)
                )
            apply_changes(database, connection, plan, in_order(each for results in runs for each in results.changes))
            # Whether an episode outlasts the data is the detectors' business.
            ended = func.coalesce(alerts.c.ended_at, alerts.c.raised_at)
            connection.execute(update(alerts).values(status="resolved", ended_at=ended))
            connection.execute(update(incidents).values(status="resolved"))
            for key, monitor in backtest.engine.judge.monitors.items():
                closed, latest = backtest.engine.windower.mark(key)
                row = {"stream": stream, "key": key, "shard": 0, "closed": closed, "latest": latest, "state": b""}
                warmup = {"windows": monitor.warmup.windows, "warm": monitor.warmup.over}
                connection.execute(insert(checkpoints).values(**row, **warmup, warmup_left=monitor.warmup.left))
