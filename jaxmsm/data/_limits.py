"""Sizes past which input is refused before anything is allocated. Each is far above real use."""

MOST_STATES = 100  # phases included
MOST_PARAMETERS = 5000
MOST_LEVELS = 500  # of a factor
MOST_COLUMNS = 1000  # of a formula
MOST_ROWS = 50_000_000
MOST_CELLS = 1_000_000_000  # a formula's columns times its rows
MOST_BYTES = 2**32  # of a text file or a workbook, unzipped
MOST_VISITS = 10_000  # of one subject in a study, or their mean number
MOST_CUTS = 5000
MOST_TIMES = 100_000  # of one prediction
MOST_STARTS = 10_000
MOST_DRAWS = 10_000_000
MOST_REPLICATES = 100_000_000
MOST_SCENARIOS = 10_000  # the cells of a grid
MOST_ESTIMATES = 500_000_000  # replicates times parameters
MOST_PERMUTATIONS = 1_000_000_000
