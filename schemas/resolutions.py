"""How an alert ended, in words. Only `recovered` may read as good news."""

from regimewatch.schemas.messages import Resolution

OUTCOMES: dict[Resolution, str] = {
    "recovered": "recovered",
    "accepted": "accepted, not back to usual",
    "retired": "key retired",
    "reset": "model reset",
}


def resolved_as(resolution: Resolution | None) -> str:
    """Alerts that the first release resolved have no resolution, and nothing is claimed for them."""
    return f"resolved ({OUTCOMES[resolution]})" if resolution else "resolved"
