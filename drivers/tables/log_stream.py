"""Reads a text source as one `MeasurementLog`, or in chunks so that memory use stays constant."""

from collections.abc import Callable, Collection, Iterator

from config.errors import InputError
from drivers.tables.local_time import NeedMoreRowsError
from drivers.tables.log import MeasurementLog
from drivers.tables.options import ReadOptions
from drivers.tables.read_report import ReadReport
from drivers.tables.reader import ChunkReader, TextSource

BLOCKS_PER_CHUNK = 4


def read_log(text: TextSource, options: ReadOptions, wanted: Collection[str]) -> MeasurementLog:
    """Read the whole table into memory as one log."""
    return MeasurementLog(text.table(options), wanted, ReadReport(text.label))


def read_chunks(
    text: TextSource,
    options: ReadOptions,
    wanted: Collection[str],
    progress: Callable[[int], None] = lambda lines: None,
) -> Iterator[MeasurementLog]:
    """Yield a log for each chunk of the table. All the logs share one `ReadReport`.

    After each chunk, `progress` is called with the number of lines read since its last call.
    """
    report = ReadReport(text.label)
    lines_reported = 0
    with ChunkReader(text, options).reading() as reader:
        while not lines_reported or reader.has_rows():
            log = MeasurementLog(reader.table(BLOCKS_PER_CHUNK), wanted, report)
            try:
                log.check_times()
            except NeedMoreRowsError:
                continue  # keep these rows, and add more to the chunk
            except InputError:
                pass  # the error is raised again if the caller asks for these times
            reader.discard_rows()
            yield log
            progress(reader.body.lines_read - lines_reported)
            lines_reported = reader.body.lines_read
        report.rows_left_out |= reader.body.skipped_rows  # a footer may come after the last chunk
