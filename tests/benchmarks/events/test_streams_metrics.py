from math import inf

import pytest

from benchmarks.events.streams_metrics import f1, merged, tally


def test_spans_within_the_gap_are_joined():
    assert merged([(30, 40), (0, 20), (5, 10), (22, 24)], gap=2) == [(0, 24), (30, 40)]


@pytest.mark.parametrize(
    ("alerts", "found", "false"),
    [
        pytest.param([(150, 160)], 1, 0, id="in time"),
        pytest.param([(150, 160), (170, 180)], 1, 0, id="twice"),
        pytest.param([(210, 210)], 1, 0, id="within the slack"),
        pytest.param([(211, 211)], 0, 1, id="late"),
        pytest.param([(100, 200)], 0, 1, id="raised before any of it could be seen"),
        pytest.param([(150, inf)], 1, 0, id="left open"),
        pytest.param([(450, 480)], 0, 0, id="excused"),
        pytest.param([(450, 550)], 1, 0, id="excused, and open for the incident"),
        pytest.param([(300, 300), (305, 305), (350, 350)], 0, 2, id="false ones close together"),
        pytest.param([(15, 20)], 0, 0, id="while learning"),
    ],
)
def test_an_alert_counts_when_it_is_raised(alerts, found, false):
    counts = tally(alerts, incidents=[(10, 20), (100, 200), (500, 600)], excused=[(400, 500)], slack=10, since=50)
    assert dict(counts) == {"incidents": 2, "found": found, "false": false}


def test_f1_is_the_harmonic_mean_of_precision_and_recall():
    assert f1({"incidents": 4, "found": 3, "false": 3}) == pytest.approx(2 / (6 / 3 + 4 / 3))
    assert f1({"incidents": 0, "found": 0, "false": 0}) == 0
