"""How `scan` and `tail` word an alert."""

import re

import msgspec
import pytest

from regimewatch.console import tail
from regimewatch.console.summary import Summary
from regimewatch.schemas import config
from tests.console.web.site import overlapping_alerts
from tests.support import SHOP


def test_the_summary_has_a_row_for_each_alert_with_its_outcome():
    summary = Summary(config.parse(SHOP).streams["shop"])
    summary.add(each for each in overlapping_alerts() if each.key == "north")
    assert [re.split("  +", line.strip()) for line in summary.lines()][1:] == [
        ["5 alerts"],
        ["when", "key", "severity", "outcome", "last seen", "why"],
        ["2024-03-01 00:35 to 00:40", "north", "warning", "accepted, not back to usual", "page=accepted rose"],
        ["2024-03-01 00:50, still open", "north", "critical", "2024-03-01 00:40", "page=grave rose"],
        ["2024-03-01 00:50, still open", "north", "warning", "page=mild rose"],
        ["2024-03-01 00:50, still open", "north", "warning", "page=mild-too rose"],
        ["2024-03-01 01:00 to 01:02", "north", "critical", "recovered", "page=brief rose"],
    ]


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("accepted", "2024-03-01T00:40:00Z  shop/north  alert resolved (accepted, not back to usual)"),
        ("brief", "2024-03-01T01:02:00Z  shop/north  alert resolved (recovered)"),
        ("grave", "2024-03-01T00:50:00Z  shop/north  critical alert, last seen 2024-03-01T00:40:00Z"),
        ("twin-1", "2024-03-01T00:03:00Z  shop/new_site  alert resolved"),
    ],
)
def test_tail_says_how_an_alert_ended_and_when_it_was_last_seen(monkeypatch, capsys, name, line):
    values = [msgspec.json.encode(each) for each in overlapping_alerts() if each.id == name]
    monkeypatch.setattr(tail, "read_topics", lambda *_, **__: values)
    tail.run_tail(config.parse(SHOP), None, jsonl=False, from_start=True, follow=False)
    assert capsys.readouterr().out == f"{line}: page={name} rose  [{name}]\n"


def test_tail_sorts_what_was_there_by_time(monkeypatch, capsys):
    values = list(map(msgspec.json.encode, overlapping_alerts()))

    def read_topics(*_, on_caught_up, **__):
        yield from reversed(values)
        on_caught_up()
        yield values[0]

    monkeypatch.setattr(tail, "read_topics", read_topics)
    tail.run_tail(config.parse(SHOP), None, jsonl=False, from_start=True, follow=True)
    *past, new = (line.split()[0] for line in capsys.readouterr().out.splitlines())
    assert (len(past), past, new < past[-1]) == (len(values), sorted(past), True)
