"""The kernel against plain arithmetic, and its state under odd input."""

from collections import Counter
from itertools import combinations

import msgspec
import numpy as np
import pytest
from scipy import stats

from benchmarks.events.generators import cut
from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.detectors.counts.evidence import deviance
from regimewatch.pipeline.detectors.counts.model import Model
from regimewatch.pipeline.detectors.counts.tables import NONE
from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.schemas.durations import MINUTE
from regimewatch.schemas.messages import Alert
from tests.pipeline.detectors.counts.traffic import COUNTS_ALONE, Traffic

SMALL_TABLES = f"{COUNTS_ALONE}\nmax_values = 24\nmax_pairs = 40"


@kernel
def compiled_deviance(count, expected):
    return deviance(count, expected)


@pytest.mark.parametrize(("count", "mean"), [(0, 7), (40, 9), (900, 1000), (3, 30)])
def test_deviance_is_twice_a_log_likelihood_ratio(count, mean):
    ratio = stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, mean)
    assert compiled_deviance(float(count), float(mean)) == pytest.approx(2 * ratio)


def with_clients(traffic, clients):
    traffic.columns["client"] = (traffic.random.zipf(1.3, len(traffic.hours)) % clients).astype(str)
    return traffic


@pytest.mark.parametrize(("max_values", "max_pairs"), [(512, 1024), (20, 30)])
def test_counts_are_those_of_a_plain_counter(max_values, max_pairs):
    windows = with_clients(Traffic(1, 20_000), 50).windows()
    model, checked = Model(Context("s", "", ("a",) * 4, 1, MINUTE), 4, 1.5, max_values, max_pairs), 0
    for number, window in enumerate(windows):
        model.update(cut(windows, number, number + 1), 1, np.zeros(1, np.bool_))
        plain = Counter()
        for codes, count in zip(window.codes, window.counts, strict=True):
            items = [(field, windows.values[field][code]) for field, code in enumerate(codes)]
            plain.update(dict.fromkeys([*items, *combinations(items, 2)], count))
        values = model.values[: model.key["values"][0]]
        names = [(each["field"], model.texts.get(each["name"])) for each in values]
        counted = dict(zip(names[5:], values["count"][5:], strict=True))
        for pair in model.pairs[: model.key["pairs"][0]]:
            if pair["first"] != NONE:
                counted[names[pair["first"]], names[pair["second"]]] = pair["count"]
        assert values[0]["count"] == window.counts.sum()
        assert counted == {item: plain[item] for item in counted}
        assert max_values < 512 or set(plain) <= set(counted)
        checked += len(counted)
    assert checked >= len(windows) * (20 + 25)


def test_sums_are_those_of_a_plain_loop():
    windows = Traffic(2, 3000).windows()
    model = Model(Context("s", "", ("a",), 1, MINUTE), 0, 1.3)
    model.update(windows, len(windows), np.zeros(len(windows), np.bool_))
    ages = np.arange(len(windows) - 2)[::-1]  # the first two windows have no forecast to be summed against
    plain = [windows.totals()[2:] @ decay**ages for decay in model.settings["decay"][0]]
    np.testing.assert_allclose(model.values[0]["events"], plain, rtol=1e-5)


@pytest.mark.parametrize("settings", ["", f'accept_after = "3h"\n{SMALL_TABLES}'], ids=["default", "small tables"])
def test_runs_and_restarts_change_nothing(settings):
    traffic = with_clients(Traffic(80, lambda hours: 900.0 * (hours % 24 > 3), "5m"), 3000)
    traffic.fail(30, 40, 0.4).repeat(0, 33, 35, route="search").repeat(9, 55, 56).fail(60, 61, 0.5).repeat(0, 70, 72)
    traffic.columns["client"][traffic.where(64, 65, 0.6)] = "intruder"

    def outcome(results):
        scores = {name: [] for name in ("rate", "slices")}
        for run in results.scores:
            scores.get(run.detector, []).extend(np.nan_to_num(run.scores, nan=-1).tolist())
        return msgspec.json.encode([each for each in results.messages if isinstance(each, Alert)]), scores

    whole = outcome(traffic.run(settings))
    assert whole[0].count(b'"open"') >= 5
    assert outcome(traffic.run(settings, restarts=300)) == whole


def test_a_million_distinct_values_cost_bounded_state_and_hide_nothing():
    traffic = Traffic(5, 200_000).fail(4, 4.5, 0.2)
    traffic.columns["request"] = np.arange(len(traffic.hours)).astype(str)
    assert [each.subject for each in traffic.alerts(COUNTS_ALONE)] == ["error"]
    assert len(traffic.monitor.dump()) < 400_000


def test_ten_attributes_are_quiet_and_hide_nothing():
    traffic = Traffic(8, 12_000).repeat(0, 6, 7, route="cart")
    for number in range(7):
        traffic.columns[f"a{number}"] = traffic.random.integers(0, 3 + 6 * number, len(traffic.hours)).astype(str)
    assert [each.subject for each in traffic.alerts(COUNTS_ALONE)] == ["cart"]
    assert all(np.isfinite(run.scores[30:]).all() for run in traffic.run(COUNTS_ALONE).scores)


@pytest.mark.parametrize("seed", range(3))
def test_a_common_pair_that_had_found_no_row_is_no_news(seed):
    traffic = Traffic(1.5, 600_000, seed=seed)
    traffic.columns = {name: traffic.random.integers(0, 20, len(traffic.hours)).astype("U2") for name in "abc"}
    traffic.columns["c"][traffic.where(1.2, 1.3, 0.5, a="3")] = "5"
    assert [each.raised for each in traffic.alerts(COUNTS_ALONE)] == [pytest.approx(1.25, abs=0.05)]
