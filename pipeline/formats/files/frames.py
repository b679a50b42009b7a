"""A pandas or polars frame as records. It takes the route of a Parquet file, so that the two agree."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from regimewatch.pipeline.formats import limits
from regimewatch.schemas.errors import InputError

if TYPE_CHECKING:  # it is slow to import
    import polars as pl

_CHUNK_VALUES = 500_000
_LABEL = Path("The frame")


@dataclass(frozen=True, slots=True)
class Frame:
    """A table that is read a chunk at a time."""

    table: "pl.LazyFrame"
    label: Path = _LABEL
    """What errors call it."""
    first: int = 1
    """The number of its first row."""

    @classmethod
    def of(cls, data: Any, time_field: str = "time") -> "Frame | None":
        """None if `data` is no frame. A time index without a name becomes the column `time_field`."""
        import polars as pl

        pandas = sys.modules.get("pandas")
        if pandas and isinstance(data, pandas.DataFrame | pandas.Series):
            data = _from_pandas(pandas, pandas.DataFrame(data), time_field)
        return cls(data.lazy()) if isinstance(data, pl.DataFrame | pl.LazyFrame) else None

    def records(self) -> Iterator[tuple[list[bytes], Any]]:
        """Rows as JSON, with their numbers."""
        import polars as pl

        try:
            table = self.table.select(~pl.selectors.binary())
            schema = table.collect_schema()
            if len(schema) > limits.FIELDS:
                raise InputError(
                    f"{self.label} has more than {limits.FIELDS:,} columns, which is the limit. Leave some out."
                )
            if objects := [name for name, kind in schema.items() if kind == pl.Object]:
                whole = table.collect()
                table = whole.with_columns(_from_objects(name, whole[name].to_list()) for name in objects).lazy()
            first = self.first
            for rows in table.collect_batches(chunk_size=max(_CHUNK_VALUES // max(len(schema), 1), 1)):
                yield rows.write_ndjson().encode().split(b"\n")[:-1], first + np.arange(len(rows))
                first += len(rows)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            if self.label == _LABEL:
                raise InputError(f"The frame cannot be read: {error!s:.200}. Check that it can be collected.") from None
            raise InputError(f"{self.label} is not readable Parquet: {error!s:.200}. Export it again.") from None


def parquet_frame(path: Path, label: Path) -> Frame:
    import polars as pl

    return Frame(pl.scan_parquet(path, glob=False), label)


def plain_value(value: Any) -> Any:
    """A numpy or pandas value as one that JSON can hold, for msgspec's `enc_hook`."""
    pandas = sys.modules.get("pandas")
    if pandas and (value is pandas.NaT or value is pandas.NA):
        return None
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if isinstance(value, np.floating):
        return float(str(value))  # a float32 keeps its short spelling, as in a file
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return value.isoformat() if isinstance(value, date | time) else str(value)


def _from_pandas(pandas: Any, frame: Any, time_field: str) -> "pl.DataFrame":
    """Column by column, since polars' own conversion needs pyarrow and refuses mixed types."""
    import polars as pl

    names = [".".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame.columns]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The frame has two columns named {twice[0]!r}. Rename or drop one.")
    columns = {}
    for number, name in enumerate(frame.index.names):
        level = frame.index.get_level_values(number)
        if name is None and isinstance(level, pandas.DatetimeIndex | pandas.PeriodIndex):
            name = time_field
        if name is not None and str(name) not in names:
            columns[str(name)] = pandas.Series(level)
    columns |= {name: frame.iloc[:, position] for position, name in enumerate(names)}
    return pl.DataFrame([_from_series(pandas, name, column) for name, column in columns.items()])


def _from_series(pandas: Any, name: str, column: Any) -> "pl.Series":
    import polars as pl

    if isinstance(column.dtype, pandas.PeriodDtype):
        column = column.dt.to_timestamp()
    if isinstance(column.dtype, pandas.DatetimeTZDtype):
        return _from_series(pandas, name, column.dt.tz_convert(None)).dt.replace_time_zone("UTC")
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else "O"
    if kind == "M":
        return pl.Series(name, column.to_numpy().astype("datetime64[us]"))
    if kind not in "biuf":
        return _from_objects(name, column.astype(object).where(column.notna(), None).tolist())
    series = pl.Series(name, column.to_numpy(), nan_to_null=True)
    # pandas makes floats of whole numbers that have a gap, and the status 200 must not become the category "200.0".
    if kind == "f" and series.has_nulls() and ((series == series.round()) & (series.abs() < 2**53)).all():
        return series.cast(pl.Int64)
    return series


def _from_objects(name: str, values: list[Any]) -> "pl.Series":
    """Values of mixed types become the text that a CSV file would hold."""
    import polars as pl

    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {str}:
        return pl.Series(name, values, pl.String)
    values = msgspec.to_builtins(values, enc_hook=plain_value, str_keys=True)
    kinds = set(map(type, values)) - {type(None)}
    if len(kinds) == 1:
        with suppress(TypeError, OverflowError, pl.exceptions.PolarsError):
            return pl.DataFrame([{name: value} for value in values], infer_schema_length=None)[name]
    texts = [each if each is None or isinstance(each, str) else msgspec.json.encode(each).decode() for each in values]
    return pl.Series(name, texts, pl.String)
