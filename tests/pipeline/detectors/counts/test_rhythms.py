"""The volume and the mix follow the hour and the weekday, and a healthy stream keeps to its budget."""

import numpy as np
import pytest

from tests.pipeline.detectors.counts.traffic import COUNTS_ALONE, Traffic

DAY, WEEK = 24, 168


def office(hours):
    return (hours % WEEK < 5 * DAY) & (hours % DAY >= 8.25) & (hours % DAY < 18)


@pytest.mark.parametrize("window", ["5m", "1h"])
@pytest.mark.parametrize("timezone", ["Europe/Paris", None])
def test_the_volume_and_the_mix_keep_their_hours_through_summer_time(window, timezone):
    traffic = Traffic(6 * WEEK, lambda hours: np.where(office(hours), 900, 90), window, timezone="Europe/Paris")
    traffic.columns["route"][~office(traffic.clock(traffic.hours)) & traffic.where(0, share=0.7)] = "backup"
    noon = 5 * WEEK + DAY + 11
    traffic.columns["route"][traffic.where(noon, noon + 2, 0.7)] = "backup"
    traffic.timezone = timezone
    alerts = traffic.alerts(COUNTS_ALONE, after=WEEK + DAY)
    assert [each.raised for each in alerts if each.subject == "backup"] == [pytest.approx(noon + 1, abs=1)]
    # With no time zone the whole day moves by an hour, and its edges may show.
    assert len(alerts) <= (1 if timezone else 3)


@pytest.mark.parametrize("window", ["5m", "1h", "1d"])
def test_holidays_alert_and_do_not_become_the_rule(window):
    holidays = [6 * WEEK, 7 * WEEK]

    def rate(hours):
        return np.where(office(hours) & ~np.isin(hours // DAY * DAY, holidays), 200, 4)

    alerts = Traffic(10 * WEEK, rate, window).alerts(COUNTS_ALONE, after=WEEK + DAY)
    assert [(each.raised - 1) // DAY * DAY for each in alerts] == holidays
    assert all(each.ended >= day + 16 for each, day in zip(alerts, holidays, strict=True))


@pytest.mark.parametrize(("period", "periods", "first_quiet"), [(DAY, 12, 2), (WEEK, 6, 2)])
def test_a_short_job_is_a_habit_at_its_own_time_only(period, periods, first_quiet):
    traffic, extra = Traffic(periods * period, 1500, "2m"), (periods - 1) * period + 13
    for start in (*(3.2 + np.arange(periods) * period), extra):
        traffic.columns["route"][traffic.where(start, start + 0.15, 0.5)] = "backup"
        traffic.repeat(6, start, start + 0.15, route="backup")
    (alert,) = traffic.alerts(COUNTS_ALONE, after=first_quiet * period - period / 2)
    assert (alert.subject, alert.raised) == ("backup", pytest.approx(extra, abs=0.1))


def test_a_job_that_runs_on_is_news_again():
    traffic = Traffic(6 * DAY, 3000)
    for day in range(6):
        traffic.fail(day * DAY + 3, day * DAY + (3.15 if day < 5 else 5), 0.6)
    (alert,) = traffic.alerts(COUNTS_ALONE, after=DAY)
    assert 5 * DAY + 3.15 < alert.raised < 5 * DAY + 3.6


@pytest.mark.parametrize("window", ["5m", "1h", "1d"])
def test_steady_growth_with_a_daily_swing_is_quiet(window):
    def rate(hours):
        return 200 * 1.01 ** (hours / DAY) * (1 + 0.5 * np.sin(2 * np.pi * hours / DAY))

    assert Traffic(10 * WEEK, rate, window).alerts(COUNTS_ALONE, after=2 * DAY) == []


@pytest.mark.parametrize(("window", "an_hour"), [("1m", 180), ("10m", 600), ("1d", 600)])
def test_two_healthy_months_keep_to_the_budget(window, an_hour):
    assert len(Traffic(60 * DAY, an_hour, window).alerts(COUNTS_ALONE)) <= 2
