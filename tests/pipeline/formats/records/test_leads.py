"""The leads of a fetch's rows against those found a row at a time."""

import json
from random import Random

import numpy as np

from regimewatch.pipeline.core.batch import MIN_LEAD
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.durations import MILLISECOND, SECOND
from tests.pipeline.formats.records.test_formats import Carried
from tests.pipeline.formats.records.test_routes import STREAMS


def test_each_row_of_an_array_is_measured_from_its_own_record():
    random, decoder = Random(0), Records(STREAMS["events"])
    for _ in range(30):
        stamps = {origin: 1_700_000_000_000 + random.randrange(10**7) for origin in random.sample(range(40), 20)}
        carriers = []
        for stamp in stamps.values():
            times = [1_700_000_000 + random.randrange(10**4) for _ in range(random.randint(0, 4))]
            value = json.dumps([{"time": time, "k": random.choice(["x", "x", None]), "a": 1} for time in times])
            carriers.append(Carried(value.encode(), None, [], stamp))
        rows = decoder.decode([each.value for each in carriers], np.array(list(stamps)), carriers).batch
        ahead = [time - stamps[origin] * MILLISECOND for time, origin in zip(rows.time, rows.origin, strict=True)]
        assert rows.leads.tolist() == [each // SECOND if each >= MIN_LEAD else 0 for each in ahead]
        assert rows.leads.any()
