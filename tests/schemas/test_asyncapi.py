import json

import jsonschema
import pytest

from regimewatch.agents.kafka.topics import ALERTS, DEAD_LETTERS, INCIDENTS, SHIFTS
from regimewatch.schemas.asyncapi import FILE, document
from tests.support import SHOP, of_type, scan, shop_events


def test_the_file_is_current():
    assert json.loads(FILE.read_text()) == document(), "Run `python -m regimewatch.schemas.asyncapi`."


def test_it_describes_what_the_workers_send():
    api, messages = document(), scan(SHOP, shop_events())
    sent = [
        each["channel"]["$ref"].rpartition("/")[2] for each in api["operations"].values() if each["action"] == "send"
    ]
    assert sorted(sent) == sorted([ALERTS, DEAD_LETTERS, INCIDENTS, SHIFTS])
    alert, shift = of_type(messages, "alert")[0], of_type(messages, "regime_shift")[-1]
    for topic, own, other in [(ALERTS, alert, shift), (SHIFTS, shift, alert)]:
        (message,) = api["channels"][topic]["messages"].values()
        schema = message["payload"] | {"components": api["components"]}
        jsonschema.validate(own, schema)
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(other, schema)
