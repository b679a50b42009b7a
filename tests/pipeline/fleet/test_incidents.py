import random

import msgspec
import numpy as np
import pytest

from regimewatch.pipeline.alerts.changes import Step
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.fleet.incidents import Incidents
from regimewatch.schemas.durations import MINUTE
from tests.pipeline.fleet.changes import change, gather
from tests.pipeline.meters import METERS, backtest, during, meters, minute_of
from tests.support import SHOP, shop_events


def test_one_sag_is_one_incident_and_another_fault_at_that_time_stays_apart():
    found = backtest(
        METERS,
        meters(
            40,
            200,
            volts=lambda n, t: -40 * during(t, 150, 20) * (n > 0),
            temp=lambda n, t: 9 * during(t, 150, 5) * (n == 0),
            name="plant-2/d{:02}".format,
        ),
    )
    heat, sag = sorted(found.incidents, key=lambda each: each.key_count)
    assert (heat.keys, heat.reasons[0].field, heat.key_prefix) == (["plant-2/d00"], "temp", None)
    assert (sag.key_count, sag.key_prefix, sag.severity, sag.resolution) == (39, "plant-2/", "critical", "recovered")
    assert (minute_of(sag.started_at), sag.ended_at) == (150, max(alert.ended_at for alert in found.alerts))
    scores = {alert.key: alert.score for alert in found.alerts}
    assert [scores[key] for key in sag.keys] == sorted((scores[key] for key in sag.keys), reverse=True)
    assert sag.reasons[0].text.endswith(f"(on {sag.keys[0]}, the worst of 39 alerts)")
    assert [each.status for each in found.told if each.id == sag.id] == ["open", "resolved"]


def test_a_rise_and_a_fall_of_one_channel_are_two_causes():
    found = backtest(METERS, meters(6, 200, volts=lambda n, t: (40 if n < 2 else -40) * during(t, 150, 10)))
    assert sorted(each.key_count for each in found.incidents) == [2, 4]


def test_a_slice_that_fails_on_every_site_is_one_incident():
    sites = [f"site-{number}" for number in range(6)]
    found = backtest(SHOP, shop_events("a" * 45 + "bbb" + "a" * 8, sites))
    assert [(each.key_count, each.status) for each in found.incidents] == [(6, "resolved")]


def test_a_warning_that_runs_away_is_told_while_it_lasts():
    found = backtest(METERS, meters(1, 300, temp=lambda _, t: 1.6 * (t >= 250) + (t - 270).clip(0)))
    assert [(each.status, each.severity) for each in found.told] == [("open", "warning"), ("updated", "critical")]
    assert [each["severity"] for each in found.messages if each["type"] == "alert"] == ["warning"]


@pytest.mark.parametrize(("length", "severity"), [(200, "warning"), (280, "critical")])
def test_a_slight_fault_is_critical_once_it_has_lasted_four_hours(length, severity):
    found = backtest(METERS, meters(1, 900, temp=lambda _, t: 1.6 * during(t, 500, length)))
    (alert,) = found.alerts
    assert (alert.score < 10, alert.severity) == (True, severity)
    rises = [each.at - from_datetime(alert.started_at) for each in found.changes if each.step == Step.ESCALATED]
    assert rises == [240 * MINUTE] * (severity == "critical")


def test_it_is_updated_as_it_grows_by_half_and_critical_from_ten_keys():
    told, _ = gather([change(f"k{n}", n, "a") for n in range(14)])
    assert [(each.status, each.key_count) for each in told] == [
        ("open", 1),
        *(("updated", n) for n in (2, 3, 5, 8, 10, 14)),
    ]
    assert [each.severity for each in told] == ["warning"] * 5 + ["critical"] * 2


def test_alerts_that_were_lowered_make_no_critical_storm():
    _, (incident,) = gather([change(f"k{n}", 0, "a", severity="info") for n in range(20)])
    assert incident.severity == "info"


def test_time_parts_alerts_and_so_does_the_end_of_an_incident():
    changes = [change("a", 0, "x"), change("b", 5, "x"), change("late", 11, "x")]
    changes += [change("late", 11, "x", step=Step.RESOLVED, at=13), change("again", 13, "x")]
    assert [each.keys for each in gather(changes)[1]] == [["a", "b"], ["late"], ["again"]]


def test_stray_alerts_do_not_chain_without_end():
    assert [each.key_count for each in gather([change(f"k{n}", 4 * n, "x") for n in range(20)])[1]] == [16, 4]


def test_keys_that_name_the_sides_of_one_cause_in_any_order_share_an_incident():
    changes = [
        change("a", 0, "volts"),
        change("b", 0, "amps"),
        change("c", 0, "amps", "volts"),
        change("d", 0, "volts"),
    ]
    (incident,) = gather(changes)[1]
    assert (incident.key_count, [reason.field for reason in incident.reasons]) == (4, ["volts", "amps"])


def test_only_the_recovery_of_all_is_a_recovery():
    changes = [change(key, 0, "x") for key in "ab"] + [
        change("a", 0, "x", step=Step.RESOLVED, at=9, resolution="accepted")
    ]
    assert gather(changes)[1][0].status == "open"
    (incident,) = gather([*changes, change("b", 0, "x", step=Step.RESOLVED, at=12)])[1]
    assert (incident.resolution, minute_of(incident.ended_at)) == ("accepted", 12)


def test_an_end_that_overtakes_its_start_leaves_nothing_open():
    incidents = Incidents("s", MINUTE)
    told = list(incidents.update([change("a", 0, "x", step=Step.RESOLVED, at=5), change("a", 0, "x")]))
    assert [each.status for each in told] == ["open", "resolved"]


@pytest.mark.parametrize("seed", range(5))
def test_a_storm_ends_the_same_in_whatever_order_its_keys_are_heard(seed):
    draw = random.Random(seed)
    opens = [change(f"k{n}", 0, "x", score=draw.uniform(1, 9)) for n in range(500)]
    ends = [
        change(f"k{n}", 0, "x", step=Step.RESOLVED, at=draw.randrange(5, 9), score=draw.uniform(9, 20))
        for n in range(500)
    ]
    incidents = Incidents("s", MINUTE)
    *_, last = incidents.update(draw.sample(opens, 500) + draw.sample(ends, 500))
    assert last == gather(opens + ends)[0][-1]
    assert last.keys == [each.alert.key for each in sorted(ends, key=lambda each: -each.alert.score)[:100]]


def test_a_storm_on_100_000_keys_has_a_small_account_and_a_small_message():
    scores = np.random.default_rng(0).uniform(1, 9, 100_000).tolist()
    incidents = Incidents("s", MINUTE)
    (message,) = incidents.update(change(f"k{n}", 0, "x", f"own-{n}", score=score) for n, score in enumerate(scores))
    assert (message.key_count, message.keys[0]) == (100_000, f"k{np.argmax(scores)}")
    assert len(msgspec.json.encode(message)) < 3000
    assert len(msgspec.json.encode(incidents.tallies)) < 15_000
