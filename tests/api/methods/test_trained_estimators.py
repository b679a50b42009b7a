"""ITime and the shapelets, and their model files."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from msgspec.structs import replace
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV

import regimewatch
from regimewatch.methods import ITime, ShapeletClassifier, partial_auc
from regimewatch.pipeline.training.models import Model
from tests.pipeline.detectors.itime.support import CHANNELS, VIEWS, machine
from tests.pipeline.detectors.shapelets import cycles as press

FIXTURES = Path(__file__).parents[2] / "upgrade/fixtures"
TIMED = pl.from_epoch(pl.int_range(pl.len()) + 1_700_000_000).alias("time")


@cache
def itime():
    return ITime(VIEWS, steps=3, hidden=16, latent=4, random_state=0).fit(pl.DataFrame(machine(400), CHANNELS))


@cache
def shapelets():
    return ShapeletClassifier(count=8, random_state=0).fit(*press.cycles(40, 12))


def test_a_saved_itime_scores_the_same_in_a_stream_and_when_loaded(tmp_path):
    itime().save(path := tmp_path / "m.model", slot="1s")
    frame = pl.DataFrame(machine(100, seed=1), CHANNELS)
    config = {"kind": "sensors", "time": "time", "channels": list(CHANNELS), "window": "100s", "slot": "1s"}
    config |= {"warmup": "0s", "detectors": {"itime": {"views": VIEWS, "model": str(path)}}}
    (live,) = regimewatch.scan(frame.with_columns(TIMED), config).scores["slot_scores"]
    np.testing.assert_array_equal(-itime().score_samples(frame), live)
    np.testing.assert_array_equal(ITime.load(path).decision_function(frame), itime().decision_function(frame))


def test_itime_takes_several_series_and_draws_each_view():
    first, second = (pl.DataFrame(machine(rows, seed=rows), CHANNELS) for rows in (30, 50))
    np.testing.assert_array_equal(itime().transform([first, second])[30:], itime().transform(second))
    assert itime().get_feature_names_out().tolist() == ["pressure & flow", "current", "speed"]
    np.testing.assert_allclose(itime().plot(second).data[1].y, itime().transform(second)[:, 1], rtol=1e-5)


def test_saved_shapelets_score_the_same_in_a_stream_and_when_loaded(tmp_path):
    shapelets().save(path := tmp_path / "m.model", channels=press.CHANNELS)
    new, labels = press.cycles(20, 6, seed=1)
    frames = [pl.DataFrame(each, press.CHANNELS) for each in new]
    frame = pl.concat([each.with_columns(batch=pl.lit(at)) for at, each in enumerate(frames)]).with_columns(TIMED)
    config = {"kind": "sensors", "time": "time", "channels": list(press.CHANNELS), "cycle": "batch", "slot": "1s"}
    live = regimewatch.scan(frame, config | {"warmup": "0s", "detectors": {"shapelets": {"model": str(path)}}}).scores
    scores = shapelets().decision_function(new)
    np.testing.assert_allclose(scores + shapelets().report_["threshold"], live["score"])
    np.testing.assert_array_equal(ShapeletClassifier.load(path).decision_function(frames), scores)
    assert (shapelets().predict(new) == labels).mean() > 0.9


def test_the_shapelets_picture_has_the_heaviest_over_its_match():
    _range, roc, window, shapelet, *_ = shapelets().plot().data
    assert (roc.x[-1], roc.y[-1]) == (1, 1)
    assert set(shapelet.x) <= set(window.x)
    assert shapelet.name == "x1"


def test_a_grid_search_for_partial_auc():
    windows, labels = press.cycles(30, 12)
    scorer = make_scorer(partial_auc, response_method="decision_function", false_alarms=0.2)
    search = GridSearchCV(ShapeletClassifier(count=4, random_state=0), {"lengths": [[1], [6]]}, scoring=scorer, cv=2)
    search.fit([each[:, 1] for each in windows], np.where(labels, "worn", "new"))
    assert search.best_params_ == {"lengths": [6]}
    assert search.classes_.tolist() == ["new", "worn"]


@pytest.mark.parametrize(("kind", "name"), [(ITime, "itime"), (ShapeletClassifier, "shapelets")])
def test_model_files(kind, name, tmp_path):
    good = (FIXTURES / f"{name}.model").read_bytes()
    model, path = Model.decode(good, ""), tmp_path / "m.model"
    assert kind.load(FIXTURES / f"{name}.model").report_ == model.report

    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    version = good.index(b"\n") + 1
    for data, words in [
        (good[:-9], "truncated or corrupt"),
        (good[:version] + b"\0\x63" + good[version + 2 :], "from a newer Regimewatch"),
        (pickle.dumps(Trap()), "not a Regimewatch model"),
        (replace(model, detector="other").encode(), "a model for other"),
        (replace(model, weights={}).encode(), "does not hold the weights"),
    ]:
        path.write_bytes(data)
        with pytest.raises(regimewatch.ModelError, match=words):
            kind.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ITime().fit(machine(100)), "ITime needs 200"),
        (lambda: ITime([[0, 1], [9]]).fit(machine(300)), "names '9', which is not a channel"),
        (lambda: ITime([0, 1]).fit(machine(300)), r"as in \[\[0, 1\], \[2\]\]"),
        (lambda: ShapeletClassifier().fit(np.eye(20), np.zeros(20)), "one class only"),
        (lambda: ShapeletClassifier().fit(np.eye(20), np.arange(20) < 2), "2 anomalous and 18 normal"),
        (lambda: ShapeletClassifier().fit(np.eye(20), np.arange(19) < 5), "inconsistent numbers"),
        (lambda: ShapeletClassifier(missed=0.1, false_alarms=0.1).fit(np.eye(20), np.arange(20) < 5), "Remove one"),
        (lambda: shapelets().predict(np.ones((3, 2))), "1 channels, where 2 are expected"),
        (lambda: shapelets().save("m.model", channels=["force"]), "Give a list of 2"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()
