"""The release's model files score as they did."""

import numpy as np
import pytest

from tests.support import of_type, scan
from tests.upgrade import snapshot, story


@pytest.mark.parametrize("detector", ["itime", "shapelets"])
def test_a_model_file_gives_the_scores_and_the_alert_that_it_gave(detector):
    config = story.model_config(detector, snapshot.FIXTURES / f"{detector}.model")
    then, now = snapshot.load("scans")[detector], scan(config, story.scored_records(), scores=True)

    def scores(messages):
        return [value for each in of_type(messages, "score") for value in [each["score"], *(each["slot_scores"] or [])]]

    def opened(messages):
        return [(each["started_at"], each["models"]) for each in of_type(messages, "alert", status="open")]

    # Another machine's exp and tanh may differ in their last bits.
    np.testing.assert_allclose(scores(now), scores(then), rtol=1e-3, atol=1e-4)
    assert opened(now) == opened(then) != []
