"""What an alert is about, in a form that is the same on any key."""

from regimewatch.pipeline.alerts.silence import SILENCE
from regimewatch.pipeline.detectors.wording import NO_READINGS
from regimewatch.schemas.messages import Alert, Reason
from regimewatch.schemas.streams import VOLUME_FIELD

TELLING_REASONS = 3
"""An alert's first reasons, which say what it is about. Later ones are side effects."""
_JOINER = " & "


def subjects_of(alert: Alert) -> list[str]:
    """The most telling first. An alert without reasons is about its detectors."""
    reasons = [reason for reason in alert.reasons if reason.field != "verdict"][:TELLING_REASONS]
    parts = [part for reason in reasons for part in _parts(reason)]
    return list(dict.fromkeys(parts)) or [" ".join(alert.detectors)]


def subject_of(reason: Reason) -> str:
    """A field, perhaps a value, and the way that it moved."""
    return _JOINER.join(_parts(reason))


def _parts(reason: Reason) -> list[str]:
    """A slice such as `route=pay & status=error` has two, since another key may name only one of them."""
    if reason.field == SILENCE and reason.text.startswith(SILENCE):
        return [f"{VOLUME_FIELD} down"]
    way = "missing" if reason.text.startswith(NO_READINGS) else "up" if reason.observed > reason.expected else "down"
    if reason.value is None:
        return [f"{reason.field} {way}"]
    fields, values = reason.field.split(_JOINER), reason.value.split(_JOINER)
    pairs = zip(fields, values, strict=True) if len(fields) == len(values) else [(reason.field, reason.value)]
    return [f"{field}={value} {way}" for field, value in pairs]
