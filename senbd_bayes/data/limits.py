"""Limits on the size of the data, all in one place."""

from senbd_bayes.errors import DataError

MIN_PERIODS = 5
MAX_PERIODS = 10_000_000
MAX_COUNT = 1e15  # below 2**53, so a float holds every count exactly
MAX_FILE_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 500_000_000  # of a compressed file, a workbook or a Parquet file
MAX_JSON_BYTES = 200_000_000  # it takes ten times its size in memory
MAX_CELLS = 60_000_000


def check_length(periods: float, remedy: str) -> None:
    """Refuse a series that is too long; call this before allocating it."""
    if periods > MAX_PERIODS:
        raise DataError(
            f"The series would have {periods:,.0f} periods, above the limit of {MAX_PERIODS:,}. "
            f"{remedy}"
        )


def check_size(size: float, limit: int, unit: str) -> None:
    """Refuse a file that is too large; call this before loading it."""
    if size > limit:
        raise DataError(
            f"The file has at least {size:,} {unit}, above the limit of {limit:,}. Split it, or "
            "load it with pandas and pass the counts directly."
        )


def check_table(periods: int, series: int) -> None:
    """Refuse a table of counts that is too large; call this before allocating it."""
    if periods * series > MAX_CELLS:
        raise DataError(
            f"{series:,} series of {periods:,} periods are above the limit of {MAX_CELLS:,} "
            "counts. Check series= (--series), or give a later start= (--start)."
        )
