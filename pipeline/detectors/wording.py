"""How shares and categories are put into words."""

from regimewatch.pipeline.tensors import MISSING


def percent(share: float) -> str:
    if 0 < share < 0.0005:
        return "under 0.1%"
    return f"{share:.1%}" if 0 < share < 0.0095 or 0.995 <= share < 0.9995 else f"{share:.0%}"


def phrase(field: str, name: str | None) -> str:
    if name is None:
        return f"{field} with a new or rare value"
    return f"{field} missing" if name == MISSING else f"{field}={name}"
