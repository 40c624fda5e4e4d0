"""Find the table among a file's titles, units, totals and footnotes."""

import re
import unicodedata
from collections import Counter
from itertools import islice

from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_missing
from senbd_bayes.data.time_text import looks_like_time
from senbd_bayes.errors import DataError
from senbd_bayes.files.loading import SAMPLE_COLUMNS, SAMPLE_ROWS, Rows, is_value

#: What column names say about time, by the unit they name.
TIME_NAMES = {
    name: unit
    for unit, names in {
        "year": "year years yr isoyear jahr annee ano anno jaar",
        "quarter": "quarter qtr quartal trimestre",
        "month": "month monat mois mes mese maand",
        "week": "week wk isoweek weeknumber kw woche semaine semana",
        "day": "day tag jour dia",
        "period": "period periode periodo",
        "date": "date dates datetime timestamp datum fecha ds",
        "time": "time t zeit",
    }.items()
    for name in names.split()
}
TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|average|mean|all years"
    r"|итого|合计|合計)\b",
    re.IGNORECASE,
)
_NOTE = re.compile(r"[*#†©(\[`]|(sources?|notes?)\b|[^\d:]+:", re.IGNORECASE)


def name_key(name: str) -> str:
    """Reduce a column name to what survives letter case, accents, spaces and underscores."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())


def find_table(rows: Rows, wanted: list[str]) -> tuple[list[str], list[int]]:
    """Return the header and the positions of the data rows; `wanted` names help to find them."""
    filled = [position for position, row in enumerate(rows) if any(row)]
    valued = list(islice((i for i in filled if _values(rows[i])), SAMPLE_ROWS))
    if not valued:
        raise DataError(
            "The file has no rows with numbers or times. It needs a row for each period, with "
            "cells separated by commas, semicolons or tabs."
        )
    # Later rows show which columns hold values, since titles come early.
    later = valued[len(valued) // 2 :]
    seen = Counter(column for i in later for column in _values(rows[i]))
    columns = sorted(column for column, n in seen.items() if n >= 0.3 * max(seen.values()))
    first = next(
        (i for i in valued if 2 * len(_values(rows[i]) & set(columns)) > len(columns)), later[0]
    )

    header = _find_header(rows, [i for i in filled if i <= first], columns, wanted)
    body = [i for i in filled if header is None or i > header]
    ignored = []
    while len(columns) > 1 and body and _is_units(rows[body[0]], columns):
        ignored.append(body.pop(0))
    while body and _is_footnote(rows, body[-1], columns):
        ignored.append(body.pop())
    totals = set(filter(TOTAL.match, {cell for i in body for cell in rows[i]}))
    if totals:
        ignored += [i for i in body if totals.intersection(rows[i]) and _is_total(rows[i], columns)]
        body = sorted(set(body).difference(ignored))
    if not body:
        raise DataError("The file has no data rows below its header. Check that it is complete.")
    report_ignored(rows, ignored)
    if header is None:
        _check_upright(rows, body[0])
        notify("The file has no header, so its columns are named '1', '2', and so on.")
        return [str(n + 1) for n in range(max(len(rows[i]) for i in body))], body
    _check_widths(rows, header, body)
    return rows[header], body


def report_ignored(rows: Rows, ignored: list[int]) -> None:
    """Tell the user which rows were not read as data."""
    if ignored:
        shown = [f"row {i + 1} ({next(filter(None, rows[i]))[:40]!r})" for i in sorted(ignored)[:5]]
        more = f" and {len(ignored) - 5} more" if len(ignored) > 5 else ""
        notify(f"Left out as totals or notes: {', '.join(shown)}{more}.")


def _values(row: list[str]) -> set[int]:
    return {column for column, cell in enumerate(row[:SAMPLE_COLUMNS]) if cell and is_value(cell)}


def _pick(row: list[str], columns: list[int]) -> list[str]:
    return [row[column] if column < len(row) else "" for column in columns]


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _find_header(rows: Rows, top: list[int], columns: list[int], wanted: list[str]) -> int | None:
    known = {*TIME_NAMES, *map(name_key, wanted)}

    def is_named(i: int) -> bool:
        return any(name_key(cell) in known for cell in filter(_is_word, _pick(rows[i], columns)))

    def rank(i: int) -> tuple[bool, int, bool, int]:
        # In a single column, "about 5" is a bad count to refuse, not a header under a title.
        mistyped = re.search(r"^\d|\W\d{1,3}$", rows[i][0]) is not None
        return is_named(i), sum(bool(cell.strip("-")) for cell in rows[i]), not mistyped, i

    candidates = [
        i
        for i in top
        if not any(map(is_value, _pick(rows[i], columns))) and not all(map(is_missing, rows[i]))
    ]
    # Series may be named by numbers, as in "date,1001,1002"; the time column still is not.
    after = [i for i in top if i > max(candidates, default=-1)]
    candidates += [i for i in after if is_named(i)]
    if not candidates and len(columns) > 1 and not is_value(_pick(rows[top[0]], columns)[0]):
        return top[0]
    return max(candidates, key=rank, default=None)


def _is_units(row: list[str], columns: list[int]) -> bool:
    cells = _pick(row, columns)
    return any(map(_is_word, cells)) and not any(re.match(r"\d", c) or is_value(c) for c in cells)


def _is_footnote(rows: Rows, position: int, columns: list[int]) -> bool:
    row = rows[position]
    start = next(filter(None, row))
    # "12x" or "2020-1x" is a mistyped value, to be refused rather than skipped.
    if not _is_word(start) or not re.search(r"[^\W\d]{2}|`|--|==", start):
        return False
    if not any(map(is_value, _pick(row, columns))):
        return any(map(_is_word, _pick(row, columns))) or sum(map(bool, row)) == 1
    # Separators can cut a year out of a note, as in "Source: S&P, 2024".
    return (
        columns[0] == 0 and bool(row[0]) and bool(_NOTE.match(start) or not any(rows[position - 1]))
    )


def _is_total(row: list[str], columns: list[int]) -> bool:
    # Beside a valid time, "Total" names a series or a category instead.
    cells = _pick(row, columns)
    return not cells[0] or any(map(TOTAL.match, cells))


def _check_upright(rows: Rows, position: int) -> None:
    cells = [cell for cell in rows[position][1:] if cell]
    if len(cells) > 2 and all(looks_like_time(c) or re.fullmatch(r"(19|20)\d\d", c) for c in cells):
        raise DataError(
            f"Time seems to run across row {position + 1}. Transpose the table so that each "
            "period is a row, or if these are data, add a header above them."
        )


def _check_widths(rows: Rows, header: int, body: list[int]) -> None:
    width = len(rows[header])
    for i in body:
        if len(rows[i]) > width and any(map(is_value, rows[i][width:])):
            raise DataError(
                f"Row {i + 1} has {len(rows[i])} cells, but the header in row {header + 1} has "
                f"{width}. Name every column, and put quotes around numbers that hold a comma."
            )
