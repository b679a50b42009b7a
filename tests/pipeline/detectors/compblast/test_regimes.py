"""Regimes are recovered, and nothing is found where nothing happened."""

import numpy as np
import pytest

from benchmarks.compblast.data import DAYS, flights
from benchmarks.compblast.regimes import CASES, compblast
from benchmarks.events.generators import (
    PATTERNS,
    Shape,
    context_for,
    drifting,
    independent,
    macro_f1,
    matching,
    names,
    one_attribute,
    pairing,
    regimes_of,
    stack,
    swinging,
)
from regimewatch.pipeline.detectors.compblast import CompBlast, Options


def mean_f1(generate, shape, rule="evidence"):
    streams = [generate(500 + seed, pattern, shape) for seed, pattern in enumerate(PATTERNS)]
    return np.mean([macro_f1(stream.truth, compblast(stream, Options(rule=rule))) for stream in streams])


@pytest.mark.parametrize(("events", "rule"), [(20, "evidence"), (100, "evidence"), (1000, "evidence"), (3000, "paper")])
def test_the_papers_patterns_are_recovered(events, rule):
    assert mean_f1(independent, Shape(events=events), rule) >= 0.97


@pytest.mark.parametrize("generate", [swinging, pairing, matching, one_attribute])
def test_harder_regimes_are_recovered(generate):
    assert mean_f1(generate, Shape(events=5000, swing=20 if generate is swinging else 1)) >= 0.97


def test_regimes_are_told_apart_by_their_components_where_neighbouring_windows_differ_as_much():
    assert mean_f1(*CASES["bursting"]) >= 0.9


@pytest.mark.parametrize(("generate", "events"), [(independent, 20), (independent, 300), (swinging, 300)])
def test_an_unchanging_stream_stays_in_one_regime(generate, events):
    stream = generate(1, (1,), Shape(events=events, swing=20, length=(2000, 2000)))
    findings = CompBlast(stream.context, Options()).update(stream.windows)
    assert len(findings.shifts) == 1
    assert generate is swinging or findings.notable.sum() <= 2


def test_a_shift_is_backdated_over_empty_windows():
    rng = np.random.default_rng(2)
    old, new = (lambda low=low: rng.integers(low, [2, 9, 9, 9], (200, 4)) for low in (0, [0, 6, 0, 0]))
    windows = stack([*(old() for _ in range(10)), new(), old()[:0], new(), new()], names([9, 9, 9]))
    shift = CompBlast(context_for("abc", 2), Options()).update(windows).shifts[1]
    assert (shift.window, shift.at, shift.earlier, shift.regime, shift.is_new) == (12, windows.starts[10], 1, 2, True)
    assert {reason.field for reason in shift.reasons} == {"a"}


def test_one_strange_window_is_notable_but_no_regime():
    stream = independent(3, (1,) * 10 + (2,) + (1,) * 10, Shape(length=(1, 1)))
    findings = CompBlast(stream.context, Options()).update(stream.windows)
    assert len(findings.shifts) == 1
    assert findings.notable.nonzero()[0].tolist() == [10]


def test_a_regime_does_not_drift_into_its_neighbour():
    found = compblast(drifting(5, (1, 2, 1), Shape(length=(30, 30))), Options())
    assert found[0] == found[-1] != found[90]


def test_the_blizzard_is_a_regime_of_its_own():
    context, windows = flights()
    findings = CompBlast(context, Options()).update(windows)
    found = dict(zip(map(str, DAYS), regimes_of(windows, findings.shifts).tolist(), strict=True))
    assert found["2013-02-06"] == found["2013-02-14"] != found["2013-02-08"] == found["2013-02-09"]
    assert len(findings.shifts) <= 15
    assert sorted(np.argsort(-findings.scores)[:2].tolist()) == [38, 39]
    assert findings.notable[38]
    assert findings.explain(38)[0].text.startswith("status=cancelled is 51% of events")
