import json

import jsonschema

from regimewatch.schemas.json_schema import FILE, message_schema
from tests.support import SHOP, scan, shop_events


def test_the_file_is_current():
    assert json.loads(FILE.read_text()) == message_schema()


def test_real_messages_fit_it():
    validator = jsonschema.Draft202012Validator(message_schema())
    messages = scan(SHOP, shop_events(), scores=True)
    assert {message["type"] for message in messages} == {"regime_shift", "alert", "score"}
    assert all(map(validator.is_valid, messages))
    assert not validator.is_valid({name: value for name, value in messages[0].items() if name != "version"})
