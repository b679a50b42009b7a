"""The one budget of false alerts that a key's detectors share."""

from regimewatch.schemas.durations import DAY

FALSE_ALERT_INTERVAL = 30 * DAY
"""Microseconds in which a healthy key may raise one alert, at a `sensitivity` of 1."""


def false_alarms(window: int, sensitivity: float) -> float:
    """The share of a healthy key's windows that may raise an alert."""
    return sensitivity * window / FALSE_ALERT_INTERVAL
