"""The earlier alerts or incidents that are like one."""

from collections.abc import Sequence
from math import inf

from regimewatch.console.web.answers import Episode, IncidentState, Similar
from regimewatch.pipeline.feedback.verdicts import distance
from regimewatch.pipeline.fleet.subjects import subject_of
from regimewatch.schemas.messages import Reason

SIMILAR_CANDIDATES = 500
"""The latest, among which similar ones are sought."""
_MAX_SIMILAR = 8


def _reasons(alert: Episode | IncidentState) -> list[Reason]:
    return [Reason(each.field, each.value, each.observed or 0, each.expected or 0, each.text) for each in alert.reasons]


def similar(alert: Episode, earlier: Sequence[Episode]) -> list[Similar]:
    """Those closely alike first, then those where the same thing moved the same way."""
    if not (own := _reasons(alert)):
        return []
    top = own[0]
    found = []
    for other in earlier:
        if any(each.field == top.field and each.value == top.value for each in other.reasons[:3]):
            reasons = _reasons(other)
            gap = distance(own, reasons)
            cause = (top.field, top.value, top.observed > top.expected)
            if gap < inf or cause == (reasons[0].field, reasons[0].value, reasons[0].observed > reasons[0].expected):
                found.append((gap, other))

    def rank(match: tuple[float, Episode]) -> tuple[bool, bool, float]:
        gap, other = match
        return gap == inf, other.key != alert.key, gap

    found.sort(key=rank)
    return [Similar(alert=other, close=gap < inf) for gap, other in found[:_MAX_SIMILAR]]


def similar_incidents(incident: IncidentState, earlier: Sequence[IncidentState]) -> list[IncidentState]:
    """Those with the same first reason: first the ones that share a key with it, and otherwise in their order."""
    own, keys = list(map(subject_of, _reasons(incident)[:1])), set(incident.keys)
    alike = [each for each in earlier if list(map(subject_of, _reasons(each)[:1])) == own]
    return sorted(alike, key=lambda each: keys.isdisjoint(each.keys))[:_MAX_SIMILAR]
