"""Faults in plain words."""

from collections.abc import Sequence

from regimewatch.pipeline.detectors.signal.views import DAILY, JUMP, PARTNER, ROUGHNESS, WEEKLY
from regimewatch.schemas.messages import Reason


def reason(fault: Sequence[float], names: Sequence[str]) -> Reason:
    """`fault` is a row that `judge` filled."""
    _, column, view, observed, expected, reading, sustained, other = fault
    name, rose = names[int(column)], observed > expected
    got, usual = _figures(observed, expected)
    verb = "averaged" if sustained else "reached" if rose else "fell to"
    if view == ROUGHNESS and not observed:
        text = f"flat line: {name} is stuck at {reading:.6g}, and usually moves by {usual} between readings"
    elif view == ROUGHNESS:
        text = f"{'noisier' if rose else 'quieter'}: {name} moves by {got} between readings, usually {usual}"
    elif view in (DAILY, WEEKLY):
        text = f"off rhythm: {name} {verb} {got}, usually {usual} at this time of {'day' if view == DAILY else 'week'}"
    elif view == JUMP:
        text = f"jump: {name} {verb} {got}, where the reading before suggested {usual}"
    elif view == PARTNER:
        text = f"broken correlation: {name} {verb} {got}, where {names[int(other)]} suggested {usual}"
    else:
        kind = ("high level" if rose else "low level") if sustained else "spike" if rose else "dip"
        text = f"{kind}: {name} {verb} {got}, usually {usual}"
    return Reason(name, None, observed, expected, text)


def _figures(observed: float, expected: float) -> tuple[str, str]:
    """Both, with enough digits to show how they differ."""
    size, digits = max(abs(observed), abs(expected)), 4
    while digits < 15 and (0 < abs(observed - expected) < size * 10 ** (2 - digits) or 10**digits <= size < 1e9):
        digits += 1
    return f"{observed:,.{digits}g}", f"{expected:,.{digits}g}"
