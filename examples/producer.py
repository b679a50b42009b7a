"""A device: an hour of badge swipes, in which the north door starts refusing people at minute 45."""

import json
import os
import random
import sys
import time

from confluent_kafka import Producer

topic = sys.argv[1] if len(sys.argv) > 1 else "doors"
producer = Producer({"bootstrap.servers": os.environ["REGIMEWATCH_BROKERS"]})
start = (int(time.time()) // 60 - 60) * 60
draw = random.Random(1)

for tick in range(3 * 3600):
    door = draw.choice(["north", "south", "garage"])
    broken = door == "north" and 45 <= tick // 180 < 50
    result = "denied" if draw.random() < (0.9 if broken else 0.02) else "granted"
    producer.produce(topic, json.dumps({"time": start + tick / 3, "building": "hq", "door": door, "result": result}))

if producer.flush(30):
    sys.exit("Kafka did not take every record.")
