"""UFEKT through the engine, and its state."""

import sys

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from benchmarks.sensors.runs import run_readings, sensor_plan
from benchmarks.ufekt.atsf import atsf, auprc, lone_window
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.ufekt import Ufekt
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.messages import RegimeShift


def machine(rows, seed=0):
    """Three channels that follow a load, and one of noise."""
    values = np.random.default_rng(seed).normal(size=(rows, 4))
    values[:, :3] += 8 * np.sin(np.arange(rows) / 7.3)[:, None]
    return values


def run(values, slots=10, options="", seconds=None):
    settings = f'window = "{slots}s"\nslot = "1s"\n[streams.s.detectors.ufekt]\n{options}'
    return run_readings(np.arange(len(values)) if seconds is None else seconds, values, settings, scores=True)


def room(seed=0):
    """Temperatures that wander, with a daily rhythm."""
    random, hours = np.random.default_rng(seed), np.arange(1000)
    return 74 + np.sin(hours * np.pi / 12) + 2 * np.sin(hours / 90) + random.normal(0, 0.5, 1000)


@pytest.mark.parametrize("channels", [8, 32])
def test_a_lone_window_shows_one_drifting_thermometer(channels):
    assert auprc(atsf(room(), channels, seed=1)) > 0.95


def test_a_selected_rank_shows_it_too():
    assert auprc(atsf(room(), 8, seed=1), 'rank = "select"') > 0.95


@pytest.mark.parametrize("scorer", ["knn", "lof", "ocsvm", "iforest"])
def test_the_papers_method_with_each_scorer(scorer):
    values = machine(300)
    values[200:203, 1] *= -1
    options = f'residuals = false\nrank = "select"\nwidth = 0.5\nscorer = "{scorer}"'
    assert roc_auc_score(np.isin(np.arange(300), range(200, 203)), lone_window(values, options)) > 0.9


def test_the_exact_option_agrees():
    values = machine(150)
    values[100:105, 0] += 8
    assert np.corrcoef(lone_window(values), lone_window(values, "exact = true"))[0, 1] > 0.98


def test_a_window_beyond_the_cap_has_a_score_for_each_slot_with_a_reading():
    values = machine(5000)
    values[3333, 3], values[10:20], values[2000:, 2] = 12, np.nan, np.nan
    scores = lone_window(values)
    assert np.flatnonzero(np.isnan(scores)).tolist() == list(range(10, 20))
    assert np.nanargmax(scores) == 3333


@pytest.mark.parametrize("slots", [1, 10, 200])
def test_a_broken_relation_is_the_only_alert_and_names_its_channel(slots):
    start = max(600, 35 * slots)
    values = machine(start + 200)
    values[start : start + 40, 1] *= -1
    alerts = run(values, slots).alerts
    assert all(start <= each.started_at.timestamp() < start + 40 for each in alerts)
    reason = alerts[0].reasons[0]
    assert reason.field == "c1"
    assert reason.observed * reason.expected < 0


def test_a_brief_fault_is_found_again_and_a_lasting_one_is_learnt():
    values = machine(3000)
    values[600:630, 3] += 8
    values[900:930, 3] += 8
    values[1500:, 3] += 8
    alerts = run(values).alerts
    assert [(each.started_at.timestamp(), each.status) for each in alerts] == [
        (start, "resolved") for start in (600, 900, 1500)
    ]


def test_lost_readings_and_channels_that_come_and_go_are_no_alert():
    values = machine(3000)
    values[np.random.default_rng(1).random(values.shape) < 0.1] = np.nan
    values[:900, 0] = values[1700:, 1] = np.nan
    outcome = run(values, seconds=np.arange(3000) + 1000 * (np.arange(3000) > 2204))
    assert [each.detectors for each in outcome.alerts] == [["silence"]]  # the gap itself, and nothing after it
    assert all(each.score is not None for each in outcome.scores["ufekt"][30:])


def test_units_change_nothing_where_readings_tie():
    values = np.round(machine(600))
    values[::7, 2] = np.nan
    plain, scaled = (
        [each.slot_scores for each in run(data).scores["ufekt"][30:]]
        for data in (values, values * [1e-3, 7, 1e6, 0.1] + [5, -1e5, 0, 273.15])
    )
    assert plain == scaled


def modes(story):
    values = np.random.default_rng(0).normal(size=(200 * len(story), 3))
    return values + np.repeat([{"a": (0, 0, 0), "b": (8, 8, 0), "c": (0, 9, 0)}[mode] for mode in story], 200, axis=0)


@pytest.mark.parametrize("clustering", ["kmeans", "agglomerative", "mixture", "dbscan"])
def test_clusters_are_regimes_that_return(clustering):
    shifts = run(modes("abacb"), 20, f'clustering = "{clustering}"').shifts
    assert [(each.to_regime, each.is_new) for each in shifts] == [(1, 1), (2, 1), (1, 0), (3, 1), (2, 0)]
    np.testing.assert_allclose([each.at.timestamp() for each in shifts], range(0, 1000, 200), atol=40)
    assert {reason.field for reason in shifts[1].reasons} == {"c0", "c1"}


@pytest.mark.parametrize("clustering", [None, "agglomerative"])
def test_state_is_bounded_and_restarts_change_nothing(clustering):
    values, options = modes("aba"), Ufekt.Options(context=64, clustering=clustering)
    context, edges = Context("s", "", ("a", "b", "c"), 10, 1), np.arange(0, 601, 10)
    whole = Ufekt(context, options).update(SensorWindows(edges[:-1], edges[1:], edges, values))
    saved, slot_scores, regimes = None, [], []
    for at in range(60):
        detector, span = Ufekt(context, options), edges[at : at + 2]
        if saved:
            detector.load(state.unpack(saved, 1, ""), 1)
        found = detector.update(SensorWindows(span[:1], span[1:], edges[:2], values[span[0] : span[1]]))
        saved = state.pack(detector.dump(), 1)
        slot_scores += found.slot_scores
        regimes += [(each.at, each.regime) for each in found.shifts]
        assert len(saved) < 11_000
    np.testing.assert_array_equal(slot_scores, whole.slot_scores)
    assert regimes == [(each.at, each.regime) for each in whole.shifts]


def test_regimes_after_a_reset_repeat_no_number():
    plan = sensor_plan(3, 'window = "20s"\nslot = "1s"\n[streams.s.detectors.ufekt]\nclustering = "kmeans"')
    edges, results = np.arange(0, 401, 20), Results()
    windows = SensorWindows(edges[:-1] * 10**6, edges[1:] * 10**6, edges, modes("ab"))
    Monitor(plan, "", regimes_used=3).update(windows, results)
    assert [each.to_regime for each in results.messages if isinstance(each, RegimeShift)] == [4, 5]


def test_exact_names_the_extra_that_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorly", None)
    with pytest.raises(ConfigError, match=r"pip install 'regimewatch\[exact\]'"):
        lone_window(np.zeros((20, 2)), "exact = true")
