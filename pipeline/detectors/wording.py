"""How figures, shares and categories are put into words."""

from regimewatch.pipeline.tensors import MISSING

NO_READINGS = "no readings"
"""How a reason begins whose figures are the time for which a channel has been missing, and not its values."""


def percent(share: float) -> str:
    """A share as a percentage, with a decimal only where it would otherwise round to 0% or 100%."""
    if 0 < share < 0.0005:
        return "under 0.1%"
    needs_decimal = 0 < share < 0.0095 or 0.995 <= share < 0.9995
    return f"{share:.1%}" if needs_decimal else f"{share:.0%}"


def phrase(field: str, name: str | None) -> str:
    """A category such as "status=error". A `name` of None stands for the values that are not tracked."""
    if name is None:
        return f"{field} with a new or rare value"
    return f"{field} missing" if name == MISSING else f"{field}={name}"


def figures(observed: float, expected: float) -> tuple[str, str]:
    """Both, with enough digits to show how they differ."""
    size = max(abs(observed), abs(expected))
    digits = 4
    while digits < 15 and (0 < abs(observed - expected) < size * 10 ** (2 - digits) or 10**digits <= size < 1e9):
        digits += 1
    # What is left of rounding, beside the other figure, is zero.
    got, usual = (figure if abs(figure) > size * 10**-digits else 0 for figure in (observed, expected))
    return f"{got:,.{digits}g}", f"{usual:,.{digits}g}"
