"""A trained model as bytes, for a file or for Postgres. It is data alone: reading it cannot run code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from math import log
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.calibration import MAX_LEVEL
from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.protocol import Findings
from regimewatch.pipeline.detectors.registry import DetectorSpec
from regimewatch.schemas.durations import spell
from regimewatch.schemas.errors import ModelError, StateError
from regimewatch.schemas.streams import Stream

VERSION = 1
_THRESHOLD_NATS = log(2500)
"""Training aims its threshold at about one normal window in 2,500."""
_MAGIC = b"Regimewatch model\n"


class Model(msgspec.Struct, frozen=True):
    """The content of a model file: the weights, and the settings that they were trained with."""

    detector: str
    channels: list[str]
    slot: int
    window: int | None
    """None for cycles."""
    weights: dict[str, Any]
    usual: float
    threshold: float
    report: dict[str, Any]
    counters: list[str] = []
    angles: list[str] = []

    def encode(self) -> bytes:
        return _MAGIC + state.pack(msgspec.structs.asdict(self), VERSION)

    @classmethod
    def decode(cls, data: bytes, what: str) -> "Model":
        if not _MAGIC.startswith(data[: len(_MAGIC)]):
            raise ModelError(f"{what} is not a Regimewatch model. Make one with `regimewatch train`.")
        body = data[len(_MAGIC) :]
        if int.from_bytes(body[:2]) > VERSION:
            raise ModelError(f"{what} is from a newer Regimewatch. Upgrade this one, or train it again.")
        try:
            return msgspec.convert(state.unpack(body, VERSION, what), cls)
        except (StateError, ValueError, TypeError):
            raise ModelError(f"{what} is truncated or corrupt. Copy it again, or train it again.") from None

    def require(self, detector: str, what: str) -> None:
        if self.detector != detector:
            raise ModelError(f"{what} is a model for {self.detector}, not {detector}. Name the right one.")

    @contextmanager
    def checking(self, what: str) -> Iterator[None]:
        """Around the first use of the weights, which may be anything."""
        try:
            yield
        except (AttributeError, KeyError, IndexError, TypeError, ValueError):
            raise ModelError(f"{what} does not hold the weights that {self.detector} needs. Train it again.") from None


@dataclass(frozen=True, slots=True)
class LoadedModel:
    """A model, checked against its stream and ready to use."""

    version: str
    usual: float
    threshold: float
    prepared: Any

    def levels(self, found: Findings, muted: NDArray[np.bool_], sensitivity: float = 1.0) -> NDArray[np.float64]:
        """As calibration gives them: 0 is the usual score, and 1 the threshold."""
        # An exponential tail: the threshold lies as many nats above the usual score as its odds have.
        height = (self.threshold - self.usual) * (1 - log(sensitivity) / _THRESHOLD_NATS)
        levels = np.clip((found.scores - self.usual) / max(height, 1e-300), 0, MAX_LEVEL)
        quiet = muted | np.isnan(levels)
        levels[quiet if found.notable is None else quiet | ~found.notable] = 0
        return levels

    @classmethod
    def of(cls, data: bytes, version: str | None, what: str, stream: Stream, spec: DetectorSpec) -> "LoadedModel":
        """Without a `version`, it is named by its content."""
        model = Model.decode(data, what)
        model.require(spec.name, what)
        if model.channels != stream.channels:
            raise ModelError(
                f"{what} was trained on the channels {model.channels}, and the stream has {stream.channels}. "
                "Change `channels`, or train it again."
            )
        for setting in ("counters", "angles"):
            trained, wanted = sorted(getattr(model, setting)), sorted(getattr(stream, setting))
            if trained != wanted:
                raise ModelError(
                    f"{what} was trained with {setting} = {trained}, and the stream has {wanted}. "
                    f"Change `{setting}`, or train it again."
                )
        if model.slot != stream.slot:
            raise ModelError(
                f"{what} was trained on slots of {spell(model.slot)}, and the stream has {spell(stream.slot)}. "
                "Change `slot`, or train it again."
            )
        window = None if stream.cycle else stream.window
        # One that learns from labels judges whole windows, and would find none of another length familiar.
        if getattr(spec.detector, "supervised", False) and model.window != window:
            then, now = (f"windows of {spell(each)}" if each else "cycles" for each in (model.window, window))
            raise ModelError(f"{what} was trained on {then}, and the stream has {now}. Change that, or train it again.")
        with model.checking(what):
            prepared = spec.detector.prepare(model.weights, tuple(stream.channels), spec.options)  # type: ignore[attr-defined]
        return cls(version or sha256(data).hexdigest()[:12], model.usual, model.threshold, prepared)


def read_model_file(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ModelError(
            f"The model {path} cannot be read: {error.strerror}. Make it with `regimewatch train DETECTOR FILE`."
        ) from None
