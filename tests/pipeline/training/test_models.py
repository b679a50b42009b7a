import numpy as np
import pytest

from regimewatch.pipeline.training.models import LoadedModel, Model, read_model_file
from regimewatch.schemas.errors import ModelError
from tests.pipeline.training.story import CONFIG, model_of
from tests.support import plan_of


def put_in_service(data, toml=CONFIG):
    plan = plan_of(toml)
    return LoadedModel.of(data, None, "The model", plan.stream, next(each for each in plan.specs if each.trained))


def test_a_model_is_named_by_its_content():
    data = model_of().encode()
    assert Model.decode(data, "").encode() == data
    assert put_in_service(data).version == put_in_service(data).version
    assert put_in_service(data).version != put_in_service(model_of(threshold=0.9).encode()).version


def test_any_truncation_or_flipped_bit_is_refused():
    data = model_of().encode()
    for size in [*range(40), *range(40, len(data), 199)]:
        with pytest.raises(ModelError, match=r"truncated or corrupt. Copy it again"):
            Model.decode(data[:size], "It")
    for at in range(20, len(data), 199):
        with pytest.raises(ModelError, match="truncated or corrupt"):
            Model.decode(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :], "It")


def test_other_files_are_told_apart(tmp_path):
    with pytest.raises(ModelError, match="not a Regimewatch model"):
        Model.decode(b"time,pressure,flow\n1,2,3\n", "It")
    with pytest.raises(ModelError, match=r"newer Regimewatch. Upgrade"):
        Model.decode(model_of().encode().replace(b"\n\x00\x01", b"\n\x00\x02", 1), "It")
    with pytest.raises(ModelError, match=r"cannot be read.*regimewatch train"):
        read_model_file(str(tmp_path / "absent"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"detector": "itime"}, "a model for itime"),
        ({"channels": ["flow", "pressure"]}, "Change `channels`"),
        ({"counters": ["flow"]}, "Change `counters`"),
        ({"angles": ["flow"]}, "Change `angles`"),
        ({"slot": 2_000_000}, "slots of 2s, and the stream has 1s"),
        ({"window": 60_000_000}, "windows of 1m, and the stream has windows of 20s"),
        ({"window": None}, "trained on cycles"),
        ({"weights": {}}, "does not hold the weights"),
        ({"weights": {"model": []}}, "does not hold the weights"),
    ],
)
def test_a_mismatch_names_its_remedy(changes, message):
    with pytest.raises(ModelError, match=message):
        put_in_service(model_of(**changes).encode())


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("lengths", lambda each: each + 100),
        ("channels", lambda each: each + 2),
        ("channels", lambda each: each[1:]),
        ("shapes", lambda each: each * np.nan),
    ],
)
def test_weights_that_a_kernel_would_read_beyond_are_refused(name, change):
    model = Model.decode(model_of().encode(), "")
    bank = model.weights["model"]["bank"]
    bank[name] = change(bank[name])
    with pytest.raises(ModelError, match="does not hold the weights"):
        put_in_service(model.encode())
