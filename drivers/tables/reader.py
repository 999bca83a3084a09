"""From paths to tables: whole, or piece by piece."""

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


@dataclass(frozen=True, eq=False)
class TextSource:
    """A text file, or a sheet turned into one."""

    path: Path
    content: FileContent
    encoding: Encoding
    layout: Layout | None = None
    names: tuple[str, ...] = ()  # of its file in a zip, and of its sheet

    @property
    def label(self) -> str:
        """Without the folder, so that a result does not depend on where its files lie."""
        return ", ".join([self.path.name, *self.names])

    @contextmanager
    def lines(self) -> Iterator[LineReader]:
        with self.content.open() as stream, io.TextIOWrapper(stream, self.encoding.name, "replace") as text:
            yield LineReader(text, self.content.source)

    def table(self, options: ReadOptions) -> Table:
        with ChunkReader(self, options).reading() as pieces:
            return pieces.table()

    def laid_out(self, dialects: Collection[Dialect], wanted: Collection[str]) -> "TextSource":
        with self.lines() as lines:
            return replace(self, layout=find_layout(list(islice(lines, HEAD_LINES)), dialects, wanted))


def read_table(path: Path, options: ReadOptions = _DEFAULT_OPTIONS, wanted: Collection[str] = ()) -> Table:
    """`wanted` names the columns hoped for, which helps to find the header, sheet and encoding."""
    text, *others = find_texts([path], options, wanted)
    if others:
        raise _several_tables(path, [text, *others])
    return text.table(options)


def find_texts(paths: Sequence[Path], options: ReadOptions, wanted: Collection[str]) -> list[TextSource]:
    """Each file's table, or those of the sheets that were named; and every table in a zip."""
    wanted = [*wanted, *filter(None, (options.time_column, options.tag_column))]
    texts = [text for path in paths for text in _texts(path, FileContent.of_path(path), options, wanted)]
    found = {name.casefold() for text in texts for name in text.names}
    for name in options.sheets if found else ():
        if name != EVERY_SHEET and name.casefold() not in found:
            raise InputError(f"{', '.join(map(str, paths))}: no sheet {quoted(name)}; check --sheet")
    return texts


def _texts(
    path: Path,
    content: FileContent,
    options: ReadOptions,
    wanted: Collection[str],
    names: tuple[str, ...] = (),
) -> list[TextSource]:
    content = content.unpacked()
    if not content.is_archive():
        if all(map(bytes.isspace, content.pieces())):
            raise InputError(f"{content.source}: is empty; export it again")
        if content.line_count > MAX_ROWS:
            raise InputError(f"{content.source}: has more than {MAX_ROWS:,} rows; split it by time")
        encoding = find_encoding(content, options.encoding, wanted, content.source)
        return [TextSource(path, content, encoding, names=names).laid_out(DIALECTS, wanted)]
    if not names and (members := content.members()) is not None:
        return _zipped(path, members, options, wanted)
    from drivers.tables.workbook import read_sheets

    named = [name for name in options.sheet_names if name != EVERY_SHEET]
    texts = [
        TextSource(
            path,
            FileContent.of_bytes(f"{content.source}, sheet {quoted(name)}", cells),
            Encoding("utf-8"),
            None,
            (*names, name),
        ).laid_out([TABS], wanted)
        for name, cells in read_sheets(content.whole(), named or None, content.source).items()
    ]
    tables = texts if named else _likely(texts) or texts[:1]
    if len(tables) > 1 and not options.sheet_names:
        raise _several_tables(path, tables)
    return tables


def _zipped(
    path: Path, members: dict[str, FileContent], options: ReadOptions, wanted: Collection[str]
) -> list[TextSource]:
    asked = {name.casefold() for name in options.sheet_names}
    named = {name: own for name, own in members.items() if name.casefold() in asked}
    inner = replace(options, sheet=None, sheets=()) if named else options
    texts = []
    for name, member in (named or members).items():
        if named or not name.casefold().endswith((".pdf", ".png", ".jpg", ".docx", ".xml", ".json", ".md")):
            texts += _texts(path, member, inner, wanted, (name,))
    tables = texts if named else [text for text in _likely(texts) if text.layout and text.layout.first_row]
    if not tables:
        raise InputError(f"{path}: is damaged, or holds no table; pack it again, or save it as xlsx or CSV")
    return tables


def _likely(texts: list[TextSource]) -> list[TextSource]:
    """Any with data under a known name: next year's sheet may just lack one column."""
    evidence = {text: text.layout.evidence for text in texts if text.layout}
    best = max(evidence.values(), default=None)
    return [
        text
        for text, own in evidence.items()
        if best and own.has_data == best.has_data and own.known_names >= min(best.known_names, 2)
    ]


def _several_tables(path: Path, texts: list[TextSource]) -> InputError:
    names = ", ".join(quoted(text.names[-1]) for text in texts)
    return InputError(f"{path}: more than one sheet could hold the table; name one of {names} with --sheet")


class ChunkReader:
    """Reads a text's rows into tables. All of them share what one has settled, such as the order of dates."""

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
        self._text, self._layout, self._options = text, text.layout, options
        self._headings, self._titles = column_headings(text.layout), titles(text.layout)
        self._whole = WholeFile(self._every_block)
        self._holds_all = True
        self.body: BodyReader

    @contextmanager
    def reading(self) -> Iterator["ChunkReader"]:
        with self._text.lines() as lines:
            for _ in islice(lines, self._layout.last_heading_line):
                pass
            self.body = BodyReader(lines, self._layout, self._text.content.source)
            yield self

    def table(self, more_blocks: int | None = None) -> Table:
        """The rows since `forget`, after reading some more blocks of lines, or else all."""
        body, source = self.body, self._text.content.source
        body.read(more_blocks)
        if not self.has_rows():
            raise InputError(f"{source}: has no rows of values under a header; export it again")
        columns = [
            Column(
                source,
                own.name or f"column {place + 1}",
                unit,
                blocks,
                body.row_numbers,
                *own[1:],
                place,
                self._whole,
                not body.ended,
            )
            for place, (own, unit, blocks) in enumerate(
                zip(self._headings, self._layout.units, body.blocks, strict=False)
            )
            if (own.name or any(map(str.strip, blocks)))
            and (own.name != LICOR_HEADER or len(body.blocks) == 1)
        ]
        return Table(
            self._text.path,
            columns,
            self._options,
            comma_separated=self._layout.dialect.separator == ",",
            encoding_guessed=self._text.encoding.guessed,
            titles=self._titles,
            passed_over=body.passed_over,
        )

    def has_rows(self) -> bool:
        while not (self.body.row_numbers or self.body.ended):
            self.body.read(1)
        return bool(self.body.row_numbers)

    def forget(self) -> None:
        self._holds_all = False
        self.body.forget()

    def _every_block(self) -> Iterator[tuple[int, str]]:
        if self._holds_all and self.body.ended:
            yield from self.body.numbered_blocks()
            return
        with ChunkReader(self._text, self._options).reading() as again:
            while not again.body.ended:
                again.body.read(1)
                yield from again.body.numbered_blocks()
                again.forget()
