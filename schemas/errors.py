"""Errors that are the user's to fix, as opposed to bugs."""

from collections.abc import Iterable
from difflib import get_close_matches


class RegimewatchError(Exception):
    """Its message names the cause and the remedy, and is shown without a traceback.

    >>> try:
    ...     regimewatch.scan("nowhere.csv")
    ... except regimewatch.RegimewatchError as error:
    ...     print(type(error).__name__)
    InputError
    """


class ConfigError(RegimewatchError):
    """The configuration cannot be used.

    >>> regimewatch.Watcher(config | {"windw": "1m"})
    Traceback (most recent call last):
    regimewatch.schemas.errors.ConfigError: streams.data.windw: there is no such setting. Did you mean 'window'?
    """


class UsageError(RegimewatchError):
    """The command line is wrong."""


class InputError(RegimewatchError):
    """A file or a frame cannot be read as a whole.

    >>> regimewatch.scan(sample_readings().drop("time"))
    Traceback (most recent call last):
    regimewatch.schemas.errors.InputError: The frame has no field that reads as a time...
    """


class ModelError(RegimewatchError):
    """A model cannot be trained or used.

    >>> regimewatch.Watcher(config | {"detectors": {"shapelets": {"model": "lost.model"}}})
    Traceback (most recent call last):
    regimewatch.schemas.errors.ModelError: The model lost.model cannot be read...
    """


class DetectorError(RegimewatchError):
    """A detector from another package has failed, or does not follow the protocol.

    >>> from regimewatch.testing import check_detector
    >>> check_detector(dict)
    Traceback (most recent call last):
    regimewatch.schemas.errors.DetectorError: The detector 'dict' failed in its definition...
    """


class ServiceError(RegimewatchError):
    """Kafka or Postgres cannot be started or reached."""


class StateError(RegimewatchError):
    """Stored state cannot be used. Nothing has been overwritten.

    >>> regimewatch.Watcher.load(b"junk")
    Traceback (most recent call last):
    regimewatch.schemas.errors.StateError: This is not a watcher's dump...
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {each.casefold(): each for each in known}
    if near := get_close_matches(name.casefold(), names, n=1):
        return f"Did you mean {names[near[0]]!r}?"
    return f"Choose from: {', '.join(list(names.values())[:30])}." if names else ""


class NotFoundError(InputError):
    """An id, a key or an address names something that is not there."""
