"""The settings of a stream of events."""

import re

import numpy as np

from regimewatch.pipeline.autoconfig import timing
from regimewatch.pipeline.autoconfig.fields import Profile
from regimewatch.pipeline.autoconfig.keys import Key, key_setting
from regimewatch.pipeline.autoconfig.settings import Setting
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.schemas.durations import spell

_MAX_ATTRIBUTES = 8
"""Of the categorical fields, this many with the fewest values are proposed."""
_MAX_BINNED = 2
_COST = re.compile(r"duration|latency|elapsed|taken|(request|response|upstream)\w?time|(^|[_.])ms$|bytes|size", re.I)
"""What an event cost. A change in that is an incident, where other numbers may only describe the event."""
_BIN_QUANTILES = (0.5, 0.9, 0.99)
_ROUND_FACTORS = np.array([1, 2, 5, 10])


def for_events(
    times: Integers, categories: list[Profile], numbers: list[Profile], key: Key, *, whole: bool
) -> tuple[list[Setting], set[str]]:
    """The settings from `kind` on, and the fields that they use."""
    fewest = sorted(categories, key=lambda each: each.distinct)[:_MAX_ATTRIBUTES]
    chosen = [each for each in categories if each in fewest]
    costs = [each for each in numbers if not chosen or (_COST.search(each.name) and each.distinct > 1)]
    bins = {each.name: _edges(each) for each in costs[: _MAX_BINNED if chosen else _MAX_ATTRIBUTES]}
    for each in numbers:
        each.why = 'it is a number; `bins` could make an attribute of it, or a stream of kind "sensors" watch it'
    for each in categories:
        each.why = f"{_MAX_ATTRIBUTES} other fields have fewer values"

    keys = key.codes(len(times))
    own = times[keys == keys[np.argsort(np.bincount(keys)[keys], kind="stable")[len(keys) // 2]]]  # of a typical key
    window, slot = timing.for_events(own, whole)
    names = [*(each.name for each in chosen), *bins]
    counts = ", ".join(f"{each.name} ({each.distinct:,})" for each in chosen)
    each_has = len(own) / timing.span_of(own) * window
    settings = [
        Setting("kind", "events", "Records come at irregular times, and their categories say what happened."),
        key_setting(key, len(times)),
        Setting("attributes", names, counts and f"The categorical fields, with their numbers of values: {counts}."),
        *([Setting("bins", bins, "These numbers become categories, cut at these edges.")] if bins else []),
        Setting("window", spell(window), f"About {each_has:,.0f} events each. Alerts begin after 30 windows."),
        Setting("slot", spell(slot), "The step at which the mix of events may vary within a window."),
    ]
    return settings, {*names, *(each.name for each in key.fields)}


def _edges(field: Profile) -> list[float]:
    """Round numbers near the median and in the upper tail."""
    edges = set()
    for quantile in np.nanquantile(field.numbers[field.codes], _BIN_QUANTILES).tolist():
        near = _ROUND_FACTORS * 10 ** np.floor(np.log10(abs(quantile) or 1))
        edge = float(f"{np.sign(quantile or 1) * near[np.abs(near - abs(quantile)).argmin()]:.1g}")
        edges.add(int(edge) if 1 <= abs(edge) < 2**53 else edge)
    return sorted(edges)
