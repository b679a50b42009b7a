import threading

import pytest
from confluent_kafka import KafkaException

from regimewatch.agents.stages.publish import _within


def test_a_call_that_hangs_becomes_an_outage():
    released = threading.Event()
    with pytest.raises(KafkaException, match="_TIMED_OUT"):
        _within(0.01, released.wait)
    released.set()


def test_a_call_that_fails_raises_its_own_error():
    with pytest.raises(ZeroDivisionError):
        _within(60, lambda: 1 / 0)
