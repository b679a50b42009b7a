"""Converts the state that earlier releases wrote."""

from regimewatch.pipeline.detectors.protocol import State

NORMAL_WINDOWS_IN_VERSION_1 = 6
"""Windows after which a regime counted as normal. If none had so many, the one with the lowest number did."""


def library_from_version_1(library: State, window_length: int) -> State:
    """Every regime keeps its number, and is normal if and only if it was."""
    regimes = [_regime(regime, window_length) for regime in library["regimes"]]
    if regimes and not any(regime["is_normal"] for regime in regimes):
        min(regimes, key=lambda regime: regime["number"])["is_normal"] = True
    challenger = library.get("challenger")
    return library | {
        "regimes": regimes,
        "stored": library["founded"],
        "told": regimes[-1]["number"] if regimes else 0,
        "entry": [0, 0],
        "first_start": None,
        "last_end": None,
        "challenger": challenger and _regime(challenger, 0) | {"is_normal": False},
        "pull": None,
        "recent_numbers": 0.0,
    }


def _regime(regime: State, window_length: int) -> State:
    return regime | {
        "serial": regime["number"],
        "family": regime["number"],
        "is_normal": regime["windows"] >= NORMAL_WINDOWS_IN_VERSION_1,
        "held": regime["windows"] * window_length,
    }
