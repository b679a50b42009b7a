"""Prints each alert as it opens."""

import json
import os
import sys

from confluent_kafka import Consumer

consumer = Consumer(
    {
        "bootstrap.servers": os.environ["REGIMEWATCH_BROKERS"],
        "group.id": "pager",
        "auto.offset.reset": "earliest",
        "isolation.level": "read_committed",  # each message once; Java clients need this set
    }
)
consumer.subscribe([sys.argv[1] if len(sys.argv) > 1 else "regimewatch.alerts"])
try:
    while True:
        message = consumer.poll(1)
        if message is not None and not message.error():
            alert = json.loads(message.value())
            if alert["status"] == "open":
                print(alert["severity"], alert["stream"], alert["key"], alert["reasons"][0]["text"], flush=True)
finally:
    consumer.close()
