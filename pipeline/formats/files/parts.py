"""A file's content before it has a meaning: tables of text, or records."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from msgspec import structs

from regimewatch.pipeline.formats.files.frames import Frame, parquet_frame
from regimewatch.pipeline.formats.files.inputs import LINE_BITS, File, Files, Input, files_of
from regimewatch.pipeline.formats.files.json_files import Numbered, layout_of, line_records, nested_records
from regimewatch.pipeline.formats.files.sections import dialect_of, section_tables
from regimewatch.pipeline.formats.files.sources import Source, as_text, is_legacy, open_source, whole_lines
from regimewatch.pipeline.formats.files.tables import Table, csv_tables, sheet_tables
from regimewatch.pipeline.formats.files.unsupported import check_supported
from regimewatch.schemas.errors import InputError

Progress = Callable[[int], None]
"""Is told how many bytes have been read."""


class Part(NamedTuple):
    content: Table | Numbered
    file: File | None = None


def read_parts(
    data: Input, wanted: Sequence[str] = (), encoding: str | None = None, progress: Progress = lambda _: None
) -> Iterator[Part]:
    """`wanted` names help to find a header."""
    if isinstance(data, Frame):
        yield from map(Part, data.records())
    done, may_be_empty = 0, isinstance(data, Files) and data.may_be_empty
    for number, file in enumerate(files_of(data)):
        with open_source(file) as source:
            for content in _contents(file, source, wanted, encoding, may_be_empty=may_be_empty):
                progress(done + source.position)
                yield Part(_moved(content, number << LINE_BITS) if number else content, file)
            done += source.position


def _contents(
    file: File, source: Source, wanted: Sequence[str], encoding: str | None, *, may_be_empty: bool
) -> Iterator[Table | Numbered]:
    if source.kind != "text":
        return parquet_frame(*file).records() if source.kind == "parquet" else sheet_tables(file, wanted)
    path, rest = file.label, source.blocks(encoding)
    if not (start := next(rest, b"")) or (len(start) < 4096 and start.isspace()):
        if may_be_empty:
            return iter(())
        raise InputError(f"{path} is empty. Name a file with records in it.")
    check_supported(start, path)
    blocks = chain([start], rest)
    if dialect := dialect_of(start):
        return section_tables(as_text(whole_lines(blocks, path), path), dialect, path)
    if (layout := layout_of(start, path)) == "table":
        return csv_tables(as_text(whole_lines(blocks, path), path), wanted)
    if is_legacy(start):
        blocks = chain(map(str.encode, as_text(blocks, path)))
    return line_records(blocks, path) if layout == "lines" else nested_records(blocks, path, array=layout == "array")


def _moved(content: Table | Numbered, by: int) -> Table | Numbered:
    if not isinstance(content, Table):
        return content[0], content[1] + by
    rejects = [structs.replace(each, origin=each.origin + by) for each in content.rejects]
    return replace(content, lines=content.lines + by, rejects=rejects)
