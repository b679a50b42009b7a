from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import regimewatch
from regimewatch.methods import CompBlast

STORY = np.repeat([0, 1, 0], 6)


def trips(story=STORY, rate=600):
    """An hour for each of the story's regimes. Commuters fill the first half of it, and visitors the second."""
    random = np.random.default_rng(0)
    seconds = np.sort(random.uniform(0, 3600 * len(story), rate * len(story)))
    is_visitor, regime = seconds % 3600 >= 1800, story[(seconds // 3600).astype(int)]
    origin, to = random.integers(0, 3, (2, len(seconds))) + 3 * is_visitor
    return pl.DataFrame(
        {
            "time": [datetime(2025, 1, 6, tzinfo=UTC) + timedelta(seconds=each) for each in seconds.tolist()],
            "origin": [f"o{each}" for each in origin],
            "to": [f"t{each}" for each in to + 6 * regime * is_visitor],
        }
    )


def model(**changes):
    return CompBlast(**{"window": "1h", "time": "time", "slots": 4, "random_state": 0} | changes)


def test_its_regimes_are_the_pipelines():
    config = {"kind": "events", "time": "time", "attributes": ["origin", "to"], "window": "1h", "slot": "15m"}
    shifts = regimewatch.scan(trips(), config | {"detectors": {"compblast": {}}}).shifts
    windows = model().fit(trips()).windows_
    assert windows["regime"].to_list() == (STORY + 1).tolist()
    entered = windows.filter(pl.col("regime").diff().fill_null(1) != 0)
    assert (
        entered.select("start", "regime").rows()
        == shifts.select(pl.col("at").dt.replace_time_zone(None), "to_regime").rows()
    )


def test_b_has_each_slots_events_under_the_components_that_made_them():
    fitted, events = model().fit(trips()), trips()
    activity = fitted.activity(events)
    counts = activity.drop("start").to_numpy()
    by_slot = events.group_by_dynamic("time", every="15m").agg(pl.len())
    np.testing.assert_allclose(counts.sum(axis=1), by_slot["len"], rtol=1e-4)
    origins = fitted.components_["origin"]
    np.testing.assert_allclose(origins.drop("value").sum().row(0), 1)
    of_visitors = np.array(origins.filter(pl.col("value") >= "o3").drop("value").sum().row(0)) > 0.5
    share = counts[:, of_visitors].sum(axis=1) / counts.sum(axis=1)
    np.testing.assert_allclose(share, activity["start"].dt.minute() >= 30, atol=0.02)


def test_parts_learn_what_the_whole_does():
    events = trips()
    early, late = halves(events)
    whole, parts = model().fit(events), model().partial_fit(early).partial_fit(late)
    assert parts.windows_.equals(whole.windows_[9:])
    assert parts.components_["to"].equals(whole.components_["to"])
    with pytest.raises(ValueError, match="Cut X between windows"):
        parts.partial_fit(late[-1:])


def halves(events):
    is_early = pl.col("time").dt.hour() < 9
    return events.filter(is_early), events.filter(~is_early)


def test_new_events_are_given_a_known_regime_and_teach_nothing():
    fitted, later = model().fit(trips()), trips(np.array([1, 0, 1]))
    before = fitted.score(later)
    np.testing.assert_array_equal(fitted.predict(later), np.array([2, 1, 2])[later["time"].dt.hour()])
    assert fitted.score(later.with_columns(to=pl.lit("unheard of"))) < before == fitted.score(later)
    assert before == pytest.approx(-np.log(9), abs=0.1)


def test_pandas_shuffled_rows_and_plain_numbers_give_the_same():
    events = trips()
    expected = model().fit_predict(events)
    order = np.random.default_rng(0).permutation(len(events))
    frame = pd.DataFrame(events.to_dict(as_series=False)).iloc[order]
    frame = frame.assign(time=frame["time"].dt.tz_convert("Asia/Tokyo"), to=frame["to"].astype("category"))
    np.testing.assert_array_equal(model().fit_predict(frame), expected[order])
    array = np.array(events.with_columns(pl.col("time").dt.epoch("s")).rows(), object)
    np.testing.assert_array_equal(model(window=3600, time=0).fit_predict(array), expected)


def test_a_grid_search_finds_that_one_component_is_too_few():
    events = trips(np.zeros(8, int)).drop("time").to_numpy()
    search = GridSearchCV(CompBlast(600, random_state=0), {"components": np.array([1, 8])}, cv=TimeSeriesSplit(2))
    assert search.fit(events).best_params_ == {"components": 8}


@pytest.mark.parametrize("by_window", [False, True])
def test_the_picture_has_the_regimes_above_the_components(by_window):
    events = trips().with_columns(pl.col("origin") + "<b>")
    figure = model().fit(events).plot(events, by_window=by_window)
    assert list(figure.data[0].z[0]) == (STORY + 1).repeat(1 if by_window else 4).tolist()
    assert sum(sum(line.y) for line in figure.data[1:]) == pytest.approx(len(events), rel=1e-3)
    assert "&#60;b&#62;" in figure.layout.annotations[1].text


@pytest.mark.parametrize(
    ("changes", "spoil", "words"),
    [
        ({}, lambda X: X.with_columns(to=pl.Series([None, *X["to"][1:]])), "missing value in 'to'"),
        ({}, lambda X: X.with_columns(time=pl.Series([None, *X["time"][1:]])), "missing value for a time"),
        ({}, lambda X: X.with_columns(pl.col("time").cast(str)), "name a `time` of datetimes"),
        ({}, lambda X: X[:0], "no events"),
        ({}, lambda X: X.select("time"), "only the times"),
        ({"time": "tme"}, lambda X: X, "Did you mean 'time'"),
        ({"window": 60}, lambda X: X, "not a duration"),
        ({"timezone": "Mars"}, lambda X: X, "no time zone 'Mars'"),
        ({"components": 0}, lambda X: X, r"CompBlast\.components: Expected `int` >= 1"),
    ],
)
def test_bad_input(changes, spoil, words):
    with pytest.raises(ValueError, match=words):
        model(**changes).fit(spoil(trips(STORY[:2])))
