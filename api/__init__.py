"""Regime shifts and anomaly alerts for streams of events and sensor readings.

`scan` is a backtest on a frame or a file, `Watcher` is the same engine fed by your own code, and `attach` runs the
Kafka pipeline in your Faust app. What a user can mend is raised as a `RegimewatchError`. Nothing here prints, exits or
sets up logging: warnings go to the logger "regimewatch".

>>> import regimewatch
>>> from regimewatch.testing import sample_readings
>>> regimewatch.scan(sample_readings()).alerts["key"].to_list()
['pump-2']
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from regimewatch._attach import Subscriptions, attach
    from regimewatch._scan import ScanResult, scan
    from regimewatch._watcher import Watcher
    from regimewatch.schemas.errors import (
        ConfigError,
        DetectorError,
        InputError,
        ModelError,
        RegimewatchError,
        StateError,
    )

__all__ = [
    "ConfigError",
    "DetectorError",
    "InputError",
    "ModelError",
    "RegimewatchError",
    "ScanResult",
    "StateError",
    "Subscriptions",
    "Watcher",
    "attach",
    "scan",
]

# numba, polars and Faust take seconds to import, so each name is imported when it is first used.
_MODULES = {
    "Subscriptions": "_attach",
    "attach": "_attach",
    "ScanResult": "_scan",
    "scan": "_scan",
    "Watcher": "_watcher",
}

# Without a handler, Python would print our warnings.
logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # or a type checker would accept every misspelt name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'schemas.errors')}"), name)


def __dir__() -> list[str]:
    return __all__
