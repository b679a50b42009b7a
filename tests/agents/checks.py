"""What must hold of any live run."""

from datetime import datetime
from itertools import pairwise

from regimewatch.agents.store.incidents import incident_of_row
from tests.pipeline.meters import as_dicts
from tests.support import by_key, of_type


def _time(text):
    return text and datetime.fromisoformat(text)


def assert_equals_scan(live, expected):
    """The topics hold exactly the expected messages, once each and in order, and the tables agree with them."""
    assert by_key(live.shifts() + live.alerts()) == by_key(each for each in expected if each["type"] != "score")

    shifts = by_key(of_type(expected, "regime_shift"))
    stays = []
    for shift, following in pairwise([*shifts, None]):
        ended = following["at"] if following and following["from_regime"] is not None else None
        stay = {"stream": shift["stream"], "key": shift["key"], "regime": shift["to_regime"]}
        stays.append(stay | {"started_at": _time(shift["at"]), "ended_at": _time(ended), "reasons": shift["reasons"]})
    assert live.query('SELECT * FROM regime_history ORDER BY stream COLLATE "C", key COLLATE "C", started_at') == stays

    episodes = {}
    for alert in of_type(expected, "alert"):
        row = {name: value for name, value in alert.items() if name not in ("type", "version")}
        episodes[alert["id"]] = row | {
            name: _time(row[name]) for name in ("started_at", "raised_at", "ended_at", "last_seen")
        }
    assert {row["id"]: row for row in live.query("SELECT * FROM alerts")} == episodes

    if scores := of_type(expected, "score"):
        stored = live.query("SELECT stream, key, detector, window_start, window_end, score FROM window_scores")
        wanted = [
            (s["stream"], s["key"], s["detector"], _time(s["start"]), _time(s["end"]), s["score"]) for s in scores
        ]
        assert sorted(tuple(row.values()) for row in stored) == sorted(wanted)


def assert_same_incidents(live, expected):
    """With a backtest's. Only the `updated` messages on the way may differ."""
    told, wanted = live.incidents(), as_dicts(expected.told)
    assert sorted((each["id"], each["status"]) for each in told if each["status"] != "updated") == sorted(
        (each["id"], each["status"]) for each in wanted if each["status"] != "updated"
    )
    ends = [{each["id"]: each for each in of_type(side, "incident", status="resolved")} for side in (told, wanted)]
    assert ends[0] == ends[1]
    assert {each["id"]: each["key_count"] for each in told} == {each["id"]: each["key_count"] for each in wanted}
    stored = {row["id"]: incident_of_row(row) for row in live.query("TABLE incidents")}
    assert stored == {each.id: each for each in expected.incidents}


def has_shift_after(live, moment):
    return any(shift["at"] >= moment for shift in live.shifts())
