import msgspec
import pytest

from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.feedback.verdicts import Feedback, JudgedAlert
from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.schemas.messages import Alert, Reason
from tests.pipeline.training.story import CONFIG, model_of, readings
from tests.support import START, decode, plan_of

STORY = "." * 60 + ("ffff" + "." * 12 + "RRRR" + "." * 12) * 2


def spike(size, field="flow", word="spike"):
    return Reason(field, None, 40 + size, 40, f"{word}: {field} reached {40 + size:,}, usually 40")


def feedback(*verdicts):
    return Feedback(judged_alerts=[JudgedAlert(name, START, real, [reason]) for name, real, reason in verdicts])


@pytest.mark.parametrize(
    ("reasons", "is_like"),
    [
        ([spike(1000)], True),
        ([spike(1400)], True),
        ([spike(300)], True),
        ([spike(1600)], False),
        ([spike(200)], False),
        ([spike(-1000)], False),
        ([spike(1000, "heat")], False),
        ([spike(1000, word="high level")], False),
        ([spike(1000), spike(5, "heat")], False),
        ([], False),
    ],
)
def test_what_is_closely_like(reasons, is_like):
    assert bool(feedback(("a", False, spike(1000))).false_match(reasons)) == is_like


def test_a_time_in_a_reason_is_only_a_figure():
    early, late = (Reason("flow", "shapelet 2", 1, 3, f"flow matches from {at}") for at in ("0s to 45s", "1m to 105s"))
    assert feedback(("a", False, early)).false_match([late])


def test_the_nearest_is_named_and_a_real_one_forbids_it():
    false = ("a", False, spike(10)), ("b", False, spike(13))
    assert feedback(*false).false_match([spike(12)]).id == "b"
    assert feedback(*false).false_match([spike(12)], "b").id == "a"
    assert feedback(*false, ("c", True, spike(20))).false_match([spike(12)]) is None
    assert feedback(*false, ("c", True, spike(12))).false_match([spike(12)], "c") is None


def alerts(judged_alerts=(), model=None, status="open"):
    plan = plan_of(CONFIG)
    plan.feedback.judged_alerts = judged_alerts
    if model:
        plan.feedback.models = {"shapelets": LoadedModel.of(model.encode(), "7", "", plan.stream, plan.specs[0])}
    else:
        plan.specs.pop(0)
    runs = Backtest(plan).of_batches([decode(plan, readings(STORY)).batch])
    return [each for run in runs for each in run.messages if isinstance(each, Alert) and each.status == status]


def test_a_repeat_is_lowered_without_a_model_and_silenced_with_one():
    flush = alerts(status="resolved")[0]
    verdicts = [JudgedAlert(flush.id, flush.started_at, False, flush.reasons)]
    before, after = alerts(), alerts(verdicts)
    assert [each.severity == "info" for each in after] == [False, False, True, False]
    assert after[2].reasons[-1].value == flush.id
    assert msgspec.structs.replace(after[2], severity=before[2].severity, reasons=after[2].reasons[:-1]) == before[2]

    assert len(alerts(model=model_of())) == 4  # a model alone silences nobody
    for status in ("open", "resolved"):
        taught = alerts(verdicts, model_of(), status)
        assert [(each.id, each.models) for each in taught] == [(each.id, {"shapelets": "7"}) for each in before[1::2]]
