"""How shares and categories are put into words."""

from regimewatch.pipeline.tensors import MISSING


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
