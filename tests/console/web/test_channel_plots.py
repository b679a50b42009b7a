"""The page draws what the reasons speak of."""

import numpy as np
import pytest

from regimewatch.console.web.evidence import evidence
from regimewatch.console.web.scanned import Scan
from regimewatch.console.web.timeline import timeline
from regimewatch.pipeline.backtest.backtest import Backtest
from tests.support import PUMPS_OF_EVERY_KIND, decode, plan_of, readings_of_every_kind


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
