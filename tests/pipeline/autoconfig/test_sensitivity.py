import tomllib

import numpy as np

from regimewatch.console.init import guess_stream, run_init
from regimewatch.console.scan import run_scan
from regimewatch.pipeline.backtest import noise
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.formats.files.inputs import open_inputs
from regimewatch.pipeline.windows import ordering
from tests.pipeline.meters import METERS, backtest, during, meters
from tests.support import decode, plan_of, write_jsonl


def proposed(tmp_path, records):
    """By `init`. A scan with no configuration takes a shorter way, and must choose the same."""
    files = [write_jsonl(tmp_path / "meters.jsonl", records)]
    run_init(target := tmp_path / "regimewatch.toml", files, None, {}, force=True)
    text = target.read_text()
    sensitivity = tomllib.loads(text)["streams"]["meters"].get("sensitivity")
    with open_inputs(files) as data:
        assert guess_stream(data, None)[1].sensitivity == (sensitivity or 1)
    return sensitivity, " ".join(text.replace("#", "").split())


def blips(size):
    """Once on each meter, at a time of its own."""
    return meters(40, 1500, lambda n, t: size * during(t, 600 + 20 * n, 1))


def measured(records):
    plan = plan_of(METERS)
    run = Backtest(plan, noise_at=noise.neighbours_of(plan.stream))
    list(run.of_batches([decode(plan, records).batch]))
    return run.noise()


def test_each_figure_is_what_a_backtest_at_that_sensitivity_gives():
    records = blips(5.5)
    counts = {each: len(backtest(f"{METERS}sensitivity = {each}", records).incidents) for each in (0.1, 1, 10)}
    found = measured(records)
    assert (found.incidents, len(set(counts.values()))) == (counts, 3)
    assert found.per_week(1) == counts[1] * 7 * 1440 / 1470


def test_a_long_file_is_judged_by_its_start(monkeypatch):
    monkeypatch.setattr(noise, "MAX_ROWS", 1)
    monkeypatch.setattr(ordering, "_ROUND_ROWS", 4 * ordering.PIECE_ROWS)
    found = measured(blips(30))
    assert 0 < found.incidents[1] < 20
    assert "in the first 13 hours" in str(found)


def test_scan_says_it(tmp_path, capsys):
    run_scan(
        "meters",
        plan_of(METERS).stream,
        write_jsonl(tmp_path / "m.jsonl", meters(3, 1470, lambda _, t: 30 * during(t, 900, 9))),
    )
    output = capsys.readouterr().out
    assert "They make 1 incident" in output
    assert "Incidents a week: 7 at sensitivity = 1, against 7 at 0.1 and " in output


def test_a_large_fleet_gets_a_lower_sensitivity_however_short_the_sample(tmp_path):
    sensitivity, text = proposed(tmp_path, meters(1000, 12, name="d{}".format))
    assert sensitivity == 0.03
    assert "1,000 healthy keys about 233 alerts a week" in text


def test_plain_faults_are_no_reason_to_lower_it(tmp_path):
    sensitivity, text = proposed(tmp_path, blips(30))
    assert sensitivity is None
    assert "Incidents a week: " in text


def test_marginal_ones_are(tmp_path):
    sizes = np.random.default_rng(0).normal(0, 1, (55, 1500))
    records = meters(55, 1500, lambda n, t: np.where(during(t, 600 + 15 * n, 1), 600, 100 * sizes[n]))
    sensitivity, text = proposed(tmp_path, records)
    assert sensitivity is not None, text
    assert sensitivity < 1
    assert "At 1, the sample raises" in text
