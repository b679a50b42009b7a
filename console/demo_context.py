"""What else is known of the demo's days: the airports' weather, and a few dates. No detector of flights sees it."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from pathlib import Path

KNOWN_DATES = {
    date(2013, 2, 8): "the February blizzard",
    date(2013, 7, 4): "Independence Day",
    date(2013, 11, 28): "Thanksgiving",
    date(2013, 12, 25): "Christmas",
}
STORM_INCHES = 0.5
"""Of rain or melted snow in a day at one airport. About one day in ten has so much."""
FREEZING_FAHRENHEIT = 32
FOG_MILES = 1
"""An hour with less visibility than this counts as fog."""
MIN_FOG_HOURS = 3
"""A day needs this many to be reported."""
GALE_MPH = 39
"""Force 8 on the Beaufort scale."""
_READINGS = ("precip", "temp", "visib", "wind_gust")


@dataclass(slots=True)
class _Day:
    """At one airport."""

    inches: float = 0.0
    frozen_inches: float = 0.0
    fog_hours: int = 0
    gust_mph: float = 0.0


class Context:
    """Says what was unusual about some days, to set beside the flights' alerts."""

    def __init__(self, weather: Path) -> None:
        self._days = defaultdict[tuple[date, str], _Day](_Day)
        with weather.open(newline="") as file:
            for row in csv.DictReader(file):
                reading = {name: float(row[name].replace("NA", "nan") or "nan") for name in _READINGS}
                day = self._days[date(int(row["year"]), int(row["month"]), int(row["day"])), row["origin"]]
                day.inches += reading["precip"]
                day.frozen_inches += reading["precip"] * (reading["temp"] <= FREEZING_FAHRENHEIT)
                day.fog_hours += reading["visib"] < FOG_MILES
                day.gust_mph = max(day.gust_mph, reading["wind_gust"])

    def of(self, first: date, last: date) -> str:
        """A known date among those days, or else their worst weather at any airport. Empty if nothing stands out."""
        if known := [name for when, name in KNOWN_DATES.items() if first <= when <= last]:
            return known[0]
        days = [day for (when, _), day in self._days.items() if first <= when <= last] or [_Day()]
        wettest = max(days, key=lambda day: day.inches)
        if wettest.inches >= STORM_INCHES:
            return f"{'winter storm' if wettest.frozen_inches else 'storm'}, {wettest.inches:.1f} in"
        if (hours := max(day.fog_hours for day in days)) >= MIN_FOG_HOURS:
            return f"poor visibility, {hours} h"
        if (gust := max(day.gust_mph for day in days)) >= GALE_MPH:
            return f"gusts of {gust:.0f} mph"
        return ""
