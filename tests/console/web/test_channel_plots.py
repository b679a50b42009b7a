"""The page draws what the reasons speak of."""

import numpy as np
import pytest

from regimewatch.console.web.evidence import evidence
from regimewatch.console.web.scanned import Scan
from regimewatch.console.web.timeline import timeline
from regimewatch.pipeline.backtest.backtest import Backtest
from tests.pipeline.meters import METERS, during, meters
from tests.support import PUMPS_OF_EVERY_KIND, SHOP, START, decode, plan_of, readings_of_every_kind, shop_events


def test_a_counter_is_drawn_as_its_rate_and_an_angle_in_degrees():
    plan = plan_of(PUMPS_OF_EVERY_KIND)
    scan = Scan(plan.name, plan.stream)
    for results in Backtest(plan).of_batches([decode(plan, readings_of_every_kind()).batch]):
        scan.add(results)
    record = scan.records["p1"]

    litres, vane = timeline(record, channels=["litres", "vane"]).readings
    assert (litres.name, litres.label, vane.label) == ("litres", "litres per hour", "vane")
    assert np.median(litres.values) == pytest.approx(300 * 3600, rel=0.02)
    assert 0 <= min(vane.values) < max(vane.values) < 360

    drawn = (each for alert in record.episodes.values() for each in evidence(record, alert).readings)
    band = next(each for each in drawn if each.name == "vane")
    assert np.max(np.subtract(band.high, band.low)) < 30


def evidence_of(toml, records):
    plan = plan_of(toml)
    scan = Scan(plan.name, plan.stream)
    for results in Backtest(plan).of_batches([decode(plan, records).batch]):
        scan.add(results)
    return [evidence(scan.records[alert.key], alert) for alert in scan.episodes.values()]


def at_minute(number):
    return 1000 * (START.timestamp() + 60 * number)


def test_an_alert_about_the_mix_draws_the_share_of_its_slice():
    events = shop_events("a" * 45 + "bbb" + "a" * 8)
    (shown,) = evidence_of(SHOP, events)
    reason, drawn = shown.alert.reasons[0], shown.slices[0]
    wanted = dict(zip(reason.field.split(" & "), reason.value.split(" & "), strict=True))
    share = sum(wanted.items() <= event.items() for event in events[45 * 200 : 46 * 200]) / 200
    assert drawn.departure == (at_minute(45), share)
    assert max(drawn.most) < 0.2 < share
    assert not shown.readings[0].is_named


def test_a_key_with_a_daily_rhythm_is_compared_with_earlier_days():
    def load(_, t):
        return 80 * (during(t % 1440, 480, 600) & ~during(t, 5 * 1440 + 490, 120))

    shown = evidence_of(METERS, meters(1, 6 * 1440, load))[-1]
    (drawn,) = shown.readings
    assert (drawn.basis, drawn.departure[0]) == ("the same time on earlier days", at_minute(5 * 1440 + 490))
    assert drawn.least[drawn.times.index(drawn.departure[0])] > 300


@pytest.mark.parametrize(
    ("setting", "kind", "value"), [("peers = true", "peers", 230), ("watch.volts.above = 250", "limit", 250)]
)
def test_a_limit_or_the_peers_stand_in_for_a_past(setting, kind, value):
    (shown,) = evidence_of(METERS + setting, meters(9, 10, lambda n, _: 50 * (n == 0)))
    (drawn,) = shown.readings
    assert (drawn.reference.kind, drawn.reference.value) == (kind, pytest.approx(value, abs=2))
    assert (drawn.departure[0], shown.notes) == (at_minute(0), [])
