"""The one budget of false alerts that a key's detectors share."""

from regimewatch.schemas.durations import DAY

MONTH = 30 * DAY
"""At a `sensitivity` of 1, a healthy key may raise one alert in so long."""


def false_alarms(window: int, sensitivity: float) -> float:
    """The share of a healthy key's windows that may raise an alert."""
    return sensitivity * window / MONTH
