"""Compiles the kernels that the readers and the default detectors use, and keeps them in the package.

The wheel's build and the image's run this. Run it again after upgrading numba, if first runs have become slow:

    python -m regimewatch.pipeline.precompile

numba compiles a kernel for the types that it is called with, so this takes generated data down each usual path.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numba
import numpy as np
import polars as pl

from regimewatch.pipeline.autoconfig.proposal import propose
from regimewatch.pipeline.autoconfig.sample import sample_file
from regimewatch.pipeline.backtest.backtest import Backtest
from regimewatch.pipeline.core import jit, kernel_store
from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.log import Entry
from regimewatch.pipeline.engine.logged import LoggedEngine, StoredKeys
from regimewatch.pipeline.engine.plan import Plan
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_KEYS = LoggedEngine.min_bulk_keys
_SECONDS = 3000
_STORY = np.array([0] * 9 + [1, 0, 0, 1, 2, 0])
"""Which mode each part of the time is in, so that regimes begin and return, and alerts open and end."""
_COMMON = {"time": "time", "key": "device"}


def main() -> None:
    target = kernel_store.folder()
    if target.exists():
        return
    shutil.rmtree(kernel_store.ROOT, ignore_errors=True)  # what is there suits other source, or another numba
    kernel_store.ROOT.mkdir()
    with tempfile.TemporaryDirectory(dir=kernel_store.ROOT) as name:
        scratch = Path(name)
        # numba reads these when it is imported, so they take new processes.
        os.environ.update(NUMBA_CPU_NAME=kernel_store.processor(), NUMBA_CPU_FEATURES="")
        with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
            parts = list(pool.map(_compile, (_events, _sensors), (scratch / "events", scratch / "sensors")))
        shutil.copytree(parts[1], parts[0], dirs_exist_ok=True)
        parts[0].rename(target)  # whole or not at all


def _compile(rehearse: Callable[[Path], None], folder: Path) -> Path:
    (kernels := folder / "kernels").mkdir(parents=True)
    os.environ["NUMBA_CACHE_DIR"] = str(folder)  # an empty one, since a kernel from a cache cannot be saved again
    numba.config.reload_config()  # type: ignore[no-untyped-call]
    rehearse(folder)
    for each in jit.KERNELS:
        kernel_store.save(each, kernels)
    return kernels


def _events(folder: Path) -> None:
    random = np.random.default_rng(0)
    frame, modes = _times(events_per_second=4)
    pages = random.integers(0, 6, len(modes)) + 4 * modes
    frame = frame.with_columns(
        page=pl.Series(pages).cast(str) + "-page",
        status=pl.Series(np.where(random.random(len(modes)) < 0.05 + 0.3 * modes, "error", "ok")),
    )
    # The readers are the same for both kinds of stream, and this one has less else to compile.
    numbers = frame.head(_SECONDS).with_columns(size=pl.Series(random.normal(size=_SECONDS)))
    for path in _in_each_format(numbers, folder):
        sample_file(path, None)
        for fields in ({"kind": "events", "attributes": ["page"]}, {"kind": "sensors", "channels": ["size"]}):
            list(read_file(path, convert(_COMMON | fields | {"window": "1m"}, Stream, "")))
    settings = {"kind": "events", "attributes": ["page", "status"], "window": "20s", "slot": "5s"}
    _run(frame, folder, settings | _COMMON, settings | {"time": "time"})


def _sensors(folder: Path) -> None:
    random = np.random.default_rng(0)
    frame, modes = _times(events_per_second=1)
    names = ["pressure", "flow", "litres", "vane"]
    readings = random.normal(10 * modes, 1, (len(names), len(modes))) + 50
    readings[2] = readings[2].cumsum()
    frame = frame.with_columns(*map(pl.Series, names, readings), batch=pl.col("time").str.head(len("2024-01-01T00:00")))
    plain = _COMMON | {"kind": "sensors", "channels": names[:2], "slot": "1s"}
    windows = plain | {"window": "20s"}
    kinds = {"channels": names, "counters": ["litres"], "angles": ["vane"], "missing": [-999.0]}
    _run(frame, folder, windows, windows | kinds, plain | {"cycle": "batch"})


def _times(events_per_second: int) -> tuple[pl.DataFrame, Integers]:
    """Each device's rows in time order, and the mode of each."""
    seconds = np.arange(_SECONDS).repeat(_KEYS * events_per_second)
    times = np.datetime_as_string(np.datetime64("2024-01-01", "s") + seconds, timezone="UTC")
    devices = "device-" + pl.Series(np.arange(len(seconds)) % _KEYS).cast(str)
    return pl.DataFrame({"time": times, "device": devices}), _STORY[seconds * len(_STORY) // _SECONDS]


def _in_each_format(frame: pl.DataFrame, folder: Path) -> list[Path]:
    paths = [folder / f"sample.{suffix}" for suffix in ("csv", "jsonl", "json", "parquet", "lp")]
    frame.write_csv(paths[0])
    frame.write_ndjson(paths[1])
    frame.write_json(paths[2])
    frame.with_columns(pl.col("time").str.to_datetime(time_zone="UTC")).write_parquet(paths[3])
    stamp = pl.col("time").str.to_datetime(time_zone="UTC").dt.epoch("ns")
    lines = frame.select(pl.format('sample,device={} page="{}",size={} {}', "device", "page", "size", stamp))
    paths[4].write_text("\n".join(lines.to_series()))
    return paths


def _run(frame: pl.DataFrame, folder: Path, *streams: Mapping[str, Any]) -> None:
    """As `init`, `scan` and a worker would."""
    frame.write_csv(path := folder / "stream.csv")
    propose(sample_file(path, None), path, "stream", {})
    for settings in streams:
        plan = Plan.of("stream", convert(dict(settings), Stream, ""))
        list(Backtest(plan).of_file(path))
        engine = LoggedEngine(plan, _EmptyStore(), 0)
        rows = Batch.concat([chunk.decoded.batch for chunk in read_file(path, plan.stream)])
        for part in np.array_split(np.arange(len(rows)), 2 * len(_STORY)):
            engine.add(rows.take(part))
            engine.process(engine.windower.close(engine.windower.clocks(), caught_up=True))
            for snapshot in engine.save().snapshots:
                engine.judge.install(snapshot.key, snapshot.state, packed=plan.has_bulk_path)


class _EmptyStore:
    """For an engine that starts with nothing, and forgets nothing."""

    def keys(self) -> StoredKeys:
        return StoredKeys(*[()] * len(StoredKeys._fields))

    def journal(self) -> Iterator[Batch]:
        return iter(())

    def states(self, keys: Sequence[str]) -> Mapping[str, bytes]:
        return {}

    def log(self, pages: Integers, members: Integers) -> list[Entry]:
        return []

    def settings(self, digest: str) -> dict[str, Any]:
        raise KeyError(digest)


if __name__ == "__main__":
    main()
