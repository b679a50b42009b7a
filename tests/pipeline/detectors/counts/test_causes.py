"""One cause is one alert, which names its slice and is resolved only when that is true."""

import numpy as np
import pytest

from benchmarks.events.generators import Shape, independent, matching, pairing
from regimewatch.pipeline.engine.monitor import Monitor
from regimewatch.pipeline.engine.results import Results
from regimewatch.schemas.messages import Alert
from tests.pipeline.detectors.counts.traffic import COUNTS_ALONE, Traffic
from tests.support import plan_of

SEEDS = range(3)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("spoil", "field", "value"),
    [
        (lambda t: t.fail(5, 6, 0.3), "status", "error"),
        (lambda t: t.fail(5, 6, route="pay"), "route & status", "pay & error"),
        (lambda t: t.fail(5, 6, route="cart", region="east"), "route & region & status", "cart & east & error"),
        (lambda t: t.repeat(0, 5, 6, route="pay"), "route", "pay"),
        (lambda t: t.repeat(0, 5, 6, route="home"), "route", "home"),
        (lambda t: t.repeat(0, 5, 6, route="search", region="west"), "route & region", "search & west"),
        (lambda t: t.repeat(3, 5, 6, region="west"), "region", "west"),
        (lambda t: t.repeat(3, 5, 6, route="cart", region="south"), "route & region", "cart & south"),
        (lambda t: t.repeat(200, 5, 6, route="pay"), "route", "pay"),
    ],
)
def test_a_fault_in_one_slice_is_one_alert_that_names_it(spoil, field, value, seed):
    (alert,) = spoil(Traffic(8, 30_000, seed=seed)).alerts()
    assert (alert.opened.reasons[0].field, alert.opened.reasons[0].value) == (field, value)
    assert 5 < alert.raised < 5.25
    assert (alert.ended, alert.latest.resolution) == (pytest.approx(6, abs=0.05), "recovered")
    assert alert.opened.resolution is None


@pytest.mark.parametrize(("an_hour", "window"), [(180, "1m"), (3000, "1s"), (3000, "10m"), (180_000, "10m")])
def test_the_window_and_its_size_decide_little(an_hour, window):
    (alert,) = Traffic(9, an_hour, window).fail(6, 8, 0.3).alerts(COUNTS_ALONE)
    assert (alert.subject, alert.raised, alert.ended) == (
        "error",
        pytest.approx(6.2, abs=0.2),
        pytest.approx(8, abs=0.3),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_weak_evidence_adds_up(seed):
    # One error more in each window, where there are two anyway.
    (alert,) = Traffic(60, 6000, seed=seed).fail(50, 60, 0.015).alerts(COUNTS_ALONE)
    assert (alert.subject, alert.ended) == ("error", None)
    assert 50 < alert.raised < 54


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("second", "subject"),
    [(lambda t: t.repeat(0, 7, 8, route="cart"), "cart"), (lambda t: t.repeat(0, 7, 8, 0.9), "drop")],
)
def test_a_second_cause_is_a_second_alert(second, subject, seed):
    first, other = second(Traffic(10, 12_000, seed=seed).fail(5, 9, 0.4)).alerts()
    assert (first.subject, other.subject) == ("error", subject)
    assert [first.ended, other.raised, other.ended] == pytest.approx([9, 7, 8], abs=0.1)
    assert first.opened.id != other.opened.id


def test_causes_that_begin_together_are_one_alert_until_the_last_is_over():
    (alert,) = Traffic(9, 30_000).fail(5, 6, 0.3).repeat(0, 5, 8, region="west").alerts()
    assert {reason.value for reason in alert.opened.reasons[:2]} == {"error", "west"}
    assert alert.ended == pytest.approx(8, abs=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fault_that_returns_alerts_each_time_and_says_when_it_was_last_seen(seed):
    traffic, starts = Traffic(30, 6000, "10s", seed), 3 + np.cumsum(np.random.default_rng(seed).uniform(1, 2.5, 12))
    for start in starts:
        traffic.fail(start, start + 0.15, 0.25)
    alerts = traffic.alerts(COUNTS_ALONE)
    assert [each.raised for each in alerts] == pytest.approx(starts, abs=0.05)
    assert [(each.opened.previous, each.opened.last_seen) for each in alerts] == [
        (None, None),
        *((each.latest.id, each.latest.ended_at) for each in alerts[:-1]),
    ]


def test_a_huge_fault_does_not_hide_a_small_one():
    alerts = Traffic(12, 12_000).fail(3, 7, 0.9).repeat(50, 4, 5).fail(8, 9, 0.06).alerts()
    assert [(each.subject, round(each.raised)) for each in alerts] == [("error", 3), ("surge", 4), ("error", 8)]


def test_the_reasons_are_those_of_the_worst_moment():
    (alert,) = Traffic(8, 30_000).fail(5, 6, 0.15).fail(5.4, 5.5, 0.8).alerts()
    assert alert.opened.reasons[0].observed == pytest.approx(0.17, abs=0.05)
    assert alert.latest.reasons[0].observed == pytest.approx(0.83, abs=0.05)
    assert alert.latest.reasons[0].expected == pytest.approx(0.02, abs=0.005)


LASTING = {
    "errors": lambda t, *span: t.fail(*span, 0.4),
    "a route gone": lambda t, *span: t.repeat(0, *span, route="cart"),
    "a drop": lambda t, *span: t.repeat(0, *span, 0.8),
    "a surge": lambda t, *span: t.repeat(4, *span),
}


@pytest.mark.parametrize("fault", LASTING)
@pytest.mark.parametrize("start", [5, 80])
def test_a_lasting_change_is_accepted_and_its_end_is_no_alert_but_its_return_is(fault, start):
    traffic = Traffic(start + 60, 3000)
    for span in ((start, start + 40), (start + 55, start + 57)):
        LASTING[fault](traffic, *span)
    first, again = traffic.alerts(COUNTS_ALONE)
    assert (first.latest.resolution, first.ended) == ("accepted", pytest.approx(start + 24, abs=1))
    assert (again.latest.resolution, again.raised) == ("recovered", pytest.approx(start + 55, abs=0.3))


@pytest.mark.parametrize("fault", LASTING)
@pytest.mark.parametrize("start", [5, 200])
def test_with_never_it_stays_open_until_the_values_are_back(fault, start):
    (alert,) = LASTING[fault](Traffic(1000, 600, "10m"), start + 0.5, 900).alerts(
        f'accept_after = "never"\n{COUNTS_ALONE}'
    )
    assert (alert.latest.resolution, alert.ended) == ("recovered", pytest.approx(900, abs=1))


def test_accept_after_is_kept_to():
    (alert,) = Traffic(12, 3000).fail(5, 12, 0.4).alerts('accept_after = "2h"')
    assert (alert.latest.resolution, alert.ended) == ("accepted", pytest.approx(7, abs=0.1))


def test_an_idle_night_does_not_resolve_a_fault():
    traffic = Traffic(24 * 10, lambda hours: 3000.0 * (hours % 24 >= 8) * (hours % 24 < 18), "5m")
    (alert,) = traffic.fail(24 * 8 + 15, 24 * 9 + 12, 0.4).alerts(COUNTS_ALONE, after=48)
    assert (alert.latest.resolution, alert.ended) == ("recovered", pytest.approx(24 * 9 + 12, abs=0.2))


@pytest.mark.parametrize("share", [1, 0.1])
@pytest.mark.parametrize("window", ["1m", "10m", "1h"])
def test_a_value_that_is_new_every_hour_is_soon_no_news(share, window):
    traffic = Traffic(72, 3000, window)
    batches = np.char.add("b", traffic.hours.astype(int).astype(str))
    traffic.columns["batch"] = np.where(traffic.where(0, share=share), batches, "none")
    alerts = traffic.fail(60.2, 62, 0.3).alerts(COUNTS_ALONE)
    assert sum(each.raised <= 8 for each in alerts) <= 4
    assert [each.subject for each in alerts if each.raised > 8] == ["error"]


def test_attacks_from_new_addresses_never_become_routine():
    traffic, starts = Traffic(30, 6000), np.arange(4, 28, 2.3)
    traffic.columns["client"] = traffic.draw({"a": 0.6, "b": 0.3, "c": 0.1})
    for start in starts:
        traffic.columns["client"][traffic.where(start, start + 0.2, 0.5)] = f"x{start:.1f}"
    assert [each.subject for each in traffic.alerts(COUNTS_ALONE)] == [f"x{start:.1f}" for start in starts]


def test_a_maintenance_period_is_neither_judged_nor_learnt():
    mute = "mute = [{from = 2024-03-04T03:00:00Z, until = 2024-03-04T06:00:00Z}]"
    (alert,) = Traffic(8, 6000).fail(3, 6, 0.5).fail(6.5, 7, 0.2).alerts(mute)
    assert alert.raised == pytest.approx(6.5, abs=0.05)


def test_a_stream_that_begins_in_maintenance_is_quiet_afterwards():
    assert Traffic(8, 6000).alerts("mute = [{from = 2024-03-04T00:00:00Z, until = 2024-03-04T00:20:00Z}]") == []


def test_sensitivity_moves_the_slices():
    traffic = Traffic(30, 6000).fail(28, 28.2, 0.04)
    assert [len(traffic.alerts(f"sensitivity = {each}\n{COUNTS_ALONE}", after=28)) for each in (0.001, 30)] == [0, 1]


@pytest.mark.parametrize(
    ("generator", "events"), [(independent, 200), (independent, 5000), (matching, 200), (pairing, 5000)]
)
def test_a_change_in_the_whole_mix_is_found_with_no_flood_even_if_no_slice_stands_out(generator, events):
    stream, results = generator(1, [1, 2, 1], Shape(events=events, length=(60, 60))), Results()
    toml = '[streams.s]\nkind = "events"\nattributes = ["a", "b", "c"]\nwindow = "1h"\nslot = "6m"\naccept_after = "1w"'
    Monitor(plan_of(toml), "").update(stream.windows, results)
    alerts = {each.id: each for each in results.messages if isinstance(each, Alert)}.values()
    assert 1 <= len(alerts) <= 2
    for alert in alerts:
        assert 60 < alert.raised_at.timestamp() / 3600 <= 66
        assert (alert.resolution, alert.ended_at.timestamp() / 3600) == ("recovered", pytest.approx(120, abs=3))
