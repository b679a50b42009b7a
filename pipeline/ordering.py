"""Puts the rows of a file roughly in time order, however large it is."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from regimewatch.pipeline import state
from regimewatch.pipeline.batch import Batch
from regimewatch.schemas.errors import InputError

RUN_ROWS = 500_000
PIECE_ROWS = 8192
_ROUND_ROWS = 200_000


class TimeOrder:
    """Sorted runs are cut into pieces and kept in a temporary file; pieces come back in order of their first time."""

    def __init__(self, batches: Iterable[Batch]) -> None:
        self.rows = 0
        self._pieces: list[tuple[int, int, int]] = []  # first time, position in the file, length
        self._held: list[Batch] = []
        with ExitStack() as stack:
            self._file = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=2**26))
            for batch in batches:
                self._held.append(batch)
                self.rows += len(batch)
                if sum(map(len, self._held)) >= RUN_ROWS:
                    self._spill()
            self._spill()
            stack.pop_all()

    def _spill(self) -> None:
        if not self._held:
            return
        run, self._held = Batch.concat(self._held), []
        run = run.take(np.argsort(run.time, kind="stable"))
        for start in range(0, len(run), PIECE_ROWS):
            data = state.pack(run.take(slice(start, start + PIECE_ROWS)).dump(), 1)
            self._pieces.append((int(run.time[start]), self._file.tell(), len(data)))
            try:
                self._file.write(data)
            except OSError as error:
                raise InputError(
                    f"Sorting needs a temporary file: {error.strerror}. Set TMPDIR to a roomy folder."
                ) from None

    def __iter__(self) -> Iterator[tuple[Batch, int | None]]:
        """Rows, each time with a bound that no later row is earlier than; None after the last."""
        pieces, step = sorted(self._pieces), _ROUND_ROWS // PIECE_ROWS
        with self._file:
            for at in range(0, len(pieces), step):
                batch = Batch.concat([self._read(position, length) for _, position, length in pieces[at : at + step]])
                yield batch, pieces[at + step][0] if at + step < len(pieces) else None

    def exactly(self) -> Iterator[Batch]:
        """Rows in exact time order."""
        held: list[Batch] = []
        for batch, bound in self:
            rows = Batch.concat([*held, batch])
            rows = rows.take(np.lexsort((rows.origin, rows.time)))
            cut = len(rows) if bound is None else int(np.searchsorted(rows.time, bound, side="right"))
            yield rows.take(slice(cut))
            held = [Batch.load(rows.take(slice(cut, None)).dump())]

    def _read(self, position: int, length: int) -> Batch:
        self._file.seek(position)
        return Batch.load(state.unpack(self._file.read(length), 1, "A temporary file"))
