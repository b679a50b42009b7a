from datetime import datetime, timedelta

import pytest

from regimewatch.console.web import fleet
from tests.console.web.site import KEY
from tests.support import START

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("overlapping")]


def heatmap(client, **params):
    response = client.get("/api/heatmap", params={"stream": "shop", **params})
    assert response.status_code == 200, response.text
    return response.json()


def test_each_cell_has_its_keys_gravest_alert(client):
    found = heatmap(client)
    assert (datetime.fromisoformat(found["start"]), found["step_seconds"]) == (START, 60)
    rows = {row["key"]: [cell and cell["alert"] for cell in row["cells"]] for row in found["rows"]}
    assert list(rows) == [KEY, "new_site", "north"]
    assert (
        rows["north"] == [None] * 35 + ["accepted"] * 5 + [None] * 10 + ["grave"] * 10 + ["brief"] * 2 + ["grave"] * 14
    )


@pytest.mark.parametrize("hours", [0.001, 0.5, 7.3, 1_000_000])
def test_the_totals_are_those_of_counting_each_alert(client, hours):
    found = heatmap(client, hours=hours)
    alerts = client.get("/api/alerts?stream=shop").json()["items"]
    start, step = datetime.fromisoformat(found["start"]), timedelta(seconds=found["step_seconds"])

    def touches(alert, column):
        has_begun = datetime.fromisoformat(alert["started_at"]) < start + (column + 1) * step
        return has_begun and (
            not alert["ended_at"] or datetime.fromisoformat(alert["ended_at"]) > start + column * step
        )

    columns = len(found["alerts"])
    assert columns <= 120
    assert start + columns * step == START + timedelta(minutes=76)
    assert found["alerts"] == [sum(touches(alert, column) for alert in alerts) for column in range(columns)]


def test_of_many_keys_the_worst_are_drawn_and_all_are_counted(client, monkeypatch):
    whole = heatmap(client)
    monkeypatch.setattr(fleet, "MOST_ROWS", 2)
    part = heatmap(client)
    assert [row["key"] for row in part["rows"]] == [KEY, "north"]
    assert (part["alerted_keys"], part["alerts"]) == (3, whole["alerts"])


def test_a_stream_with_no_data_has_no_rows(client):
    assert heatmap(client, stream="press")["rows"] == []


@pytest.mark.parametrize("hours", ["0", "nan", "1e300", "soon"])
def test_a_wrong_span_is_refused(client, hours):
    assert client.get("/api/heatmap", params={"stream": "shop", "hours": hours}).status_code == 422
