"""Detectors from other packages, good and bad, and the check on all of ours."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest
from msgspec import Struct

import regimewatch
from regimewatch import DetectorError
from regimewatch.pipeline.detectors import registry
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.training.models import Model
from regimewatch.schemas.messages import Reason
from regimewatch.testing import check_detector
from tests.pipeline.detectors.itime import support as itime
from tests.pipeline.training import story
from tests.support import PUMPS, as_json, decode, of_type, plan_of, pump_readings

TRAINED = ("itime", "shapelets")
CONFIG = f"{PUMPS}[streams.pumps.detectors.theirs]"


@pytest.mark.parametrize(
    "name", [name for names in registry.BUILT_IN.values() for name in names if name not in TRAINED]
)
def test_our_detectors_pass(name):
    check_detector(name)


def test_shapelets_pass(tmp_path):
    (path := tmp_path / "model").write_bytes(story.model_of().encode())
    check_detector("shapelets", {"model": str(path)}, stream=tomllib.loads(story.CONFIG)["streams"]["pumps"])


def test_itime_passes(tmp_path):
    fitted, channels = itime.trained(), list(itime.CHANNELS)
    model = Model("itime", channels, itime.SLOT, None, fitted.weights, fitted.usual, fitted.threshold, {})
    (path := tmp_path / "model").write_bytes(model.encode())
    stream = {"kind": "sensors", "channels": channels, "window": "20s", "slot": "1s"}
    check_detector("itime", {"model": str(path), "views": itime.VIEWS}, stream=stream)


class Step:
    """How far the first channel has moved since the last window. It gives numpy's own numbers throughout."""

    kinds = ("sensors",)
    state_version = 1

    class Options(Struct):
        pass

    def __init__(self, context, options):
        self.field, self.last = context.fields[0], np.float32("nan")

    def update(self, windows):
        means = np.array([self.last, *(each[:, 0].mean() for each in windows)], np.float32)
        self.last = means[-1]
        return Findings(self.score(means), lambda at: self.explain(means[at + 1], means[at]))

    def score(self, means):
        return np.abs(np.diff(means))

    def explain(self, observed, expected):
        return [Reason(np.str_(self.field), None, observed, np.int64(expected), "it stepped")]

    def dump(self):
        return {"last": self.last}

    def load(self, state, version):
        self.last = np.float32(state["last"])


def variant(**members):
    return type("Theirs", (Step,), members)


def fail(*_):
    return 1 / 0


FLAWS = {
    "after a dump and a load": variant(load=lambda *_: None),
    "when each window comes alone": variant(score=lambda _, means: np.abs(means[1:] - np.nanmax([0, *means]))),
    "on a second run": variant(score=lambda _, means: np.random.default_rng().random(len(means) - 1)),
    "an infinite score": variant(score=lambda _, means: np.nan_to_num(np.diff(means), nan=np.inf)),
    "gave only NaN": variant(score=lambda _, means: means[1:] * np.nan),
    "`update`: ValueError: cannot convert float NaN": variant(score=lambda _, means: list(map(int, means[1:]))),
    r"`scores` has the shape \(1,\), for 87 windows": variant(score=lambda *_: [0]),
    "returned NoneType, not Findings": variant(update=lambda *_: None),
    "`dump`: TypeError: state cannot hold a object": variant(dump=lambda _: {"model": object()}),
    r"`explain`: ZeroDivisionError.*test_check_detector.py, line \d+": variant(explain=fail),
    "both must be finite": variant(explain=lambda *_: [Reason("a", None, np.nan, 0, "")]),
    "`__init__`: ZeroDivisionError": variant(__init__=fail),
    "has no `kinds`": type("Theirs", (), {}),
    "takes no such stream": variant(kinds=("sensor",)),
}


def test_a_sound_detector_passes():
    check_detector(Step)


@pytest.mark.parametrize("flaw", FLAWS)
def test_each_flaw_is_named(flaw):
    with pytest.raises(DetectorError, match=f"The detector 'Theirs' .*{flaw}"):
        check_detector(FLAWS[flaw])


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package whose entry point `theirs` is the given class, or the given import path."""

    def install(detector):
        target = detector if isinstance(detector, str) else "regimewatch.testing:Theirs"
        monkeypatch.setattr("regimewatch.testing.Theirs", detector, raising=False)
        (folder := tmp_path / "theirs-1.dist-info").mkdir()
        (folder / "METADATA").write_text("Name: theirs\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(f"[regimewatch.detectors]\ntheirs = {target}\n")
        monkeypatch.syspath_prepend(tmp_path)

    return install


def test_numpy_numbers_reach_the_messages_and_the_checkpoint(install):
    install(Step)
    check_detector("theirs")
    watcher, records = regimewatch.Watcher(tomllib.loads(CONFIG)), pump_readings()
    watcher.update(records[:900])
    alert = regimewatch.Watcher.load(watcher.dump()).update(records[900:])[0]
    assert json.loads(json.dumps([alert.reasons[0].field, alert.reasons[0].expected])) == ["pressure", 5.0]


@pytest.mark.parametrize(
    ("detector", "step"),
    [
        ("nowhere:Theirs", "the import of nowhere:Theirs"),
        (variant(score=fail), "`update`"),
        (variant(explain=fail), "`ex"),
    ],
)
def test_an_error_in_a_scan_names_the_plug_in(install, detector, step):
    install(detector)
    with pytest.raises(DetectorError, match=f"The detector 'theirs' failed in {step}"):
        regimewatch.scan(pl.DataFrame(pump_readings()), tomllib.loads(CONFIG))


@pytest.mark.parametrize("step", ["score", "explain"])
def test_a_worker_goes_on_when_a_plug_in_fails(install, step, caplog):
    install(variant(**{step: fail}))
    plan = plan_of(f"{CONFIG}\n[streams.pumps.detectors.signal]")
    engine = Engine(plan, forgiving=True)
    engine.add(decode(plan, pump_readings()).batch)
    engine.process(engine.windower.flush())
    results = engine.take_results()
    assert results.failures
    assert of_type(as_json(plan, results), "alert")
    assert "The detector 'theirs' failed" in caplog.text
