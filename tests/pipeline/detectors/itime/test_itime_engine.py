"""A model file through the engine, as `scan` and a worker use it."""

import pytest

from regimewatch.pipeline.training.models import Model
from tests.pipeline.detectors.itime.support import CHANNELS, SLOT, VIEWS, machine, trained
from tests.pipeline.replay import replay
from tests.support import START, by_key, of_type, scan


@pytest.mark.parametrize("cut", ['window = "20s"', 'window = "1s"', 'cycle = "batch"'])
def test_a_worker_gives_what_scan_gives_and_the_alert_names_the_view(cut, tmp_path):
    fitted, path = trained(), tmp_path / "machine.model"
    path.write_bytes(
        Model("itime", list(CHANNELS), SLOT, None, fitted.weights, fitted.usual, fitted.threshold, {}).encode()
    )
    toml = f"""
    [streams.s]
    kind = "sensors"
    time = "time"
    key = "device"
    channels = {list(CHANNELS)}
    slot = "1s"
    {cut}
    [streams.s.detectors.itime]
    views = {VIEWS}
    model = '{path}'
    """
    devices = {name: machine(240, seed) for seed, name in enumerate("abc", 20)}
    devices["b"][120:160, 2] = 3000 - devices["b"][120:160, 2]
    records = [
        {"time": int(START.timestamp()) + second, "device": name, "batch": int(second**0.6)}
        | dict(zip(CHANNELS, values[second].tolist(), strict=True))
        for second in range(240)
        for name, values in devices.items()
    ]
    messages = by_key(scan(toml, records, scores=True))
    assert by_key(replay(toml, records, seed=0, largest=60)) == messages
    assert all(each["score"] is not None and each["slot_scores"] for each in of_type(messages, "score"))
    assert {(each["key"], each["reasons"][0]["field"]) for each in of_type(messages, "alert")} == {("b", "speed")}
