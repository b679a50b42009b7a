"""A stream's feedback: its models in service, and the verdicts on its past alerts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from math import inf, log

from regimewatch.pipeline.training.models import LoadedModel
from regimewatch.schemas.messages import Reason

_LARGER, _SMALLER = 1.5, 4.0  # how far a deviation may differ from an earlier one and still be like it


@dataclass(frozen=True, slots=True)
class JudgedAlert:
    """An alert that has a verdict."""

    id: str
    started_at: datetime
    real: bool
    reasons: Sequence[Reason]


def _kind(reason: Reason) -> tuple[str, str | None, str, bool]:
    """What a reason says, but for its figures."""
    words = re.sub(r"[-+]?\d[\d,.]*(e[-+]?\d+)?(ms|[smhdw])?\b", "", reason.text)
    return reason.field, reason.value, words, reason.observed > reason.expected


def _size(reason: Reason) -> float:
    return abs(reason.observed - reason.expected)


def distance(reasons: Sequence[Reason], earlier: Sequence[Reason]) -> float:
    """How unlike an earlier alert these reasons are. It is finite only if they are closely alike."""
    if not reasons or not earlier or not {each.field for each in reasons[:2]} <= {each.field for each in earlier}:
        return inf
    top, kind = reasons[0], _kind(reasons[0])
    for old in earlier[:3]:
        if _kind(old) == kind:
            now, then = _size(top), _size(old)
            if then / _SMALLER <= now <= then * _LARGER:
                return abs(log(now / then)) if then else 0.0
    return inf


def is_within(reasons: Sequence[Reason], earlier: Sequence[Reason]) -> bool:
    """Whether these reasons move only what the earlier ones did, and by little more."""
    return bool(reasons) and all(
        any(
            (old.field, old.value) == (each.field, each.value) and _size(each) <= _size(old) * _LARGER
            for old in earlier
        )
        for each in reasons[:2]
    )


@dataclass(slots=True)
class Feedback:
    """What people have given a stream. Each member is replaced whole, which is safe while windows are scored."""

    models: Mapping[str, LoadedModel] = field(default_factory=dict)
    judged_alerts: Sequence[JudgedAlert] = ()

    def false_match(self, reasons: Sequence[Reason], own_id: str = "") -> JudgedAlert | None:
        """The alert marked false that these reasons are closely like, unless they are also like one marked real."""
        near = [(gap, each) for gap, each in self._distances(reasons) if gap < inf]
        if any(each.real for _, each in near):
            return None
        others = [(gap, each) for gap, each in near if each.id != own_id]
        return min(others, key=lambda pair: pair[0])[1] if others else None

    def _distances(self, reasons: Sequence[Reason]) -> Iterable[tuple[float, JudgedAlert]]:
        return ((distance(reasons, each.reasons), each) for each in self.judged_alerts)
