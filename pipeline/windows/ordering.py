"""Puts the rows of a file roughly in time order, however large it is."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Batch, Reject
from regimewatch.pipeline.core.progress import Progress
from regimewatch.pipeline.windows.windower import Closed, Windower
from regimewatch.schemas.errors import InputError

RUN_ROWS = 500_000
"""Rows that are sorted in memory at once."""
PIECE_ROWS = 8192
"""Rows of a run that are written and read together."""
_ROUND_ROWS = 200_000
"""Rows that are handed on at once."""
_SPOOL_BYTES = 2**26
"""The temporary file stays in memory up to this size."""


class _Stored(NamedTuple):
    """Where a piece is in the temporary file, in bytes."""

    position: int
    length: int


class _Piece(NamedTuple):
    """Rows in time order."""

    first_time: int
    rows: Batch | _Stored


class TimeOrder:
    """An external sort by event time.

    Sorted runs are cut into pieces, which come back in order of their first time. The last run stays in memory, and
    the others wait in a temporary file.
    """

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.rows = 0
        self._pieces: list[_Piece] = []
        held: list[Batch] = []
        with ExitStack() as stack:
            self._file = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=_SPOOL_BYTES))
            for batch in batches:
                if sum(map(len, held)) >= RUN_ROWS:
                    self._pieces += [_Piece(int(piece.time[0]), self._write(piece)) for piece in _sorted_pieces(held)]
                held.append(batch)
                self.rows += len(batch)
            self._pieces += [_Piece(int(piece.time[0]), piece) for piece in _sorted_pieces(held)]
            stack.pop_all()

    def __iter__(self) -> Iterator[tuple[Batch, int | None]]:
        """Rows, each time with a bound that no later row is earlier than; None after the last."""
        pieces = sorted(self._pieces, key=attrgetter("first_time"))
        step = _ROUND_ROWS // PIECE_ROWS
        with self._file:
            for at in range(0, len(pieces), step):
                batch = Batch.concat([self._read(piece) for _, piece in pieces[at : at + step]])
                yield batch, pieces[at + step].first_time if at + step < len(pieces) else None

    def exactly(self) -> Iterator[Batch]:
        """Rows in exact time order."""
        held: list[Batch] = []
        for batch, bound in self:
            rows = Batch.concat([*held, batch])
            rows = rows.take(np.lexsort((rows.origin, rows.time)))
            cut = len(rows) if bound is None else int(np.searchsorted(rows.time, bound, side="right"))
            yield rows.take(slice(cut))
            held = [Batch.load(rows.take(slice(cut, None)).dump())]

    def _write(self, piece: Batch) -> _Stored:
        position = self._file.tell()
        data = state.pack(piece.dump(), 1)
        try:
            self._file.write(data)
        except OSError as error:
            raise InputError(
                f"Sorting needs a temporary file: {error.strerror}. Set TMPDIR to a roomy folder."
            ) from None
        return _Stored(position, len(data))

    def _read(self, piece: Batch | _Stored) -> Batch:
        if isinstance(piece, Batch):  # As a stored one, it brings only the texts that it uses.
            return replace(piece, key=piece.key.compact(), labels=[column.compact() for column in piece.labels])
        self._file.seek(piece.position)
        return Batch.load(state.unpack(self._file.read(piece.length), 1, "A temporary file"))


def closings(
    windower: Windower,
    batches: Iterable[Batch],
    reject: Callable[[list[Reject]], None],
    progress: Progress = lambda *_: None,
) -> Iterator[Closed]:
    """Every window of rows that come in any order, a part at a time."""
    order = TimeOrder(batches)
    done = 0
    for rows, bound in order:
        reject(windower.add(rows, 0))
        yield windower.flush() if bound is None else windower.close(windower.clocks(bound), caught_up=False)
        done += len(rows)
        progress("Detecting", done, order.rows)
    yield windower.end(windower.common_end())


def _sorted_pieces(held: list[Batch]) -> list[Batch]:
    """Empties `held`, so that its memory is free while the run is sorted."""
    if not held:
        return []
    run = Batch.concat(held)
    held.clear()
    if (run.time[1:] < run.time[:-1]).any():
        run = run.take(np.argsort(run.time, kind="stable"))
    return [run.take(slice(start, start + PIECE_ROWS)) for start in range(0, len(run), PIECE_ROWS)]
