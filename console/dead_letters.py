"""`dead-letters`."""

from collections import Counter

import msgspec

from regimewatch.agents.commands.replay import read_letters, replay_letters
from regimewatch.console.summary import count, table
from regimewatch.schemas.config import Config
from regimewatch.schemas.messages import DeadLetter
from regimewatch.schemas.text import printable_json

_SHOWN = 20


def list_letters(config: Config, stream: str | None, cause: str | None, *, jsonl: bool) -> None:
    """A line for each cause; or, for one cause, its first few records."""
    counts, first = Counter[tuple[str, str]](), dict[tuple[str, str], list[DeadLetter]]()
    for letter in read_letters(config, stream, cause):
        if jsonl:
            print(printable_json(msgspec.json.encode(letter)))
        counts[letter.stream, letter.cause] += 1
        if counts[letter.stream, letter.cause] <= (_SHOWN if cause else 1):
            first.setdefault((letter.stream, letter.cause), []).append(letter)
    if jsonl:
        return
    print(count(counts.total(), "dead letter"))
    rows: list[tuple[object, ...]] = [("stream", "cause", "count", "at", "why", "record")]
    for group, number in counts.most_common():
        for at, letter in enumerate(first[group]):
            origin, text = letter.origin, (letter.bytes or b"")[:60].decode(errors="backslashreplace")
            head = ("", "", "") if at else (*group, f"{number:,}")
            rows.append((*head, f"{origin.topic}[{origin.partition}]@{origin.offset}", letter.detail, text))
    for line in table(rows):
        print(line)


def replay(config: Config, stream: str, cause: str | None) -> None:
    outcomes = replay_letters(config, stream, cause)
    print(f"Replayed {count(outcomes.pop('replayed', 0), 'record')}.")
    for outcome, number in outcomes.items():
        print(f"  {number:,} not: {outcome}")
    if "in windows that have closed" in outcomes:
        print(f"To take in those of closed windows, run `regimewatch reset --stream {stream} --replay`.")
