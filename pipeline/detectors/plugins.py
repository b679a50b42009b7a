"""Detectors from other packages. Their results are checked and made plain, and their errors carry their name."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, wraps
from math import isfinite
from typing import Any, cast

import numpy as np

from regimewatch.pipeline.core import state
from regimewatch.pipeline.detectors.protocol import Detector, Findings, Part, State
from regimewatch.schemas.errors import DetectorError, RegimewatchError
from regimewatch.schemas.messages import Reason

_REQUIRED = ("kinds", "state_version", "Options", "update", "dump", "load")


@contextmanager
def blame(name: str, step: str) -> Iterator[None]:
    """Turns any exception into a DetectorError that names the detector and the line."""
    try:
        yield
    except (RegimewatchError, MemoryError):
        raise
    except Exception as error:
        frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename != __file__]
        place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
        raise DetectorError(
            f"The detector {name!r} failed in {step}: {type(error).__name__}: {error}{place}. "
            "Mend it, or remove it from the configuration."
        ) from error


@cache
def guarded(name: str, detector: Any) -> type[Detector]:
    """A subclass that does the same, within those guards."""
    with blame(name, "its definition"):
        if not isinstance(detector, type):
            raise TypeError("it is not a class")
        if missing := [member for member in _REQUIRED if not hasattr(detector, member)]:
            raise TypeError(f"it has no `{missing[0]}`")

        def findings(result: Any, windows: Any, *_: Any) -> Findings:
            return _plain_findings(name, result, len(windows))

        checks: dict[str, Callable[..., Any]] = {
            "__init__": _as_it_is,
            "update": findings,
            "follow": findings,
            "describe": _plain_parts,
            "dump": _storable,
            "load": _as_it_is,
            "accept": _as_it_is,
            "carry_over": lambda causes, *_: list(map(int, causes)),
        }
        members = {
            step: _guard(name, detector, step, check) for step, check in checks.items() if hasattr(detector, step)
        }
        return cast(type[Detector], type(detector)(detector.__name__, (detector,), members))


def _guard(name: str, detector: type, step: str, check: Callable[..., Any]) -> Callable[..., Any]:
    method = getattr(detector, step)

    @wraps(method)
    def guard(self: Any, *arguments: Any, **keywords: Any) -> Any:
        with blame(name, f"`{step}`"):
            return check(method(self, *arguments, **keywords), *arguments, *keywords.values())

    return guard


def _as_it_is(result: Any, *_: Any) -> Any:
    return result


def _storable(saved: State) -> State:
    state.unpack(state.pack(saved, 1), 1, "Its state")
    return saved


def _plain_findings(name: str, found: Any, windows: int) -> Findings:
    if not isinstance(found, Findings):
        raise TypeError(f"it returned {type(found).__name__}, not Findings")

    def column(field: str, kind: type) -> Any:
        values: Any = np.array(getattr(found, field), kind)  # a copy, since the detector may use its array again
        if values.shape != (windows,):
            raise ValueError(f"`{field}` has the shape {values.shape}, for {windows} windows")
        return values

    def explain(window: int) -> list[Reason]:
        with blame(name, "`explain`"):
            return list(map(_plain_reason, found.explain(window)))

    shifts = [
        replace(
            shift,
            window=int(shift.window),
            at=int(shift.at),
            regime=int(shift.regime),
            is_new=bool(shift.is_new),
            reasons=list(map(_plain_reason, shift.reasons)),
            earlier=int(shift.earlier),
            merged=bool(shift.merged),
        )
        for shift in found.shifts
    ]
    sightings = found.sightings and [
        replace(
            each,
            window=int(each.window),
            cause=int(each.cause),
            level=float(each.level),
            reason=_plain_reason(each.reason),
            change=float(each.change),
            ended=None if each.ended is None else int(each.ended),
        )
        for each in found.sightings
    ]
    return Findings(
        column("scores", np.float64),
        explain,
        None if found.notable is None else column("notable", np.bool_),
        shifts,
        None if found.slot_scores is None else [np.array(slots, np.float64) for slots in found.slot_scores],
        sightings,
    )


def _plain_reason(reason: Reason) -> Reason:
    observed, expected = float(reason.observed), float(reason.expected)
    if not (isfinite(observed) and isfinite(expected)):  # JSON has no such numbers
        raise ValueError(f"a reason has observed={observed} and expected={expected}, and both must be finite")
    return Reason(str(reason.field), _text(reason.value), observed, expected, str(reason.text))


def _plain_parts(parts: list[Part], *_: Any) -> list[Part]:
    return [
        Part(int(part.component), float(part.share), str(part.field), _text(part.value), float(part.weight))
        for part in parts
    ]


def _text(value: object) -> str | None:
    return None if value is None else str(value)
