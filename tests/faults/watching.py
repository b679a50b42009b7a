"""What an operator sees of a pipeline, and the records that the tests of faults share."""

import json
import urllib.error
import urllib.request
from functools import cache

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.schemas.connections import Kafka
from tests.support import SHOP, scan, shop_events

EVENTS = shop_events(sites=("north", "south", "east"), rate=60)
MINUTE = len(EVENTS) // 80


@cache
def expected():
    return scan(SHOP, EVENTS, scores=True)


def minutes(start, end=80):
    return EVENTS[start * MINUTE : end * MINUTE]


def cluster_of(live):
    return Cluster(Kafka(brokers=live.brokers))


def status_of(live, stream="shop"):
    return json.loads(live.command("status", "--json").stdout)["streams"][stream]


def settle(live, minute):
    """Waits until all that was produced before that minute is stored and published."""

    def is_settled():
        rows = live.query("SELECT sum(windows) AS windows, (SELECT count(*) FROM outbox) AS waiting FROM checkpoints")
        stored = live.query("SELECT sum(events) AS events FROM shards")
        return (rows, stored) == ([{"windows": 3 * (minute - 1), "waiting": 0}], [{"events": minute * MINUTE}])

    live.wait_until_set_up()
    live.wait_until(is_settled, f"{minute} minutes to be stored", 120)


def finish(live):
    """With the running workers still there, and none having failed."""
    live.drain(120)
    assert [worker.poll() for worker in live.workers] == [None] * len(live.workers), live.log()
    assert "Traceback" not in live.log()


def produce_afresh(live, records, topic=None):
    """With a new producer, since one that has lived through a loss may refuse to go on."""
    producer = cluster_of(live).producer()
    for record in records:
        producer.produce(topic or live.topic(), json.dumps(record))
    assert producer.flush(60) == 0


def get(port, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""
