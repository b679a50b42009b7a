"""Errors that are the user's to fix, as opposed to bugs."""

from collections.abc import Iterable
from difflib import get_close_matches


class RegimewatchError(Exception):
    """Its message names the cause and the remedy, and is shown without a traceback."""


class ConfigError(RegimewatchError):
    """The configuration cannot be used."""


class UsageError(RegimewatchError):
    """The command line is wrong."""


class InputError(RegimewatchError):
    """A file cannot be read as a whole."""


class ModelError(RegimewatchError):
    """A model cannot be trained or used."""


class ServiceError(RegimewatchError):
    """Kafka or Postgres cannot be started or reached."""


class StateError(RegimewatchError):
    """Stored state cannot be used. Nothing has been overwritten."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {each.casefold(): each for each in known}
    if near := get_close_matches(name.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from: {', '.join(list(names.values())[:30])}." if names else ""
