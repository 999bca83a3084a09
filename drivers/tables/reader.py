"""Finds the tables in files, workbooks and zips, and reads them whole or in chunks.

`find_texts` returns a `TextSource` for each table, with its encoding and layout already detected.
`ChunkReader` then reads its rows into `Table` objects. `read_table` does both for a file with one table.
"""

import io
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from config.errors import InputError
from drivers.tables.body import BodyReader, LineReader
from drivers.tables.column import Column, WholeFile, quoted
from drivers.tables.content import FileContent
from drivers.tables.dialects import DIALECTS, TABS, Dialect
from drivers.tables.encoding import Encoding, find_encoding
from drivers.tables.headings import column_headings, titles
from drivers.tables.layout import HEAD_LINES, LICOR_HEADER, Layout, find_layout
from drivers.tables.limits import MAX_COLUMNS, MAX_ROWS, MAX_TITLE_LINES
from drivers.tables.options import EVERY_SHEET, ReadOptions
from drivers.tables.table import Table

_DEFAULT_OPTIONS = ReadOptions()
_NON_TABLE_SUFFIXES = (".pdf", ".png", ".jpg", ".docx", ".xml", ".json", ".md")


@dataclass(frozen=True, eq=False)
class TextSource:
    """The text of one table: a text file, or a workbook's sheet that was converted to text."""

    path: Path
    content: FileContent
    encoding: Encoding
    layout: Layout | None = None  # None if no header was found
    names: tuple[str, ...] = ()  # the name of its file inside a zip and of its sheet, where they apply

    @property
    def label(self) -> str:
        """The table's name for reports. It omits the folder, so that moving a file changes no result."""
        return ", ".join([self.path.name, *self.names])

    @contextmanager
    def lines(self) -> Iterator[LineReader]:
        """Open the text for reading from its first line."""
        with self.content.open() as stream, io.TextIOWrapper(stream, self.encoding.name, "replace") as text:
            yield LineReader(text, self.content.source)

    def table(self, options: ReadOptions) -> Table:
        """Read all rows into one table."""
        with ChunkReader(self, options).reading() as reader:
            return reader.table()

    def with_layout(self, dialects: Collection[Dialect], wanted: Collection[str]) -> "TextSource":
        """Return a copy with the layout that is detected in the first lines."""
        with self.lines() as lines:
            return replace(self, layout=find_layout(list(islice(lines, HEAD_LINES)), dialects, wanted))


def read_table(path: Path, options: ReadOptions = _DEFAULT_OPTIONS, wanted: Collection[str] = ()) -> Table:
    """Read the only table in a file. Raise InputError if the file is refused or has several tables.

    `wanted` holds the column names that the caller looks for. They help to find the header, sheet and
    encoding.
    """
    text, *others = find_texts([path], options, wanted)
    if others:
        raise _several_tables_error(path, [text, *others])
    return text.table(options)


def find_texts(paths: Sequence[Path], options: ReadOptions, wanted: Collection[str]) -> list[TextSource]:
    """Return the tables in the files: one for a file, one for each named sheet, and all those in a zip."""
    wanted = [*wanted, *filter(None, (options.time_column, options.tag_column))]
    texts = []
    for path in paths:
        texts += _find_in_content(path, FileContent.of_path(path), options, wanted)
    sheet_names = {name.casefold() for text in texts for name in text.names}
    if sheet_names:
        for name in options.sheets:
            if name != EVERY_SHEET and name.casefold() not in sheet_names:
                raise InputError(f"{', '.join(map(str, paths))}: no sheet {quoted(name)}; check --sheet")
    return texts


def _find_in_content(
    path: Path,
    content: FileContent,
    options: ReadOptions,
    wanted: Collection[str],
    names: tuple[str, ...] = (),
) -> list[TextSource]:
    """Return the tables in one file. If the file is inside a zip, `names` holds its name there."""
    content = content.unpacked()
    if not content.is_archive():
        if all(map(bytes.isspace, content.pieces())):
            raise InputError(f"{content.source}: is empty; export it again")
        if content.line_count > MAX_ROWS:
            raise InputError(f"{content.source}: has more than {MAX_ROWS:,} rows; split it by time")
        encoding = find_encoding(content, options.encoding, wanted, content.source)
        return [TextSource(path, content, encoding, names=names).with_layout(DIALECTS, wanted)]
    if not names:  # a zip inside a zip is not unpacked
        members = content.members()
        if members is not None:
            return _find_in_zip(path, members, options, wanted)
    return _find_in_workbook(path, content, options, wanted, names)


def _find_in_workbook(
    path: Path, content: FileContent, options: ReadOptions, wanted: Collection[str], names: tuple[str, ...]
) -> list[TextSource]:
    """Return the sheets that the user named, or else those that most likely hold the table."""
    from drivers.tables.workbook import read_sheets

    named = [name for name in options.sheet_names if name != EVERY_SHEET]
    texts = []
    for name, cells in read_sheets(content.whole(), named or None, content.source).items():
        sheet = FileContent.of_bytes(f"{content.source}, sheet {quoted(name)}", cells)
        text = TextSource(path, sheet, Encoding("utf-8"), names=(*names, name))
        texts.append(text.with_layout([TABS], wanted))
    if named:
        return texts
    tables = _likely_tables(texts) or texts[:1]
    if len(tables) > 1 and not options.sheet_names:
        raise _several_tables_error(path, tables)
    return tables


def _find_in_zip(
    path: Path, members: dict[str, FileContent], options: ReadOptions, wanted: Collection[str]
) -> list[TextSource]:
    """Return the tables in the files that --sheet names, or else all likely tables in the zip."""
    requested = {name.casefold() for name in options.sheet_names}
    named = {name: member for name, member in members.items() if name.casefold() in requested}
    tables = []
    if named:
        # Here --sheet names files, so it does not apply to the sheets inside them.
        member_options = replace(options, sheet=None, sheets=())
        for name, member in named.items():
            tables += _find_in_content(path, member, member_options, wanted, (name,))
    else:
        texts = []
        for name, member in members.items():
            if not name.casefold().endswith(_NON_TABLE_SUFFIXES):
                texts += _find_in_content(path, member, options, wanted, (name,))
        tables = [text for text in _likely_tables(texts) if text.layout and text.layout.first_row]
    if not tables:
        raise InputError(f"{path}: is damaged, or holds no table; pack it again, or save it as xlsx or CSV")
    return tables


def _likely_tables(texts: list[TextSource]) -> list[TextSource]:
    """Return the texts whose header is about as convincing as the best one.

    Two known column names are always enough, because another year's sheet may lack a column.
    """
    evidence_by_text = {text: text.layout.evidence for text in texts if text.layout}
    if not evidence_by_text:
        return []
    best = max(evidence_by_text.values())
    return [
        text
        for text, evidence in evidence_by_text.items()
        if evidence.has_data == best.has_data and evidence.known_names >= min(best.known_names, 2)
    ]


def _several_tables_error(path: Path, texts: list[TextSource]) -> InputError:
    names = ", ".join(quoted(text.names[-1]) for text in texts)
    return InputError(f"{path}: more than one sheet could hold the table; name one of {names} with --sheet")


class ChunkReader:
    """Reads the rows of a text into one table, or into a table for each chunk.

    All the tables share one `WholeFile`, so a decision such as the order of day and month applies to them
    all.
    """

    def __init__(self, text: TextSource, options: ReadOptions) -> None:
        if text.layout is None:
            raise InputError(
                f"{text.content.source}: no header was found; put a row of column names above the values, "
                f"under at most {MAX_TITLE_LINES} title lines"
            )
        if max(len(text.layout.names), text.layout.row_width) > MAX_COLUMNS:
            raise InputError(
                f"{text.content.source}: has more than {MAX_COLUMNS:,} columns; export only those needed"
            )
        self._text = text
        self._layout = text.layout
        self._options = options
        self._headings = column_headings(text.layout)
        self._titles = titles(text.layout)
        self._whole_file = WholeFile(self._every_block)
        self._holds_all_rows = True
        self.body: BodyReader

    @contextmanager
    def reading(self) -> Iterator["ChunkReader"]:
        """Open the text and skip its headings. Rows can be read only inside this context."""
        with self._text.lines() as lines:
            for _ in islice(lines, self._layout.last_heading_line):
                pass
            self.body = BodyReader(lines, self._layout, self._text.content.source)
            yield self

    def table(self, more_blocks: int | None = None) -> Table:
        """Read more blocks of lines (all, if None), and return the rows read since the last `discard_rows`."""
        self.body.read(more_blocks)
        if not self.has_rows():
            raise InputError(
                f"{self._text.content.source}: has no rows of values under a header; export it again"
            )
        return Table(
            self._text.path,
            list(self._columns()),
            self._options,
            comma_separated=self._layout.dialect.separator == ",",
            encoding_guessed=self._text.encoding.guessed,
            titles=self._titles,
            passed_over=self.body.skipped_rows,
        )

    def _columns(self) -> Iterator[Column]:
        body = self.body
        for index, (heading, unit, blocks) in enumerate(
            zip(self._headings, self._layout.units, body.blocks, strict=False)
        ):
            if not heading.name and not any(map(str.strip, blocks)):
                continue
            if heading.name == LICOR_HEADER and len(body.blocks) > 1:
                continue  # this column holds only the kind of each line
            yield Column(
                source=self._text.content.source,
                name=heading.name or f"column {index + 1}",
                unit=unit,
                blocks=blocks,
                row_numbers=body.row_numbers,
                labels=heading.labels,
                groups=heading.groups,
                unit_cells=heading.unit_cells,
                place=index,
                whole=self._whole_file,
                continues=not body.ended,
            )

    def has_rows(self) -> bool:
        """Return whether there is a data row to hand out, reading further if necessary."""
        while not (self.body.row_numbers or self.body.ended):
            self.body.read(1)
        return bool(self.body.row_numbers)

    def discard_rows(self) -> None:
        """Discard the rows read so far, so that the next table begins a new chunk."""
        self._holds_all_rows = False
        self.body.discard_rows()

    def _every_block(self) -> Iterator[tuple[int, str]]:
        """Yield all blocks of the file with their column indexes. This may read the file again."""
        if self._holds_all_rows and self.body.ended:
            yield from self.body.numbered_blocks()
            return
        with ChunkReader(self._text, self._options).reading() as second_reader:
            while not second_reader.body.ended:
                second_reader.body.read(1)
                yield from second_reader.body.numbered_blocks()
                second_reader.discard_rows()
