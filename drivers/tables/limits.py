"""The size limits for tables and workbooks.

For scale, a month of 2-second rows is 1.34 million rows, and about 250 MB with 12 channels.
"""

MAX_FILE_BYTES = 512 << 20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_CELL_CHARACTERS = 10_000
MAX_LINE_CHARACTERS = 100_000
MAX_TITLE_LINES = 200
MAX_FOOTER_LINES = 20_000  # an analyser may end its log with a signature of thousands of lines
MAX_PACKED_FILES = 2_000

# 21 years of hours in 16 columns are 3 million cells, and about 110 MB unpacked.
MAX_WORKBOOK_UNPACKED_BYTES = 512 << 20
MAX_WORKBOOK_CELLS = 10_000_000
MAX_WORKBOOK_MEMORY_BYTES = 1536 << 20
MAX_WORKBOOK_CPU_SECONDS = 300
