"""What the demo prints. All of it fits one screen, so it shows the worst alerts and counts the rest."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date

from regimewatch.console.demo_context import Context
from regimewatch.console.summary import Calendar, count, table
from regimewatch.schemas.config import Config
from regimewatch.schemas.messages import Alert, RegimeShift

COLUMNS = 100
"""The width of the output, in characters."""
SHOWN_ALERTS = 12
"""Of the flights."""
SHOWN_WEATHER_ALERTS = 4
"""At most one for each channel."""
_HEADINGS = ("when", "what went wrong", "outcome", "on those days")


def report(config: Config, messages: Sequence[RegimeShift | Alert], context: Context) -> Iterator[str]:
    alerts = {message.id: message for message in messages if isinstance(message, Alert)}.values()
    flights = [alert for alert in alerts if alert.stream == "flights"]
    worst = sorted(flights, key=lambda alert: (-alert.score, alert.id))[:SHOWN_ALERTS]
    worst.sort(key=lambda alert: alert.started_at)
    calendar = Calendar(config.streams["flights"])
    yield f"The flights raised {count(len(flights), 'alert')}. The worst {len(worst)}, each at its worst moment:"
    yield ""
    yield from _fitted([_row(alert, calendar, context) for alert in worst])
    if len(flights) > len(worst):
        yield f"  and {len(flights) - len(worst):,} milder ones"
    yield ""
    yield "The detectors saw only the flights. The last column is from the calendar and the airports' weather:"
    yield "a storm is a day with half an inch or more of rain or melted snow."
    yield ""
    weather = [alert for alert in alerts if alert.stream == "weather"]
    yield f"The weather, watched as sensors, raised {count(len(weather), 'alert')}. The worst in each channel:"
    yield from _weather_lines(weather, Calendar(config.streams["weather"]))
    entries = [message for message in messages if isinstance(message, RegimeShift)]
    shifts = Counter(each.stream for each in entries if each.from_regime is not None and not each.merged)
    yield f"The flights also had {count(shifts['flights'], 'regime shift')}, and the weather {shifts['weather']:,}."


def _weather_lines(alerts: Sequence[Alert], calendar: Calendar) -> Iterator[str]:
    worst: dict[str, Alert] = {}
    for alert in sorted(alerts, key=lambda alert: (-alert.score, alert.id)):
        if alert.reasons:
            worst.setdefault(alert.reasons[0].field, alert)
    for alert in sorted(list(worst.values())[:SHOWN_WEATHER_ALERTS], key=lambda alert: (alert.started_at, alert.id)):
        day = date.fromisoformat(calendar.at(alert.started_at))
        line = f"{f'{day:%b} {day.day}':<8}{alert.key}  "
        yield f"  {line}{textwrap.shorten(alert.reasons[0].text, COLUMNS - 2 - len(line), placeholder=' ...')}"


def _row(alert: Alert, calendar: Calendar, context: Context) -> tuple[str, str, str, str]:
    first = date.fromisoformat(calendar.at(alert.started_at))
    last = date.fromisoformat(calendar.until(alert.ended_at or alert.raised_at))
    when = f"{first:%b} {first.day}"
    if last > first:
        when += f"-{last.day}" if last.month == first.month else f"-{last:%b} {last.day}"
    why = alert.reasons[0].text if alert.reasons else ""
    return when, why, alert.resolution or "open", context.of(first, last)


def _fitted(rows: Sequence[tuple[str, str, str, str]]) -> Iterator[str]:
    """The reasons get the room that the other columns leave."""
    widths = [max(map(len, column)) for column in zip(_HEADINGS, *rows, strict=True)]
    when_width, _, *other_widths = widths
    room = COLUMNS - 2 * len(widths) - when_width - sum(other_widths)
    cut = [(when, textwrap.shorten(why, room, placeholder=" ..."), *rest) for when, why, *rest in rows]
    return table([_HEADINGS, *cut])
