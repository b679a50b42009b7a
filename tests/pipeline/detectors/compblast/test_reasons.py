import numpy as np
import pytest

from benchmarks.events.generators import context_for, names, stack
from regimewatch.pipeline.detectors.compblast import CompBlast, Options
from regimewatch.pipeline.tensors import MISSING, OVERFLOW

CONTEXT = context_for(["carrier", "origin", "status"], 4)
VALUES = [["AA", "B6", "DL", "UA"], ["EWR", "JFK", "LGA"], [MISSING, OVERFLOW, "late", "on time", *names([400])[0]]]


def usual(rng):
    rows = rng.integers(0, [4, 4, 3, 1], (2000, 4))
    rows[:, 3] = 2 + (rng.random(len(rows)) < 0.8)
    return rows


def after(change):
    """The reasons for a window that `change` has altered, after twenty ordinary ones."""
    rng = np.random.default_rng(1)
    rows = [usual(rng) for _ in range(21)]
    change(rows[-1])
    findings = CompBlast(CONTEXT, Options()).update(stack(rows, VALUES))
    assert findings.notable.nonzero()[0].tolist() == [20]
    assert findings.scores[20] > 10 * findings.scores[1:20].max()
    return findings.explain(20)


def setting(where, column, value):
    def change(rows):
        rows[where, column] = value

    return change


def test_a_rise_is_named_with_both_shares():
    first = after(setting(slice(None), 3, np.repeat([2, 3], [1200, 800])))[0]
    assert (first.field, first.value, first.observed) == ("status", "late", 0.6)
    assert first.expected == pytest.approx(0.2, abs=0.005)
    assert first.text == "status=late is 60% of events, usually 20%"


def test_a_value_that_vanished_is_named():
    first = after(setting(slice(None), 2, np.arange(2000) % 2))[0]
    assert (first.value, first.observed, first.text) == ("LGA", 0, "origin=LGA is 0% of events, usually 33%")


def test_a_combination_comes_before_its_values():
    first = after(setting(slice(600), slice(1, 3), [3, 0]))[0]
    assert (first.field, first.value) == ("carrier & origin", "UA & EWR")
    assert first.expected == pytest.approx(1 / 12, abs=0.015)


def test_a_missing_attribute_is_said_in_words():
    first = after(setting(slice(500), 3, 0))[0]
    assert (first.field, first.value) == ("status", None)
    assert first.text.startswith("status missing is 25% of events")


@pytest.mark.parametrize("codes", [4 + np.arange(400), 4 + np.arange(400) // 8, 1])
def test_a_burst_of_new_values_is_said_to_be_one(codes):
    first = after(setting(slice(400), 3, codes))[0]
    assert (first.field, first.value, first.observed) == ("status", None, 0.2)
    assert "never seen before" in first.text


def test_a_description_shows_what_goes_with_what():
    rng = np.random.default_rng(2)
    rows = [usual(rng) for _ in range(8)]
    for window in rows:
        window[:, 2] = window[:, 1] % 2  # AA and DL at EWR, the others at JFK
    detector = CompBlast(CONTEXT, Options())
    detector.update(stack(rows, VALUES))
    parts = detector.describe(1)
    assert sum({part.component: part.share for part in parts}.values()) == pytest.approx(1, abs=0.05)
    for component in {part.component for part in parts}:
        values = {part.value for part in parts if part.component == component and part.weight > 0.1}
        assert values - {"late", "on time"} <= {"AA", "DL", "EWR"} or values - {"late", "on time"} <= {
            "B6",
            "UA",
            "JFK",
        }
