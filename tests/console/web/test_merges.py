"""Numbers and names stay valid after regimes merge: in the tables, on the page and in a scan's summary."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sqlalchemy import delete, select, update

from regimewatch.agents.store.history import write_results
from regimewatch.console.summary import Summary
from regimewatch.console.web.regime import regime_detail
from regimewatch.console.web.scanned import Scan
from regimewatch.console.web.stored import StoredHistory
from regimewatch.pipeline.detectors.protocol import Shift
from regimewatch.pipeline.engine.history import History
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.tables import regime_history, regimes
from tests.support import SHOP, plan_of

KEY = "hq"
HOUR = 3_600_000_000
STAYS = [(1, False), (2, False), (3, False), (4, False), (3, True), (2, True), (1, False), (2, False)]
"""Each lasts an hour. Regime 4 merges into 3, and that into 2."""


def runs():
    history, seen = History("shop", KEY, 0), set()
    for hour, (regime, merged) in enumerate(STAYS):
        windows = Windows(np.array([hour * HOUR]), np.array([(hour + 1) * HOUR]))
        shift = replace(Shift(0, hour * HOUR, regime, regime not in seen, []), merged=merged)
        seen.add(regime)
        messages, tallies = history.update(windows, windows.filled(), [shift])
        yield Results(messages=messages, regime_counts=tallies)


def assert_merged(record):
    assert [each.merged_into for each in record.regimes()] == [None, None, 2, 2]
    for number in (2, 3, 4):
        detail = regime_detail(record, number)
        assert (detail.regime.regime, detail.usual.regime) == (number, 2)
        assert {each.regime for each in detail.same} == {2, 3, 4} - {number}
        assert [stay.regime for stay in detail.stays.items] == [2, 2, 3, 4, 3, 2]
    assert regime_detail(record, 1).same == []


def test_a_scan_shows_merged_regimes_as_one():
    stream = plan_of(SHOP).stream
    scan, summary = Scan("shop", stream), Summary(stream)
    for results in runs():
        scan.add(results)
        summary.add(results.messages)
    assert_merged(scan.records[KEY])
    text = "\n".join(summary.lines())
    assert "2 regimes, 5 shifts" in text
    assert "(merged into 2)" in text


@pytest.fixture
def cleared(database):
    yield database
    with database.transaction() as connection:
        for table in (regimes, regime_history):
            connection.execute(delete(table).where(table.c.key == KEY))


@pytest.mark.integration
@pytest.mark.parametrize(
    ("names", "expected"),
    [({4: "sale"}, [None, "sale", "sale", "sale"]), ({2: "busy", 4: "sale"}, [None, "busy", "sale", "sale"])],
)
def test_the_tables_keep_every_number_and_name(cleared, settings, names, expected):
    own = regimes.c
    with cleared.transaction() as connection:
        for hour, results in enumerate(runs()):
            write_results(cleared, connection, "shop", results)
            for number, name in names.items() if hour == 3 else ():
                connection.execute(update(regimes).where(own.key == KEY, own.regime == number).values(name=name))
    assert [name for (name,) in cleared.read(select(own.name).where(own.key == KEY).order_by(own.regime))] == expected
    assert_merged(StoredHistory(cleared, "shop", settings.streams["shop"], KEY))

    page = (Path(__file__).parents[3] / "docs/sql.md").read_text()
    query = re.search("Has it happened before.*?```sql(.*?)```", page, re.DOTALL)[1]
    with cleared.transaction() as connection:
        assert len(connection.exec_driver_sql(query).all()) == 5
