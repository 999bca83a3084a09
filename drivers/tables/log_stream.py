"""From a text to logs: one for all of it, or a piece at a time, so that memory stays flat."""

from collections.abc import Callable, Collection, Iterator

from config.errors import InputError
from drivers.tables.local_time import NeedMoreRowsError
from drivers.tables.log import MeasurementLog
from drivers.tables.options import ReadOptions
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import ChunkReader, TextSource

BLOCKS_A_PIECE = 4


def read_log(text: TextSource, options: ReadOptions, wanted: Collection[str]) -> MeasurementLog:
    return MeasurementLog(text.table(options), wanted, ReadReport(text.label))


def read_pieces(
    text: TextSource,
    options: ReadOptions,
    wanted: Collection[str],
    progress: Callable[[int], None] = lambda lines: None,
) -> Iterator[MeasurementLog]:
    """`progress` is told how many more lines were read."""
    understood, told = ReadReport(text.label), 0
    with ChunkReader(text, options).reading() as pieces:
        while not told or pieces.has_rows():
            log = MeasurementLog(pieces.table(BLOCKS_A_PIECE), wanted, understood)
            try:
                log.check_times()
            except NeedMoreRowsError:
                continue
            except InputError:
                pass  # whoever asks for these times meets it again
            pieces.forget()
            yield log
            progress(pieces.body.lines_read - told)
            told = pieces.body.lines_read
        understood.rows_left_out |= pieces.body.passed_over  # a footer may come after the last piece
