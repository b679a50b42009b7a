import csv
import json
from pathlib import Path

import numpy as np
import pytest

from regimewatch.console.learning import run_label, run_train
from regimewatch.pipeline.core.rejections import Rejections
from regimewatch.pipeline.training.sets import examples_of_file
from regimewatch.schemas import config
from regimewatch.schemas.errors import InputError, ModelError, UsageError
from tests.pipeline.training.story import CONFIG, WINDOW, readings, start_of
from tests.support import of_type, regimewatch, write_jsonl

ALONE = CONFIG.replace("[streams.pumps.detectors.signal]", "")
STORY = "......R" * 4


def write_csv(path, records):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, records[0])
        writer.writeheader()
        writer.writerows(records)
    return path


def test_a_model_is_trained_on_a_counters_rate(tmp_path):
    records = [each | {"flow": 2 * row} for row, each in enumerate(readings("..R"))]
    stream = config.parse(CONFIG).streams["pumps"].replace(counters=["flow"])
    examples = examples_of_file(write_csv(tmp_path / "past.csv", records), stream, "faulty", Rejections())
    flow = np.concatenate([example.values[:, 1] for example in examples])
    np.testing.assert_array_equal(flow, [np.nan] + [7200] * (3 * WINDOW - 1))


def test_from_a_file_to_a_model_that_scan_uses(tmp_path):
    (tmp_path / "regimewatch.toml").write_text(ALONE + 'model = "pumps.model"')
    write_csv(tmp_path / "past.csv", readings(STORY))
    write_jsonl(tmp_path / "new.jsonl", readings("..RR...", 100))
    done = regimewatch("train", "shapelets", "past.csv", "--label", "faulty", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in ("12,393,882", "partial AUC", "0 of 4", "Wrote pumps.model"))

    lines = regimewatch("scan", "new.jsonl", "--jsonl", cwd=tmp_path).stdout.splitlines()
    (alert,) = of_type(map(json.loads, lines), "alert", status="resolved")
    assert (alert["started_at"], alert["ended_at"]) == (start_of(102), start_of(104))
    assert list(alert["models"]) == ["shapelets"]


@pytest.mark.parametrize("by_cycle", [False, True])
def test_one_marked_reading_marks_its_window(tmp_path, by_cycle):
    records = [each | {"batch": row // WINDOW, "faulty": int(row == 25)} for row, each in enumerate(readings("..."))]
    stream = config.parse(ALONE.replace('window = "20s"', 'cycle = "batch"') if by_cycle else ALONE).streams["pumps"]
    examples = list(examples_of_file(write_csv(tmp_path / "a.csv", records), stream, "faulty", Rejections()))
    assert [each.label for each in examples] == [0, 1, 0]
    assert np.flatnonzero(examples[1].slot_labels).tolist() == [5]
    np.testing.assert_allclose(examples[1].values, [[each["pressure"], each["flow"]] for each in records[20:40]])


@pytest.mark.parametrize(
    ("story", "changes", "error", "message"),
    [
        (STORY, {"label": None}, ModelError, "No window is labelled anomalous.*--label"),
        ("R" * 12, {}, ModelError, "No window is labelled normal"),
        ("..R", {}, ModelError, "Too few windows: 1 anomalous and 2 normal"),
        (STORY, {"label": "flow"}, UsageError, "one of the channels"),
        (STORY, {"label": "fualty"}, InputError, "faulty"),
        (STORY, {"label": "time"}, InputError, "line 2: 'time' is not 0 or 1"),
        (STORY, {"detector": "signal"}, UsageError, "learns from the stream by itself"),
        (STORY, {"file": None}, UsageError, "Name the file"),
        (STORY, {"out": Path("absent/pumps.model")}, InputError, "no folder"),
    ],
)
def test_bad_input_leaves_the_old_model_file(tmp_path, monkeypatch, story, changes, error, message):
    monkeypatch.setattr("regimewatch.console.learning._database", None)
    (out := tmp_path / "pumps.model").write_bytes(b"old")
    file = write_csv(tmp_path / "a.csv", readings(story))
    given = {"detector": "shapelets", "file": file, "label": "faulty", "out": out, "seed": 0} | changes
    with pytest.raises(error, match=message):
        run_train(config.parse(ALONE), "pumps", **given)
    assert out.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("verdict", "alert", "fields", "message"),
    [
        ("maybe", "a1", {}, "not a verdict"),
        ("real", None, {}, "--from and --until"),
        ("real", None, {"start": "soon", "end": start_of(1)}, "not a time"),
        ("real", None, {"start": start_of(2), "end": start_of(1)}, "a later end"),
        ("real", None, {"start": start_of(1), "end": start_of(2), "key": "p1"}, "Remove --key"),
        ("real", "a1", {"start": start_of(1)}, "already names"),
    ],
)
def test_a_bad_verdict_is_refused_before_postgres_is_asked(monkeypatch, verdict, alert, fields, message):
    monkeypatch.setattr("regimewatch.console.learning._database", None)
    with pytest.raises(UsageError, match=message):
        run_label(config.parse(ALONE), None, verdict, alert, dict.fromkeys(("key", "start", "end", "note")) | fields)
