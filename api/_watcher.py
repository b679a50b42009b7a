"""The engine in the caller's own process."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import msgspec
import numpy as np
from threadpoolctl import ThreadpoolController

from regimewatch._settings import ConfigLike, one_stream
from regimewatch.pipeline.backtest.whole_stream import peer_queue, take_results
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import FILTERED, Batch, Reject
from regimewatch.pipeline.engine.engine import Engine
from regimewatch.pipeline.engine.plan import Plan, shape_change
from regimewatch.pipeline.formats.files.frames import Frame, plain_value
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.formats.records.columns import Decoded
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.windows.windower import Closed
from regimewatch.schemas import config as configuration
from regimewatch.schemas.errors import ConfigError, InputError, StateError
from regimewatch.schemas.messages import Message

log = logging.getLogger("regimewatch")

_DUMP_VERSION = 1
_MAGIC = b"Regimewatch watcher\n"


class _Dump(msgspec.Struct):
    config: dict[str, Any]
    shape: dict[str, Any]
    scores: bool
    records: int
    rejected: dict[str, int]
    marks: dict[str, tuple[int, int]]
    checkpoints: dict[str, bytes]
    open_rows: Any
    peers: Any


class Watcher:
    """Watches one stream in your own process, with no Kafka and no Postgres.

    Feed it records in about their time order. A window closes when its key's records have passed its end plus `grace`,
    and a record that comes after that is rejected as late. Otherwise the messages are those of `scan`, however the
    records are batched. It never looks at the wall clock, so a key that falls silent is noticed when it speaks again,
    or by `close`. Use it from one thread at a time.

    Args:
        config: The path of a TOML file, its tables as a dict, or one stream's table.
        stream: Which stream, if the configuration has several. If it names none, what to call the stream.
        scores: Whether each window's scores are among the messages.

    >>> import regimewatch
    >>> from regimewatch.schemas.messages import Alert
    >>> from regimewatch.testing import sample_readings
    >>> config = {"kind": "sensors", "time": "time", "key": "device", "channels": ["pressure"], "window": "1m"}
    >>> watcher = regimewatch.Watcher(config)
    >>> for batch in sample_readings().iter_slices(500):
    ...     for message in watcher.update(batch):
    ...         if isinstance(message, Alert):
    ...             print(message.key, message.status)
    pump-2 open
    pump-2 resolved
    """

    def __init__(self, config: ConfigLike, *, stream: str | None = None, scores: bool = False) -> None:
        name, self._config = one_stream(config, stream)
        self._plan = Plan.of(name, configuration.from_tables(self._config).streams[name])
        self._plan.load_model_files()
        self._checkpoints: dict[str, bytes] = {}
        self._engine = Engine(self._plan, self._stored)
        self._peers = peer_queue(self._plan)
        self._decoder = Records(self._plan.stream)
        self._encoder = msgspec.json.Encoder(enc_hook=plain_value)
        self._threads = ThreadpoolController()
        self._scores = scores
        self._records = 0
        self._is_broken = False
        self.rejected = Counter[str]()
        """How many records could not be used, by cause. The first of each cause is logged as a warning."""

    def update(self, records: Any) -> list[Message]:
        """Takes records, and gives the messages of the windows that they close, in time order.

        Args:
            records: A frame, or any number of dicts, or of bytes or text in a format that a topic may hold.

        Raises:
            InputError: `records` is none of these, or a frame lacks a configured field. Nothing has been taken.

        >>> watcher = regimewatch.Watcher(config)
        >>> watcher.update([{"time": "2025-01-01T00:00:10Z", "device": "a", "pressure": 5.1}, {"device": "a"}])
        []
        >>> watcher.rejected
        Counter({'missing_time': 1})
        """
        self._check_usable()
        for decoded in self._decode(records):
            self._reject(decoded.rejects)
            if len(decoded.batch):
                self._engine.add(decoded.batch)
        windower = self._engine.windower
        return self._process(windower.close(windower.clocks(), caught_up=False))

    def close(self) -> list[Message]:
        """Closes every open window, as the end of a file does. Before a restart, use `dump` instead.

        >>> watcher = regimewatch.Watcher(config)
        >>> watcher.update({"time": "2025-01-01T00:00:10Z", "device": "a", "pressure": 5.1})
        []
        >>> [type(message).__name__ for message in watcher.close()]
        ['RegimeShift']
        """
        self._check_usable()
        windower = self._engine.windower
        return self._process(windower.flush()) + self._process(windower.end(windower.common_end()))

    def dump(self) -> bytes:
        """The stream's settings, the models, the open alerts and the open windows. Reading it cannot run code.

        >>> watcher = regimewatch.Watcher(config)
        >>> messages = watcher.update(sample_readings())
        >>> regimewatch.Watcher.load(watcher.dump()).close() == watcher.close()
        True
        """
        self._check_usable()
        self._checkpoints |= {each.key: each.state for each in self._engine.checkpoints()}
        windower = self._engine.windower
        saved = _Dump(
            config=self._config,
            shape=self._plan.shape(),
            scores=self._scores,
            records=self._records,
            rejected=dict(self.rejected),
            marks={key: windower.mark(key) for key in windower.keys},
            checkpoints=self._checkpoints,
            open_rows=windower.buffer.rows().dump() if windower.buffer.size else None,
            peers=self._peers.dump(),
        )
        return _MAGIC + state.pack(saved, _DUMP_VERSION)

    @classmethod
    def load(cls, data: bytes, config: ConfigLike | None = None) -> Self:
        """Goes on from what `dump` gave. The file of a trained model is read again.

        Args:
            config: New settings, such as another `sensitivity`. Channels may be added, removed or reordered, and
                those that stay keep their models. Other settings that shape the models cannot change.

        Raises:
            StateError: The data is not a whole dump, or is from a newer release.

        >>> saved = regimewatch.Watcher(config).dump()
        >>> watcher = regimewatch.Watcher.load(saved, config | {"sensitivity": 3})
        >>> regimewatch.Watcher.load(saved, config | {"window": "5m"})
        Traceback (most recent call last):
        regimewatch.schemas.errors.ConfigError: streams.data.slot is '5m', but the stored models were built with '1m'...
        """
        if not isinstance(data, bytes | bytearray | memoryview) or data[: len(_MAGIC)] != _MAGIC:
            raise StateError("This is not a watcher's dump. Give the bytes that `Watcher.dump` returned.")
        remedy = "Load another copy, or start a new Watcher."
        saved = msgspec.convert(state.unpack(bytes(data[len(_MAGIC) :]), _DUMP_VERSION, "The dump", remedy), _Dump)
        (name,) = saved.config["streams"]
        watcher = cls(saved.config if config is None else config, stream=name, scores=saved.scores)
        if change := shape_change(name, saved.shape, watcher._plan.shape()):
            raise ConfigError(f"{change} Change it back, or start a new Watcher.")
        watcher._records = saved.records
        watcher._checkpoints = saved.checkpoints
        watcher._peers.load(saved.peers)
        watcher.rejected.update(saved.rejected)
        watcher._engine.windower.restore(saved.marks, [Batch.load(saved.open_rows)] if saved.open_rows else [], 0)
        return watcher

    def _stored(self, keys: Sequence[str]) -> Mapping[str, bytes]:
        return {key: self._checkpoints[key] for key in keys if key in self._checkpoints}

    def _decode(self, records: Any) -> list[Decoded]:
        """Each record's origin is its number among all that the watcher has been given, from 1."""
        if isinstance(records, Mapping | bytes | str):
            records = [records]
        elif not isinstance(records, list | tuple) and (frame := Frame.of(records, *self._plan.stream.times[:1])):
            chunks = list(read_file(replace(frame, first=self._records + 1), self._plan.stream))
            self._records += sum(len(chunk.lines) for chunk in chunks)
            return [chunk.decoded for chunk in chunks]
        if not isinstance(records, Iterable):
            raise InputError(f"The records are a {type(records).__name__}. Give a frame, or a list of dicts.")
        values = list(map(self._encode, records))
        first = self._records + 1
        self._records += len(values)
        return [self._decoder.decode(values, first + np.arange(len(values)))] if values else []

    def _encode(self, record: Any) -> bytes | None:
        if record is None or isinstance(record, bytes):
            return record
        try:
            if isinstance(record, str):
                return record.encode()
            return self._encoder.encode(dict(record) if isinstance(record, Mapping) else record)
        except (TypeError, ValueError, RecursionError) as error:
            raise InputError(f"A record cannot be written as JSON: {error}. Give it plain names and values.") from None

    def _process(self, closed: Closed) -> list[Message]:
        self._is_broken = True  # until the end, since the closed windows have left the buffer
        with self._threads.limit(limits=1):  # threads would make sums depend on the core count
            self._engine.process(closed)
        self._is_broken = False
        results = take_results(self._engine, self._peers, has_ended=closed.is_end)
        self._reject(results.rejects)
        return results.in_time_order(self._plan.name, scores=self._scores)

    def _reject(self, rejects: Iterable[Reject]) -> None:
        for reject in rejects:
            if reject.cause not in self.rejected and reject.cause != FILTERED:
                log.warning("Record %d is rejected as %s: %s", reject.origin, reject.cause, reject.detail)
            self.rejected[reject.cause] += 1

    def _check_usable(self) -> None:
        if self._is_broken:
            raise StateError("This watcher was interrupted while it scored. Load its last dump, or start a new one.")
