"""Limits the size of a table. A small packed file can describe an enormous one, so each is checked before use."""

from copjm.data.columns.table import ReadRequest
from copjm.errors import DataError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 50_000
MAX_LIST = 2_000_000  # objects in one of R's lists
MAX_LINE = 5_000_000  # bytes
MAX_TEXT_BYTES = 2_000_000_000
MAX_WORKBOOK_CELLS = 20_000_000
ALWAYS_UNPACKED = 100_000_000  # bytes
MAX_EXPANSION = 100  # beyond those; real tables shrink by a factor of 3 to 30

TRIM_ADVICE = "Save only the rows and columns that the model needs."


def check_shape(rows: int, columns: int, request: ReadRequest) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise DataError(f"{request.name} has {count:,} {what}; the limit is {limit:,}. {TRIM_ADVICE}")


def check_expansion(unpacked: float, packed: int, request: ReadRequest) -> None:
    """Refuses a file of `packed` bytes that unpacks to far more. `unpacked` may be an estimate."""
    if unpacked > (most := max(ALWAYS_UNPACKED, MAX_EXPANSION * packed)):
        raise DataError(
            f"{request.name} unpacks to more than {most:,} bytes, the limit for a file of its size. "
            f"{TRIM_ADVICE} Or save it as CSV, with no compression."
        )
