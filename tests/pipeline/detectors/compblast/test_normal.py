"""A regime says that something has happened before. Only a normal one says that it is fine."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.events.generators import HOUR, Shape, independent, weekly
from regimewatch.pipeline.detectors.compblast import CompBlast, Options

NEVER = 2**61


def findings_of(stream, options=None, **settings):
    return CompBlast(replace(stream.context, **settings), options or Options()).update(stream.windows)


def notable(findings):
    return findings.notable.nonzero()[0].tolist()


@pytest.mark.parametrize("rule", ["evidence", "paper"])
def test_a_new_regime_scores_high_at_any_volume_until_it_is_accepted(rule):
    stream = independent(4, (1, 2, 2, 1), Shape(events=5000, swing=20, length=(20, 20)))
    findings = findings_of(stream, Options(rule=rule), accept_after=30 * HOUR)
    assert notable(findings) == list(range(20, 50))
    assert findings.scores[20:50].max() < 1.5 * findings.scores[20:50].min()


def test_a_fault_that_returns_scores_high_until_its_stays_add_up():
    stream = independent(4, (1, 2, 1, 2, 1, 2, 1, 2), Shape())
    findings = findings_of(stream, accept_after=25 * HOUR)
    assert [shift.regime for shift in findings.shifts] == [1, 2] * 4
    assert notable(findings) == [*range(10, 20), *range(30, 40), *range(50, 55)]


def test_never_means_never():
    stream = independent(4, (1, *[2] * 60), Shape(events=200))
    assert notable(findings_of(stream, accept_after=NEVER)) == list(range(10, 610))


def test_a_regime_of_the_warm_up_is_normal():
    stream = independent(4, (1, 2, 1, 3, 2, 3), Shape())
    findings = findings_of(stream, warmup=30 * HOUR, accept_after=NEVER)
    assert [at for at in notable(findings) if at >= 30] == [*range(30, 40), *range(50, 60)]


def test_weekends_that_began_in_the_warm_up_are_normal_however_late_they_are_split():
    runs = [findings_of(weekly(seed, (), Shape()), warmup=10 * 24 * HOUR, accept_after=NEVER) for seed in range(5)]
    assert any(findings.shifts[1].window > 10 for findings in runs)
    assert not any(findings.notable[10:].any() for findings in runs)


def test_a_gap_of_a_year_does_not_make_a_fault_normal():
    stream = independent(4, (1, 2, 2), Shape())
    delay = 365 * 24 * HOUR * (np.arange(30) >= 15)
    windows = replace(stream.windows, starts=stream.windows.starts + delay, ends=stream.windows.ends + delay)
    assert notable(findings_of(replace(stream, windows=windows))) == list(range(10, 30))


def test_faults_do_not_push_out_what_is_normal():
    stream = independent(7, (1, 2, 3, 4, 5, 1), Shape(events=300))
    findings = findings_of(stream, Options(max_regimes=2), accept_after=NEVER)
    assert findings.shifts[-1].regime == 1
    assert notable(findings) == list(range(10, 50))
