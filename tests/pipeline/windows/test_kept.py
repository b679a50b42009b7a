import numpy as np
import pytest

from regimewatch.agents.store import windows as stored
from regimewatch.pipeline.windows import kept
from regimewatch.pipeline.windows.windower import Windower
from tests.support import SHOP, decode, plan_of, shop_events

EVENTS = shop_events("aab a")
SLICE = {"page": ["pay", "cart"], "status": ["error"]}


def kept_run():
    plan = plan_of(SHOP)
    windower = Windower(plan.stream)
    windower.add(decode(plan, EVENTS).batch, 0)
    ((_, run),) = windower.tensors(windower.flush())
    return kept.keep(run, plan.stream.attributes)


def counted_one_by_one():
    hits = [all(event[name] in values for name, values in SLICE.items()) for event in EVENTS]
    return np.insert(np.reshape(hits, (4, 200)).mean(axis=1), 3, np.nan)


def test_shares_are_those_of_the_events_also_in_parts(monkeypatch):
    monkeypatch.setattr(stored, "_ROW_VALUES", 20)
    parts = list(stored._parts(kept_run()))
    assert len(parts) > 1
    np.testing.assert_array_equal(np.concatenate([part.shares(SLICE) for part in parts]), counted_one_by_one())


def test_a_window_with_too_many_cells_keeps_a_sample_and_its_true_count(monkeypatch):
    monkeypatch.setattr(kept, "MAX_CELLS", 10)
    run = kept_run()
    assert np.diff(run.cells).max() <= 10
    assert run.values[:, 0].tolist() == [200, 200, 200, 0, 200]
    assert run.shares(SLICE) == pytest.approx(counted_one_by_one(), abs=0.15, nan_ok=True)
