"""Sizes beyond which an input is refused at once. Each is well above what real files reach."""

LINE_BYTES = 8_000_000
WHOLE_TABLE_BYTES = 2_000_000_000  # of a table that is read whole; gauge records are read in blocks, and have no limit
COLUMNS = 200_000  # of a table; a wide one has a column for each station
CATALOG_BYTES = 2**21
SPAN_YEARS = 400
STEPS_A_GAUGE = 20_000_000
GAUGE_VALUES = 20_000_000_000  # stations times steps
AXIS_LENGTH = 50_000_000
MAP_CELLS = 2_000_000_000
TARGET_CELLS = 200_000_000


def decompressed_bytes(stored: int) -> int:
    """Return the most that a compressed file may unpack to. Real records shrink by a factor of 5 to 40."""
    return 64_000_000 + 200 * stored
