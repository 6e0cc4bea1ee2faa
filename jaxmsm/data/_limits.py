"""Sizes past which input is refused before anything is allocated. Each is far above real use."""

MOST_STATES = 100  # phases included
MOST_PARAMETERS = 5000
MOST_LEVELS = 500  # of a factor
MOST_COLUMNS = 1000  # of a formula
MOST_ROWS = 50_000_000
MOST_CELLS = 1_000_000_000  # a formula's columns times its rows
MOST_BYTES = 2**32  # of a text file or a workbook, unzipped
