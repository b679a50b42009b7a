"""SenML (RFC 8428) in JSON."""

from collections.abc import Iterator
from typing import Any

from regimewatch.pipeline.formats.limits import UnusableError

VALUES = ("v", "vs", "vb", "s")
"""Opaque data, "vd", is neither a reading nor a category, and is passed over."""

_BASES: dict[str, Any] = {"bn": str, "bt": (int, float), "bu": str, "bv": (int, float), "bs": (int, float), "bver": int}
_OWN: dict[str, Any] = {"n": str, "u": str, "t": (int, float), "v": (int, float), "s": (int, float), "ut": (int, float)}
_LABELS = {*_BASES, *_OWN, *VALUES, "vd"}
_MIN_ABSOLUTE_SECONDS = 2**28
"""In RFC 8428, a smaller time is relative to now."""
_MAX_VERSION = 10
"""The version of SenML that RFC 8428 defines."""


def is_pack(document: Any) -> bool:
    if not isinstance(document, list) or not document or not isinstance(first := document[0], dict):
        return False
    named = isinstance(first.get("bn", first.get("n")), str) or "bt" in first
    return named and len(first.keys() - _LABELS) <= 1 < len(first) + ("bn" in first or "bt" in first)


def resolve(pack: list[Any], now: float | None) -> Iterator[dict[str, Any] | UnusableError]:
    """Section 4.6, in the pack's order. `now` is in seconds. The base name stays under "bn", to name the device."""
    base: dict[str, Any] = {}
    for record in pack:
        if not isinstance(record, dict):
            yield UnusableError("bad_senml", "a SenML record must be an object")
            continue
        wrong = [
            label for label, kind in (_BASES | _OWN).items() if label in record and not isinstance(record[label], kind)
        ]
        base |= {label: record[label] for label in _BASES if label in record}
        if any(label in _BASES for label in wrong) or base.get("bver", 0) > _MAX_VERSION:
            yield UnusableError("bad_senml", "a base field has the wrong type, or the version is above 10")
            return  # every later record depends on it
        if wrong := wrong + [label for label in record if label.endswith("_")]:
            yield UnusableError("bad_senml", f"the field {wrong[0]!r:.40} has the wrong type, or must be understood")
        elif any(label in record for label in VALUES):
            try:
                yield _resolved(record, base, now)
            except OverflowError:
                yield UnusableError("bad_senml", "a number is too large")


def _resolved(record: dict[str, Any], base: dict[str, Any], now: float | None) -> dict[str, Any]:
    resolved = {label: record[label] for label in (*VALUES, "ut") if label in record}
    resolved |= {"bn": base.get("bn", ""), "n": base.get("bn", "") + record.get("n", "")}
    if unit := record.get("u", base.get("bu")):
        resolved["u"] = unit
    for label in ("v", "s"):
        if label in record:
            resolved[label] += base.get(f"b{label}", 0)
    time = base.get("bt", 0) + record.get("t", 0)
    return resolved | {"t": time if time >= _MIN_ABSOLUTE_SECONDS else None if now is None else now + time}
