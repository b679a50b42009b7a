"""`modes` carries on from the release's state, in which it was called `compblast`."""

from datetime import datetime, timedelta

import pytest

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.detectors.modes import Modes
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.schemas.errors import ConfigError
from tests.support import as_json, decode, of_type, plan_of
from tests.upgrade import snapshot, story


def config(*names):
    return story.CONFIG + "".join(f"[streams.pumps.detectors.{name}]\n" for name in names)


def shifts_after_upgrade(key, end, changes=None, names=()):
    plan, stored = plan_of(config(*names), "pumps"), snapshot.load("checkpoints")["pumps"]
    engine = Engine(plan, lambda keys: {each: stored.states[each] for each in keys})
    open_rows = (Batch.load(state.unpack(data, 1, "Open rows")) for data in stored.open_rows)
    engine.windower.restore(dict(stored.marks), open_rows, 0)
    engine.add(decode(plan, story.records("pumps", key, story.UPGRADE, end, changes)).batch)
    engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
    results = engine.take_results()
    assert results.failures == 0
    return of_type(as_json(plan, results), "regime_shift", key=key)


def outline(shifts):
    return [(each["from_regime"], each["to_regime"], each["is_new"]) for each in shifts]


@pytest.mark.parametrize("names", [(), ("compblast", "signal"), ("modes", "signal")])
def test_the_regime_is_kept_under_either_name(names):
    assert shifts_after_upgrade("healthy", story.DAY, names=names) == []


def test_a_fault_that_goes_on_keeps_its_regime():
    assert shifts_after_upgrade("leaking", story.DAY) == []


@pytest.mark.parametrize("minute", [story.UPGRADE, 10, 20, 60])
def test_the_regime_before_the_fault_returns_under_its_number(minute):
    (shift,) = shifts_after_upgrade("leaking", 600, {minute: "usual"})
    assert outline([shift]) == [(2, 1, False)]
    assert abs(datetime.fromisoformat(shift["at"]) - story.moment(minute)) <= timedelta(minutes=10)


def test_stored_regimes_return_and_a_new_one_is_numbered_on():
    changes = {60: "flush", 90: "usual", 240: "hammer", 360: "usual"}
    expected = [(1, 2, False), (2, 1, False), (1, 3, True), (3, 1, False)]
    assert outline(shifts_after_upgrade("healthy", 600, changes)) == expected


@pytest.mark.parametrize("back", [60, 300])
def test_a_change_of_pace_at_the_very_upgrade_is_found(back):
    changes = {story.UPGRADE: "hammer", back: "usual"}
    assert outline(shifts_after_upgrade("healthy", 600, changes)) == [(1, 3, True), (3, 1, False)]


@pytest.mark.parametrize("key", ["healthy", "leaking"])
def test_regimes_are_described_alike_before_and_after_a_restart(key):
    version, model, *_ = state.unpack(snapshot.load("checkpoints")["pumps"].states[key], 1, key)["detectors"][
        "compblast"
    ]
    upgraded, restarted = (Modes(plan_of(story.CONFIG, "pumps").context(key), Modes.Options()) for _ in range(2))
    upgraded.load(model, version)
    restarted.load(state.unpack(state.pack(upgraded.dump(), 1), 1, key), Modes.state_version)
    assert upgraded.describe(1)[0].value == "about 5.00 ± 0.22, in steps of 0.078"
    assert [restarted.describe(number) for number in (1, 2)] == [upgraded.describe(number) for number in (1, 2)]


def test_the_name_is_no_part_of_the_shape_that_stored_models_depend_on():
    shapes = [plan_of(config(*names), "pumps").shape() for names in [(), ("compblast", "signal"), ("modes", "signal")]]
    assert shapes[0] == shapes[1] == shapes[2]


def test_a_stream_that_is_configured_with_the_former_name_reports_under_it():
    plan = plan_of(config("compblast") + "max_regimes = 4", "pumps")
    assert plan.tracker == "compblast"
    assert [(spec.name, spec.options.max_regimes) for spec in plan.specs] == [("compblast", 4)]


def test_both_names_at_once_are_refused():
    with pytest.raises(ConfigError, match="former name of `modes`"):
        plan_of(config("compblast", "modes"), "pumps")
