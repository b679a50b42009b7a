"""MFAD carries on from the release's state, which has no steps."""

import pytest

from regimewatch.pipeline.core import state
from tests.upgrade import snapshot
from tests.upgrade.mfad_story import AGES, detector, windows


@pytest.mark.parametrize("age", AGES)
def test_it_scores_as_before_and_comes_to_see_steps(age):
    packed, score = snapshot.load("mfad")[age]
    mfad = detector()
    mfad.load(state.unpack(packed, 1, ""), 1)
    assert mfad.update(windows(age, age + 1)).scores[0] == pytest.approx(score, abs=1e-6)
    assert not mfad.update(windows(age + 1, 120)).notable.any()
    assert "steeply" in mfad.update(windows(120, 121, glitch=4)).explain(0)[0].text
