"""Limits on the size of the data, all in one place."""

from senbd_bayes.errors import DataError, Message, name_and_flag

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
            Message(
                "too_many_periods",
                "The series would have {periods:,.0f} periods, above the limit of {limit:,}.",
                "{remedy}",
                periods=periods,
                limit=MAX_PERIODS,
                remedy=remedy,
            )
        )


def check_size(size: float, limit: int, unit: str) -> None:
    """Refuse a file that is too large; call this before loading it."""
    if size > limit:
        raise DataError(
            Message(
                "file_too_large",
                "The file has at least {size:,} {unit}, above the limit of {limit:,}.",
                "Split it, or load it with pandas and pass the counts directly.",
                size=size,
                unit=unit,
                limit=limit,
            )
        )


def check_table(periods: int, series: int) -> None:
    """Refuse a table of counts that is too large; call this before allocating it."""
    if periods * series > MAX_CELLS:
        raise DataError(
            Message(
                "too_many_counts",
                "{series:,} series of {periods:,} periods are above the limit of {limit:,} counts.",
                "Check {series_argument}, or give a later {start}.",
                series=series,
                periods=periods,
                limit=MAX_CELLS,
                series_argument=name_and_flag("series="),
                start=name_and_flag("start="),
            )
        )
