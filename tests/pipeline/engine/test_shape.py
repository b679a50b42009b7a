import pytest

from regimewatch.pipeline.engine.plan import check_shape
from regimewatch.schemas.errors import ConfigError
from tests.support import PUMPS, plan_of


@pytest.mark.parametrize("setting", ["counters", "angles"])
def test_a_channel_may_not_change_its_kind_under_stored_models(setting):
    plain, changed = plan_of(PUMPS).shape(), plan_of(f'{PUMPS}{setting} = ["flow", "current"]').shape()
    released = {name: value for name, value in plain.items() if name not in ("counters", "angles")}
    check_shape("pumps", released, plain)
    check_shape("pumps", changed, plan_of(f'{PUMPS}{setting} = ["current", "flow"]').shape())
    for stored, wanted in ((released, changed), (plain, changed), (changed, plain)):
        with pytest.raises(ConfigError, match=f"streams.pumps.{setting} is .*regimewatch reset"):
            check_shape("pumps", stored, wanted)
