"""A pump with a real fault and a harmless flush, both blatant."""

from datetime import timedelta
from functools import cache

import numpy as np
from msgspec.structs import replace

from regimewatch.pipeline.detectors.trained import Example
from regimewatch.pipeline.training.sets import fit, trainable
from regimewatch.schemas import config
from tests.support import START

WINDOW = 20
CONFIG = f"""
[streams.pumps]
kind = "sensors"
time = "time"
channels = ["pressure", "flow"]
window = "{WINDOW}s"
slot = "1s"
[streams.pumps.detectors.signal]
[streams.pumps.detectors.shapelets]
"""


def start_of(window):
    return (START + timedelta(seconds=WINDOW * window)).isoformat().replace("+00:00", "Z")


def readings(story, first=0):
    """A window for each letter: `.` is normal, `f` a flush, and `R` a real fault, in which the pressure hammers."""
    records = []
    for number, letter in enumerate(story, first):
        random, phase = np.random.default_rng(number), np.arange(WINDOW)
        pressure = random.normal(5, 0.1, WINDOW) + (letter == "R") * 3 * np.sin(phase * np.pi / 2)
        flow = random.normal(40, 1, WINDOW) + (letter == "f") * 30
        times = int(START.timestamp()) + number * WINDOW + phase
        rows = zip(times.tolist(), pressure.tolist(), flow.tolist(), strict=True)
        records += [{"time": time, "pressure": p, "flow": f, "faulty": int(letter == "R")} for time, p, f in rows]
    return records


@cache
def _trained():
    stream, story = config.parse(CONFIG).streams["pumps"], "........f...R" * 5
    values = np.array([[each["pressure"], each["flow"]] for each in readings(story, 1000)]).reshape(-1, WINDOW, 2)
    examples = [Example("", n, n + 1, values[n], int(letter == "R")) for n, letter in enumerate(story)]
    return fit(stream, trainable("pumps", stream, "shapelets"), examples, 0, lambda *_: None)


def model_of(model=None, **changes):
    return replace(model or _trained(), **changes)
