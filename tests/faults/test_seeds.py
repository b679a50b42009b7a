import pytest

from tests.faults.acts import OPENINGS, QUICK, SLOW
from tests.faults.scenarios import GROUP, scenario
from tests.faults.suite import play

FIRST = [scenario(seed) for seed in range(GROUP)]


def test_the_first_seeds_play_every_act():
    assert {act for each in FIRST for act in (each.opening, *each.before, *each.after)} == {*OPENINGS, *SLOW, *QUICK}
    assert {service for service, _ in FIRST[0].outages} == {"kafka", "postgres"}
    assert {each.kind for each in FIRST} == {"events", "sensors"}


@pytest.mark.integration
def test_output_equals_scan_under_faults(local_services, tmp_path):
    outcomes = play(FIRST, local_services, tmp_path)
    failures = [f"{outcome.scenario}\n{outcome.failure}" for outcome in outcomes if outcome.failure]
    assert not failures, "\n\n".join(failures)
