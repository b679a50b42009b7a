import csv
import io
from datetime import timedelta

import httpx
import pytest
from msgspec.structs import replace
from sqlalchemy import select, update

from regimewatch.console.web import listings, stored
from regimewatch.console.web.history import Span
from regimewatch.console.web.models import shapelet_model
from regimewatch.console.web.scanned import Scan
from regimewatch.console.web.server import serving
from regimewatch.schemas.tables import key_places, labels, window_scores
from tests.console.web import site
from tests.console.web.site import CATEGORY, KEY
from tests.support import START, minute, pump_readings

pytestmark = pytest.mark.integration
SHOP = {"stream": "shop", "key": KEY}


def get(client, path, **params):
    response = client.get(f"/api/{path}", params=params)
    assert response.status_code == 200, response.text
    return response.json()


@pytest.mark.parametrize("near", [0, 1000])
def test_keys_come_worst_first_on_any_page(client, monkeypatch, near):
    monkeypatch.setattr(listings, "_MAX_UNCOUNTED_OFFSET", near)
    keys = get(client, "keys")["items"]
    assert [each["key"] for each in keys] == [KEY, "", "new_site", "north"]
    assert [bool(each["alert"]) for each in keys] == [True, True, False, False]
    assert [each["warmup_left"] > 0 for each in keys] == [False, False, True, False]
    pages = [get(client, "keys", limit=1, offset=offset) for offset in range(5)]
    assert [each for page in pages for each in page["items"]] == keys
    assert [page["next"] for page in pages] == [1, 2, 3, None, None]


@pytest.mark.parametrize(("search", "found"), [("NOR", ["north"]), ("_", ["new_site"]), ("%", [KEY]), ("\\", [])])
def test_search_takes_its_text_literally(client, search, found):
    assert [each["key"] for each in get(client, "keys", search=search)["items"]] == found


def test_a_timeline_has_everything_on_one_span(client):
    whole = get(client, "timeline", **SHOP)
    assert (whole["start"], whole["end"], whole["notes"]) == (minute(0), minute(len(site.STORY)), [])
    assert whole["readings"][0]["values"] == [100] * len(site.STORY)
    assert [stay["regime"] for stay in whole["stays"]] == [1, 2, 1, 2, 1]
    part = get(client, "timeline", **SHOP, start=minute(44), end=minute(50))
    assert [alert["started_at"] for alert in part["alerts"]] == [minute(45)]
    assert {len(each["values"]) for each in part["scores"]} == {6}


def test_thinned_scores_keep_the_highest(client, database):
    own = window_scores.c
    scores = database.read(select(own.score).where(own.key == KEY, own.detector == "compblast", own.score.is_not(None)))
    (drawn,) = (each for each in get(client, "timeline", **SHOP, points=10)["scores"] if each["name"] == "compblast")
    assert len(drawn["values"]) <= 12 < len(scores)
    assert max(drawn["values"]) == pytest.approx(max(scores)[0])


def test_a_timeline_says_what_it_lacks(client, monkeypatch):
    notes = get(client, "timeline", stream="pumps", start=minute(-60), end=minute(-50))["notes"]
    assert "`keep_windows`" in notes[0]
    assert "`keep_scores`" in notes[1]
    monkeypatch.setattr(stored, "MAX_SCORES", 10)
    assert "too many scores" in get(client, "timeline", stream="pumps")["notes"][0]


def test_a_regime_against_the_usual_one(client):
    detail = get(client, "regime", **SHOP, regime=2, limit=1)
    assert (detail["usual"]["regime"], detail["stays"]["next"]) == (1, 1)
    (moved,) = (each for each in detail["differences"] if each["value"] == CATEGORY)
    assert (moved["here"], moved["usual"]) == pytest.approx((0.5, 0.01), abs=0.1)


def test_evidence_stands_out_from_normal_and_recalls_the_last_time(client):
    (fault,) = get(client, "alerts", stream="pumps", order="worst", limit=1)["items"]
    (pressure,) = (each for each in get(client, f"alerts/{fault['id']}")["readings"] if each["name"] == "pressure")
    assert max(pressure["high"]) < 6 < max(pressure["values"])
    later, earlier = get(client, "alerts", **SHOP)["items"]
    assert [each["alert"]["id"] for each in get(client, f"alerts/{later['id']}")["similar"]] == [earlier["id"]]
    assert get(client, f"alerts/{earlier['id']}")["similar"] == []


def test_a_verdict_can_be_taken_back(client, database):
    alert = get(client, "alerts", stream="pumps")["items"][0]["id"]
    for verdict, rows in (("real", [("real",)]), (None, [])):
        client.put(f"/api/alerts/{alert}/verdict", json={"verdict": verdict}).raise_for_status()
        assert database.read(select(labels.c.verdict).where(labels.c.alert_id == alert)) == rows


def test_csv_has_every_alert_and_no_formula(client, monkeypatch):
    monkeypatch.setattr(listings, "_EXPORT_BATCH_ROWS", 1)
    rows = list(csv.DictReader(io.StringIO(client.get("/api/alerts.csv").content.decode("utf-8-sig"))))
    assert [row["id"] for row in rows] == [each["id"] for each in get(client, "alerts")["items"]]
    assert {row["key"] for row in rows} == {"", f"'{KEY}"}


@pytest.mark.usefixtures("overlapping")
@pytest.mark.parametrize("near", [0, 1000])
def test_a_key_with_several_alerts_is_listed_once(client, monkeypatch, near):
    monkeypatch.setattr(listings, "_MAX_UNCOUNTED_OFFSET", near)
    keys = get(client, "keys", stream="shop")["items"]
    assert [(each["key"], each["open_alerts"]) for each in keys] == [("north", 3), (KEY, 0), ("new_site", 0)]
    assert (keys[0]["alert"]["id"], keys[2]["alert"]["id"]) == ("grave", "twin-2")
    pages = [get(client, "keys", stream="shop", limit=1, offset=offset) for offset in range(4)]
    assert [each for page in pages for each in page["items"]] == keys


def test_alerts_that_start_together_keep_one_order(client, overlapping, settings):
    def paged(order):
        pages = [get(client, "alerts", key="north", order=order, limit=1, offset=offset) for offset in range(6)]
        return [each["id"] for page in pages for each in page["items"]]

    assert paged("worst") == ["brief", "grave", "accepted", "mild", "mild-too"]
    newest = ["brief", "mild-too", "mild", "grave", "accepted"]
    assert paged("newest") == newest
    assert [each["id"] for each in get(client, "timeline", stream="shop", key="north")["alerts"]] == newest
    scan = Scan("shop", settings.streams["shop"])
    scan.add(overlapping)
    assert [each.id for each in scan.records["north"].alerts(Span(START, START + timedelta(days=1)), 9)] == newest


@pytest.mark.usefixtures("overlapping")
def test_windows_under_another_open_alert_are_not_normal(client):
    assert get(client, "alerts/brief")["normal_windows"] == 15  # of minutes 30 to 60, less 35 to 40 and 50 to 60


@pytest.mark.usefixtures("overlapping")
def test_csv_adds_how_an_alert_ended_after_the_released_columns(client, monkeypatch):
    monkeypatch.setattr(listings, "_EXPORT_BATCH_ROWS", 2)
    header, *rows = csv.reader(io.StringIO(client.get("/api/alerts.csv?key=north").content.decode("utf-8-sig")))
    released = "id,stream,key,status,started_at,raised_at,ended_at,severity,score,detectors,reasons,verdict,note"
    assert ",".join(header) == f"{released},resolution,previous,last_seen"
    assert [(row[0], *row[-3:]) for row in rows] == [
        ("brief", "recovered", "", ""),
        ("mild-too", "", "", ""),
        ("mild", "", "", ""),
        ("grave", "", "accepted", minute(40)),
        ("accepted", "accepted", "", ""),
    ]


def test_a_model_file_is_shown_like_a_stored_version(client, settings, tmp_path):
    (file := tmp_path / "press.model").write_bytes(site.model().encode())
    stream = settings.streams["press"].replace(detectors={"shapelets": {"model": str(file)}})
    assert shapelet_model("press", stream, None).display == get(client, "shapelets", stream="press")["display"]
    assert get(client, "shapelets", stream="pumps")["display"] is None


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("keys?limit=0", 422, "limit"),
        ("keys?offset=99999999999999999999", 422, "offset"),
        ("keys?search=%00", 422, "NUL"),
        ("keys?stream=shoop", 404, "Did you mean 'shop'"),
        ("alerts?status=closed", 422, "status"),
        ("alerts/nothing", 404, "no alert"),
        ("alerts/%00", 422, "NUL"),
        ("timeline", 422, "stream"),
        ("timeline?stream=shop&key=south", 404, "south"),
        ("timeline?stream=pumps&start=noon", 422, "start"),
        ("timeline?stream=pumps&end=0001-01-01T00:00:00Z", 422, "years"),
        ("timeline?stream=pumps&start=2030-01-01", 400, "after"),
        ("timeline?stream=pumps&channel=flo", 400, "Did you mean 'flow'"),
        ("regime?stream=pumps&regime=99", 404, "no regime 99"),
        ("regime?stream=pumps&regime=99999999999", 422, "regime"),
    ],
)
def test_a_wrong_parameter_gets_its_cause(client, path, status, cause):
    response = client.get(f"/api/{path}")
    assert response.status_code == status
    assert cause in response.json()["detail"]


@pytest.mark.parametrize("body", ["{", "{}", '{"name": 3}', r'{"name": "\u0000"}', r'{"name": "\ud800"}'])
def test_a_wrong_body_is_refused(client, body):
    headers = {"Content-Type": "application/json"}
    assert client.put("/api/regime/name?stream=pumps&regime=1", content=body, headers=headers).status_code == 422


def test_openapi_describes_the_answers(client):
    document = client.get("/openapi.json").json()
    answer = document["paths"]["/api/timeline"]["get"]["responses"]["200"]
    assert answer["content"]["application/json"]["schema"] == {"$ref": "#/components/schemas/Timeline"}
    assert client.get("/docs").status_code == 404


def test_missing_tables_name_the_remedy(settings):
    with serving(replace(settings, name="never_run")) as url:
        response = httpx.get(f"{url}/api/overview", trust_env=False, timeout=60)
    assert response.status_code == 503
    assert "regimewatch run" in response.json()["detail"]


def test_an_outage_is_a_503_that_passes(client, postgres, database):
    postgres.stop()
    try:
        responses = [client.get(f"/api/{path}") for path in ("overview", "alerts.csv")]
    finally:
        postgres.start()
        database.close()
    assert [each.status_code for each in responses] == [503, 503]
    assert "Cannot use Postgres" in responses[0].json()["detail"]
    assert get(client, "overview")["streams"]


@pytest.mark.usefixtures("overlapping")
def test_alerts_are_filtered_by_severity_and_outcome(client):
    def ids(**filters):
        return {each["id"] for each in get(client, "alerts", stream="shop", key="north", **filters)["items"]}

    assert ids(severity="critical") == {"grave", "brief"}
    assert ids(severity="critical", status="open") == {"grave"}
    assert ids(resolution="accepted") == {"accepted"}
    assert client.get("/api/alerts.csv?key=north&resolution=accepted").text.count("\n") == 2


def test_each_key_has_its_last_reading(client):
    last = pump_readings()[-1]
    (pumps,) = get(client, "keys", stream="pumps")["items"]
    assert pumps["last_reading"]["values"] == {name: last[name] for name in ("pressure", "current", "flow")}
    (site_key,) = get(client, "keys", search="new_site")["items"]
    assert site_key["last_reading"]["values"] == {"events": 30}
    assert minute(4)[:16] == site_key["last_reading"]["at"][:16]


def test_the_time_of_a_last_reading_outlasts_its_window(client, database):
    def move(old, new):
        with database.transaction() as connection:
            connection.execute(update(key_places).where(key_places.c.key == old).values(key=new))

    (before,) = get(client, "keys", search="new_site")["items"]
    move("new_site", "expired")
    try:
        (after,) = get(client, "keys", search="new_site")["items"]
    finally:
        move("expired", "new_site")
    assert after["last_reading"] == {"at": before["last_reading"]["at"], "values": {}}
