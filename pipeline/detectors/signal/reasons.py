"""A cause in plain words."""

from regimewatch.pipeline.detectors.protocol import Context
from regimewatch.pipeline.detectors.signal import tables
from regimewatch.pipeline.detectors.signal.tables import Record
from regimewatch.pipeline.detectors.wording import NO_READINGS, figures
from regimewatch.schemas.durations import MINUTE, SECOND, spell
from regimewatch.schemas.messages import Reason

_PHASES = {tables.CYCLE: "point of its cycle", tables.DAILY: "time of day", tables.WEEKLY: "time of week"}


def reason(news: Record, context: Context) -> Reason:
    """Takes a row of the kernel's news."""
    field = context.fields[news["channel"]]
    kind = int(news["kind"])
    name = context.label(field)
    observed = float(news["observed"])
    expected = float(news["expected"])
    if kind > tables.FROZEN:
        state = {tables.DWELL_LOW: "stuck low", tables.DWELL_HIGH: "stuck high"}.get(kind)
        what = f"{state}: {name} has not switched" if state else f"{NO_READINGS}: {field} has been missing"
        text = f"{what} for {_duration(observed)}, usually at most {_duration(expected)}"
        return Reason(field, None, round(observed / SECOND, 3), round(expected / SECOND, 3), text)

    rose = observed > expected
    turn = 360 if field in context.angles else 0
    if turn and (kind < tables.NOISE or kind == tables.JOINT):
        observed, expected = observed % turn, expected % turn
    got, usual = figures(observed, expected)
    is_sustained = kind in (tables.SHORT_MEAN, tables.LONG_MEAN, tables.JOINT)
    verb = "averaged" if is_sustained else "turned to" if turn else "reached" if rose else "fell to"
    if kind == tables.FROZEN:
        reading = news["reading"] % turn if turn else news["reading"]
        text = f"flat line: {name} is stuck at {reading:.6g}, and usually moves by {usual} between readings"
    elif kind == tables.NOISE:
        text = f"{'noisier' if rose else 'quieter'}: {name} moves by {got} between readings, usually {usual}"
    elif kind in (tables.FINE_SHAPE, tables.COARSE_SHAPE):
        last = f"the last {tables.SPAN_READINGS[kind]:.0f} readings of {name}"
        text = f"odd shape: {last} differ by {got} from any like stretch before, usually at most {usual}"
    elif kind == tables.JOINT:
        partner = context.label(context.fields[news["partner"]])
        text = f"broken correlation: {name} {verb} {got}, where {partner} suggested {usual}"
    elif kind <= tables.LOCAL:
        text = f"jump: {name} {verb} {got}, where the reading before suggested {usual}"
    elif phase := _PHASES.get(int(news["rhythm"])):
        text = f"off rhythm: {name} {verb} {got}, usually {usual} at this {phase}"
    else:
        change = ("high level" if rose else "low level") if is_sustained else "spike" if rose else "dip"
        text = f"{change}: {name} {verb} {got}, usually {usual}"
    return Reason(field, None, observed, expected, text)


def _duration(microseconds: float) -> str:
    unit = MINUTE if microseconds >= 10 * MINUTE else SECOND if microseconds >= SECOND else SECOND // 1000
    return spell(max(round(microseconds / unit), 1) * unit)
