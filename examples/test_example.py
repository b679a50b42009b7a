"""Copy this beside your regimewatch.toml, and run pytest. It needs `pip install 'regimewatch[testing]'`."""

import random
from datetime import UTC, datetime, timedelta

START = datetime(2025, 1, 6, 9, tzinfo=UTC)


def swipes(minutes, broken):
    """Three badge swipes a second. In the `broken` minutes, the north door refuses most people."""
    draw = random.Random(1)
    for tick in range(minutes * 180):
        door = draw.choice(["north", "south", "garage"])
        refusals = 0.9 if door == "north" and tick // 180 in broken else 0.02
        result = "denied" if draw.random() < refusals else "granted"
        yield {"time": START + timedelta(seconds=tick / 3), "building": "hq", "door": door, "result": result}


def test_a_broken_door_raises_an_alert(regimewatch):
    regimewatch.produce(swipes(60, broken=range(45, 50)))

    alert = regimewatch.wait_for_alert(key="hq", status="open")

    assert any("denied" in reason["text"] for reason in alert["reasons"])
    rows = regimewatch.query("SELECT started_at FROM alerts WHERE id = %s", [alert["id"]])
    assert rows == [{"started_at": START + timedelta(minutes=45)}]
