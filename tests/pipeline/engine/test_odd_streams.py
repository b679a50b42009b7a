"""Streams that are legal but degenerate, through the whole engine."""

import logging
import math

import pytest

from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.detectors.compblast.vocabulary import warn_of_identifier
from tests.support import SHOP, as_json, decode, of_type, plan_of, scan, shop_events

YEAR = 365 * 86400
STEADY = shop_events("a" * 80)
STREAMS = {
    "one event a window": [{"time": 60 * n, "site": "s", "page": "ab"[n % 2], "status": "ok"} for n in range(200)],
    "one value only": [{"time": n, "site": "s", "page": "a", "status": "ok"} for n in range(6000)],
    "a missing attribute": [{name: value for name, value in event.items() if name != "page"} for event in STEADY],
    "hourly events": [{"time": 3600 * n, "site": "s", "page": "a", "status": "ok"} for n in range(100)],
}


@pytest.mark.parametrize("name", STREAMS)
def test_finite_scores_and_no_alarm(name):
    messages = scan(SHOP, STREAMS[name], scores=True)
    scores = [each["score"] for each in of_type(messages, "score", detector="rate")][30:]
    assert scores
    assert all(map(math.isfinite, scores))
    assert (len(of_type(messages, "regime_shift")), of_type(messages, "alert")) == (1, [])


def test_a_gap_of_a_year_is_one_silence():
    events = [{"time": n + YEAR * (n >= 3000), "site": "s", "page": "a"} for n in range(6000)]
    messages = scan(SHOP, events, scores=True)
    assert [alert["status"] for alert in of_type(messages, "alert")] == ["open", "resolved"]
    assert len(of_type(messages, "score", detector="rate")) == 1100


def test_a_field_that_never_repeats_costs_bounded_memory(caplog):
    warn_of_identifier.cache_clear()
    plan, sizes = plan_of(SHOP), []
    for minutes in (100, 200):
        events = [event | {"page": f"id-{n}"} for n, event in enumerate(shop_events("a" * minutes, rate=500))]
        backtest = Backtest(plan)
        with caplog.at_level(logging.WARNING, "regimewatch"):
            messages = [
                each for results in backtest.of_batches([decode(plan, events).batch]) for each in as_json(plan, results)
            ]
        assert [each["type"] for each in messages] == ["regime_shift"]
        sizes.append(len(backtest.engine.judge.monitors["north"].dump()))
    assert sizes[1] < 1.2 * sizes[0]
    assert ["page" in message for message in caplog.messages] == [True]


def test_a_burst_of_new_values_in_a_stable_field_is_an_alert():
    events = [
        event | {"page": f"probe-{n}"} if 10_000 <= n < 10_200 and n % 3 == 0 else event
        for n, event in enumerate(STEADY)
    ]
    opened, _ = of_type(scan(SHOP, events), "alert")
    assert (opened["started_at"], opened["reasons"][0]["field"]) == ("2024-03-01T00:50:00Z", "page")
