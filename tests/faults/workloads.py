"""Records for a fault run, in steps that cannot make one another late.

A second of the usual test data becomes an hour, so no wait on the wall clock can close a window. A step spans less
than the grace, so its records may arrive in any order, as long as the step before it is in Kafka.
"""

from datetime import datetime
from itertools import groupby

from tests.support import START, pump_readings, shop_events

_EVENTS = """
[streams.main]
kind = "events"
time = "time"
key = "site"
attributes = ["page", "status"]
window = "60h"
slot = "10h"
grace = "30h"
"""

_SENSORS = """
[streams.main]
kind = "sensors"
time = "time"
key = "device"
channels = ["pressure", "current", "flow"]
window = "20h"
slot = "1h"
grace = "10h"
"""


def workload(kind, seed):
    """The stream's configuration, and the steps."""
    if kind == "events":
        records = shop_events(sites=("north", "south", "east"), rate=120, seed=seed)
        seconds = [datetime.fromisoformat(record["time"]).timestamp() for record in records]
        config, span = _EVENTS, 30
    else:
        count = 3 if seed % 3 == 0 else 40  # a shard judges many keys in bulk
        records = pump_readings(devices=[f"p{n + 1}" for n in range(count)], seed=seed)
        seconds = [record["time"] for record in records]
        config, span = _SENSORS, 10
    hours = [int(second - START.timestamp()) for second in seconds]
    first = int(START.timestamp())
    slowed = [record | {"time": first + 3600 * hour} for record, hour in zip(records, hours, strict=True)]
    return config, [list(step) for _, step in groupby(slowed, lambda each: (each["time"] - first) // (3600 * span))]
