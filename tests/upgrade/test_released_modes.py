"""`modes` carries on from the release's state, in which it was called `compblast`."""

import pytest

from regimewatch.pipeline import state
from regimewatch.pipeline.batch import Batch
from regimewatch.pipeline.engine import Engine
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


def test_the_name_is_no_part_of_the_shape_that_stored_models_depend_on():
    shapes = [plan_of(config(*names), "pumps").shape() for names in [(), ("compblast", "signal"), ("modes", "signal")]]
    assert shapes[0] == shapes[1] == shapes[2]


def test_a_stream_that_is_configured_with_the_former_name_reports_under_it():
    plan = plan_of(config("compblast") + "max_regimes = 4", "pumps")
    assert plan.tracker == "compblast"
    assert [(choice.name, choice.options.max_regimes) for choice in plan.choices] == [("compblast", 4)]


def test_both_names_at_once_are_refused():
    with pytest.raises(ConfigError, match="former name of `modes`"):
        plan_of(config("compblast", "modes"), "pumps")
