import json
from datetime import timedelta

import numpy as np
import pytest
from confluent_kafka import Producer

from regimewatch.agents.commands.reset import reset_stream
from regimewatch.agents.store import labels, models
from regimewatch.agents.store.database import Database
from regimewatch.agents.store.examples import stored_examples
from regimewatch.console.learning import run_label, run_models, run_train
from regimewatch.pipeline.detectors.trained import ANOMALOUS, NORMAL, UNKNOWN
from regimewatch.pipeline.training.models import Model
from regimewatch.schemas.connections import DATABASE_VARIABLE
from regimewatch.schemas.errors import InputError, ModelError
from regimewatch.schemas.tables import bulk_windows
from tests.agents.ageing import age
from tests.pipeline.training.story import CONFIG, WINDOW, model_of, readings, start_of
from tests.support import START

pytestmark = pytest.mark.integration

QUIET = "." * 12


class Plant:
    """Feeds a live pipeline a window for each letter: see `readings`."""

    def __init__(self, live):
        self.live, self.windows = live, 0

    def feed(self, story):
        """Gives the alerts opened during the story, once all but its last windows have been scored."""
        first, self.windows = self.windows, self.windows + len(story)
        self.live.produce(readings(story, first))
        scored = f"SELECT * FROM checkpoints WHERE windows >= {self.windows - 2} AND NOT EXISTS (SELECT * FROM outbox)"
        self.live.wait_until(lambda: self.live.query(scored), "the windows to be scored and published")
        return [each for each in self.live.alerts() if each["status"] == "open" and each["raised_at"] > start_of(first)]

    def wait_for_log(self, text, times=1):
        self.live.wait_until(lambda: self.live.log().count(text) >= times, f"{text!r} in the log")

    def send_labels(self, *values):
        producer = Producer({"bootstrap.servers": self.live.brokers})
        for value in values:
            producer.produce(self.live.config.topic("labels"), value if isinstance(value, bytes) else json.dumps(value))
        assert producer.flush(30) == 0

    def run(self, *arguments):
        done = self.live.command(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture
def plant(pipeline, services, monkeypatch):
    monkeypatch.setenv(DATABASE_VARIABLE, services.database_url)  # for the commands that run in this process

    def start(config):
        live = pipeline("[kafka]\nshards = 1\n" + config, partitions=1)
        live.start()
        live.wait_until_set_up()
        return Plant(live)

    return start


def test_round_the_loop(plant, capsys):
    plant = plant(CONFIG)
    live = plant.live
    false, real = plant.feed("." * 60 + "ffff" + QUIET + "RRRRRR" + QUIET)
    assert (false["detectors"], real["detectors"], real["models"]) == (["signal"], ["signal"], {})
    with pytest.raises(ModelError, match="mark alerts real"):
        run_train(live.config, "pumps", "shapelets", None, None, None, 0)

    assert "false" in plant.run("label", false["id"], "false", "--note", "planned flush")
    plant.send_labels({"alert_id": real["id"], "verdict": "real"}, b"{")
    live.wait_until(live.dead_letters, "the labels to be read")  # so both verdicts are stored
    plant.wait_for_log("Stream 'pumps' now has 2 judged alerts")
    (repeat,) = plant.feed("ffff" + QUIET)
    assert repeat["severity"] == "info"
    assert f"like alert {false['id']}" in repeat["reasons"][-1]["text"]

    printed = plant.run("train", "shapelets")
    assert "12,393,882" in printed
    assert "Version 1 of shapelets is in service" in printed
    plant.wait_for_log("now uses version 1 of shapelets")
    assert plant.feed("ffff" + QUIET) == []
    (again,) = plant.feed("RRRRRR" + QUIET)
    assert again["severity"] != "info"
    assert again["models"] == {"shapelets": "1"}
    assert any(each["field"] == "pressure" and "shapelet" in each["text"] for each in again["reasons"])

    run_train(live.config, "pumps", "shapelets", None, None, None, 1)
    plant.wait_for_log("now uses version 2 of shapelets")
    assert [each["models"] for each in plant.feed("RRRRRR" + QUIET)] == [{"shapelets": "2"}]
    assert "Version 1 of shapelets is in service" in plant.run("models", "--rollback")
    plant.wait_for_log("now uses version 1 of shapelets", 2)
    with pytest.raises(ModelError, match="is the first"):
        run_models(live.config, "pumps", None, None, True, None)
    with pytest.raises(ModelError, match="no version 7"):
        run_models(live.config, "pumps", None, 7, False, None)

    # A version that does not fit the stream leaves the one in service where it is.
    database = Database(live.config)
    stored = Model.decode(models.read_version(database, "pumps", "shapelets", 1), "")
    models.add_version(database, "pumps", model_of(stored, channels=["pressure", "heat"]))
    database.close()
    plant.wait_for_log("in service for 'pumps' stays. Version 3 of shapelets was trained on the channels")
    assert [each["models"] for each in plant.feed("RRRRRR" + QUIET)] == [{"shapelets": "1"}]
    run_models(live.config, "pumps", None, 2, False, None)
    with pytest.raises(ModelError, match="trained on the channels"):
        run_models(live.config, "pumps", None, 3, False, None)
    capsys.readouterr()
    run_models(live.config, "pumps", None, None, False, None)
    rows = [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[1], row[2] == "yes") for row in rows] == [("1", False), ("2", True), ("3", False)]
    assert len(live.workers) == 1
    assert live.workers[0].poll() is None


def test_model_files_labels_and_retention(plant, tmp_path):
    path, whole = tmp_path / "pumps.model", model_of().encode()
    path.write_bytes(whole)
    plant = plant(f'[postgres]\nkeep_windows = "1h"\n{CONFIG}model = "{path}"')
    live, database = plant.live, Database(plant.live.config)
    (first,) = plant.feed("..RRRR" + QUIET)  # during warm-up, which a trained model does not need
    assert first["detectors"] == ["shapelets"]

    path.write_bytes(whole[: len(whole) // 2])
    plant.wait_for_log("is truncated or corrupt")
    (second,) = plant.feed("RRRR" + QUIET)
    assert second["models"] == first["models"]
    path.write_bytes(model_of(threshold=1e6).encode())
    plant.wait_for_log("now uses version", 2)
    assert all("shapelets" not in each["detectors"] for each in plant.feed("RRRR" + QUIET))

    span = {"start": start_of(8), "end": start_of(10), "verdict": "false"}
    bad = [
        b"\xff",
        {"alert_id": first["id"], "verdict": "maybe"},
        {"alert_id": "nothing", "verdict": "real"},
        span | {"stream": "valves"},
        span | {"end": start_of(7)},
        span | {"end": "9999-12-31T23:59:59-12:00"},
    ]
    plant.send_labels(*bad, span, {"alert_id": first["id"], "verdict": "real"})
    live.wait_until(lambda: len(live.dead_letters()) == len(bad), "the dead letters")
    assert [(each["cause"], each["origin"]["offset"]) for each in live.dead_letters()] == [
        ("bad_label", offset) for offset in range(len(bad))
    ]
    live.wait_until(lambda: len(labels.read_spans(database, "pumps")) == 2, "the good labels")
    with pytest.raises(InputError, match="no alert 'nothing'"):
        run_label(live.config, None, "real", "nothing", dict.fromkeys(("key", "start", "end", "note")))

    def examples():
        found = list(stored_examples(database, "pumps", ["flow", "pressure"], live.config.streams["pumps"]))
        by_number = {(each.start // 10**6 - int(START.timestamp())) // WINDOW: each for each in found}
        assert len(by_number) == len(found)
        return by_number

    kept = examples()
    marks = [(kept[number].label, kept[number].judged) for number in (0, 2, 5, 8, 18)]
    assert marks == [(NORMAL, False), (ANOMALOUS, True), (ANOMALOUS, True), (NORMAL, True), (UNKNOWN, False)]
    np.testing.assert_allclose(kept[2].values[:, 1], [each["pressure"] for each in readings("..R")[-WINDOW:]])

    age(live, bulk_windows)
    live.wait_until(lambda: not {18, 40} & examples().keys(), "windows without a verdict to go")
    judged = {2, 3, 4, 5, 8, 9}
    assert {number for number, each in examples().items() if each.judged} == judged

    live.stop()
    reset_stream(live.config, "pumps", replay=True)  # Kafka may no longer hold them
    assert examples().keys() == judged
    live.configure(f"[kafka]\nshards = 1\n{CONFIG}".replace('slot = "1s"', 'slot = "2s"'))
    assert examples() == {}

    run_label(live.config, None, "none", first["id"], dict.fromkeys(("key", "start", "end", "note")))
    assert [row.started_at for row in labels.read_spans(database, "pumps")] == [START + timedelta(seconds=8 * WINDOW)]
    database.close()
